"""Whether numba can compile on this machine, and compiling with it where it can."""

from collections.abc import Callable
from functools import cache
from typing import Any

from torch_spopinf.errors import warn_once


def has_kernels() -> bool:
    """Whether the CPU kernels can run. If not, say why, once. This loads numba, so ask it last."""
    if (obstacle := _obstacle()) is not None:
        warn_once(
            "kernels",
            "The CPU kernels cannot run. Fits and simulations take torch in their place, and the full-order systems "
            f"plain Python, which gives the same results far more slowly. {obstacle}",
        )
    return obstacle is None


def jitted(function: Callable[..., Any], **options: Any) -> Any:
    """Return a function that numba compiles at its first call and keeps on disk, or without numba the function."""
    if not has_kernels():
        return function
    from torch_spopinf.integration.compiled.caching import cached

    return cached(function, **options)


@cache
def _obstacle() -> str | None:
    try:
        from numba.core import config
    except (ImportError, OSError) as error:  # as with a NumPy that is too new, or memory that may not be executed
        return f"Install a numba that loads here: this one fails with {error!r}."
    return "Unset NUMBA_DISABLE_JIT to have them." if vars(config)["DISABLE_JIT"] else None
