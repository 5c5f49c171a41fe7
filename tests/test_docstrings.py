"""Every public class, function and method stands alone in `help()`, and its example runs."""

import doctest
import inspect
import re
from importlib import import_module

import lightning
import pytest
import torch

MODULES = ("", ".analysis", ".interop", ".systems", ".training")
FRAMEWORKS = (torch.nn.Module, lightning.LightningModule, lightning.LightningDataModule)
NOT_BUILT_BY_USERS = ("FitResult", "POD", "Series", "System", "Windows")  # their fields are under Attributes
OF_OTHER_PACKAGES = ("from_opinf", "from_pysindy")  # whose models have no type that we could import


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("torch_spopinf")


def methods(kind):
    """Yield a class's public methods, without the hooks that torch and Lightning call and document."""
    for name, member in inspect.getmembers(kind, inspect.isroutine):
        is_hook = any(issubclass(kind, base) and hasattr(base, name) for base in FRAMEWORKS) and name != "forward"
        if is_ours(member) and not name.startswith("_") and not is_hook:
            yield f"{kind.__name__}.{name}", member


def public_callables():
    found = {}
    for suffix in MODULES:
        module = import_module(f"torch_spopinf{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) and issubclass(value, Exception):
                continue
            found[name] = value
            found |= dict(methods(value)) if inspect.isclass(value) else {}
    return found


PUBLIC = public_callables()


def faults(name, value):
    text, signature = inspect.getdoc(value) or "", inspect.signature(value)
    if not text or re.match(r"Those of|That of|Return them", text):
        yield "has no summary that names its subject"
    if name in NOT_BUILT_BY_USERS or (inspect.isclass(value) and value.__init__ is torch.nn.Module.__init__):
        return
    for parameter in signature.parameters.values():
        if parameter.name != "self" and not re.search(rf"^    \**{parameter.name}: ", text, re.MULTILINE):
            yield f"does not describe {parameter.name}"
        is_named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if is_named and str(parameter.annotation) == "typing.Any" and name not in OF_OTHER_PACKAGES:
            yield f"gives {parameter.name} no type"
    has_result = not inspect.isclass(value) and str(signature.return_annotation) not in ("None", "typing.NoReturn")
    if has_result and "\nReturns:" not in text:
        yield "does not describe its result"


def test_every_argument_and_result_is_described():
    assert [f"{name} {fault}" for name, value in PUBLIC.items() for fault in faults(name, value)] == []


def test_the_check_sees_what_is_missing():
    def terse(x, dt: float) -> int:  # noqa: D417
        """That of a record.

        Args:
            x: The states, every `dt`.
        """

    assert len(list(faults("terse", terse))) == 3


EXAMPLES = {value.__qualname__: value.__doc__ for value in PUBLIC.values() if ">>>" in (value.__doc__ or "")}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed
