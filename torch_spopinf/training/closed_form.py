"""The parts of a model that `ClosureModule` solves for or leaves alone, in place of training them."""

from typing import Any

from torch import nn

from torch_spopinf._tensors import as_tensor, check_choice
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError, quietly
from torch_spopinf.nn.calling import evaluating
from torch_spopinf.nn.closures import DissipativeClosure
from torch_spopinf.nn.hybrid import HybridSDE, as_known_drift
from torch_spopinf.nn.memory import MemoryModel
from torch_spopinf.training import memory

LAYER_MODES = ("gradient", "noise", "frozen", "refit")
FIRST_FIT_OPTIONS = ("sparse", "standardize")  # a refit keeps what these chose
SIGNAL_OPTIONS = ("input_shrinkage", "seasonal_shrinkage", "input_range")
FIT_OPTIONS = ("ridge", "shrinkage", *SIGNAL_OPTIONS, "tol", "max_iter", "solver", "bounded", *FIRST_FIT_OPTIONS)


def checked_options(fit_options: dict[str, Any] | None) -> dict[str, Any]:
    """Return the keywords of the fits, with arrays as tensors, which a checkpoint can hold."""
    options = dict(fit_options or {})
    for name in options:
        check_choice(name, "A key of fit_options", FIT_OPTIONS)
    return {name: as_tensor(value, name) if hasattr(value, "dtype") else value for name, value in options.items()}


def is_blank(model: HybridSDE | MemoryModel) -> bool:
    """Whether the layer has neither been fitted nor been given operators."""
    return not (model.layer.fitted or model.layer.linear.any())


def require_fitted(model: HybridSDE | MemoryModel) -> None:
    if is_blank(model):
        raise SPOpInfError("The layer has not been fitted. Call trainer.fit or layer.fit first, or pass ckpt_path.")


def prepare(model: HybridSDE | MemoryModel, record: Record, scheme: str, options: dict[str, Any]) -> None:
    """Fit whatever is not yet fitted, and normalise new networks."""
    if not model.layer.fitted:
        model.layer.fit(record, scheme=scheme, **options)
    if isinstance(model, MemoryModel):
        memory.prepare(model, record)
    else:
        model.normalize(record)


def refit(model: HybridSDE, record: Record, scheme: str, options: dict[str, Any]) -> list[str]:
    """Solve for the layer with the closure as known drift. Return the warnings, since only the last refit's matter."""
    options = {name: value for name, value in options.items() if name not in FIRST_FIT_OPTIONS}
    closure = None if model.closure is None else as_known_drift(model)
    with evaluating(model), quietly():
        return list(model.layer.refit(record, closure=closure, scheme=scheme, **options).warnings)


def held(model: HybridSDE | MemoryModel, layer_mode: str) -> set[nn.Parameter]:
    """Return the parameters that gradients leave alone."""
    if isinstance(model, MemoryModel):
        return set(model.parameters()) - set(() if model.network is None else model.network.parameters())
    if layer_mode == "gradient":
        return set()
    layer = model.layer
    return set(layer.parameters()) - ({layer.raw_noise, layer.seasonal_noise} if layer_mode == "noise" else set())


def has_bound_to_lose(model: HybridSDE | MemoryModel, layer_mode: str) -> bool:
    """Whether the hybrid is provably bounded, by a certificate of a layer that training will change."""
    dissipative = isinstance(getattr(model, "closure", None), DissipativeClosure)
    return layer_mode in ("gradient", "refit") and dissipative and model.layer.certificate() is not None
