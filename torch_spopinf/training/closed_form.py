"""The parts of a model that `ClosureModule` solves for or leaves alone, in place of training them."""

from typing import Any

from torch import nn

from torch_spopinf._tensors import as_tensor, check_choice
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError, quietly
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.base_layer import find_layer, layer_of
from torch_spopinf.nn.models.hybrid import as_known_drift
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.networks.closures import DissipativeClosure, MLPClosure
from torch_spopinf.nn.networks.convolutions import ConvClosure
from torch_spopinf.nn.networks.sequential import as_perceptron
from torch_spopinf.training.losses import observation_sigma

LAYER_MODES = ("gradient", "quadratic", "noise", "frozen", "refit")
FIRST_FIT_OPTIONS = ("sparse", "standardize")  # a refit keeps what these chose
SIGNAL_OPTIONS = ("input_shrinkage", "seasonal_shrinkage", "input_range")
FIT_OPTIONS = ("ridge", "shrinkage", *SIGNAL_OPTIONS, "tol", "max_iter", "solver", "bounded", *FIRST_FIT_OPTIONS)


def checked_options(fit_options: dict[str, Any] | None) -> dict[str, Any]:
    """Return the keywords of the fits, with arrays as tensors, which a checkpoint can hold."""
    options = dict(fit_options or {})
    for name in options:
        check_choice(name, "A key of fit_options", FIT_OPTIONS)
    return {name: as_tensor(value, name) if hasattr(value, "dtype") else value for name, value in options.items()}


def is_blank(model: Model) -> bool:
    """Whether the model has a layer that has neither been fitted nor been given operators."""
    layer = find_layer(model)
    return layer is not None and not (layer.fitted or layer.linear.any())


def is_frozen(model: Model) -> bool:
    """Whether the user has switched off a gradient of an SDE's layer, and so wants the layer left as it is."""
    layer = None if model.discrete_time else find_layer(model)
    return layer is not None and not all(parameter.requires_grad for parameter in layer.parameters(recurse=False))


def gradient_mode(model: Model) -> str:
    """Return the mode that trains a layer by gradient. A closure would absorb its features, so these then stay."""
    layer = None if model.discrete_time else find_layer(model)
    return "quadratic" if layer and layer.features is not None and "closure" in model.named_parts() else "gradient"


def default_mode(model: Model) -> str:
    """Return the `layer_mode` of default training.

    Beside a perceptron or a `ConvClosure`, which can take any shape, the layer's drift gains nothing by gradient and
    may lose its bound. Any other closure, or a known drift that learns, needs the layer to give way to it. A noise that
    the fit has told apart from the observations' stays too, since forecasts show the difference less well.
    """
    parts = model.named_parts()
    closure = parts.get("closure")
    known = parts.get("known drift")
    if model.discrete_time or closure is None or (isinstance(known, nn.Module) and list(known.parameters())):
        return gradient_mode(model)
    with evaluating(model):
        flexible = isinstance(closure, MLPClosure | ConvClosure) or as_perceptron(
            getattr(closure, "closure", closure), model.dim
        )
    if not (flexible or model.boundedness().bounded):
        return gradient_mode(model)
    return "noise" if observation_sigma(model) is None else "frozen"


def trained_parameters(module: nn.Module, model: Model, layer_mode: str) -> list[nn.Parameter]:
    """Return the parameters of a Lightning module that its optimizer is given."""
    held = model.held_parameters(layer_mode)
    return [parameter for parameter in module.parameters() if parameter.requires_grad and parameter not in held]


def require_fitted(model: Model) -> None:
    if is_blank(model):
        raise SPOpInfError("The layer has not been fitted. Call trainer.fit or layer.fit first, or pass ckpt_path.")


def refit(model: Any, record: Record, scheme: str, options: dict[str, Any]) -> list[str]:
    """Solve for a hybrid's layer with the closure as known drift. Return the warnings: only the last refit's matter."""
    options = {name: value for name, value in options.items() if name not in FIRST_FIT_OPTIONS}
    closure = None if model.closure is None else as_known_drift(model)
    with evaluating(model), quietly():
        return list(model.layer.refit(record, closure=closure, scheme=scheme, **options).warnings)


def has_bound_to_lose(model: Model, layer_mode: str) -> bool:
    """Whether the hybrid is provably bounded, by a certificate of a layer that training will change."""
    dissipative = isinstance(model.named_parts().get("closure"), DissipativeClosure)
    return (
        layer_mode in ("gradient", "quadratic", "refit") and dissipative and layer_of(model).certificate() is not None
    )
