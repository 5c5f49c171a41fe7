"""Keeping torchsde's ``names={"diffusion": ...}`` from being bypassed.

torchsde prefers ``g_prod`` to ``g`` wherever it finds one, even after the caller has put another method in the place
of ``g``. It offers no hook, so the method itself looks at who is asking for it.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Method = TypeVar("_Method", bound=Callable[..., Any])


class _Shortcut:
    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        caller = sys._getframe(1)
        if caller.f_code.co_qualname == "RenameMethodsSDE.__init__" and caller.f_locals.get("diffusion", "g") != "g":
            raise AttributeError(self.method.__name__)
        return self.method.__get__(model, owner)


def shortcut_for_g(method: _Method) -> _Method:
    """Return a method that torchsde does not see once ``g`` has been replaced by name."""
    return cast(_Method, _Shortcut(method))
