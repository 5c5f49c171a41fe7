"""Making an optimizer safe for a layer whose parameters are in the data's units."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_spopinf._tensors import as_positive
from torch_spopinf.analysis.climate import snapshots
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.record import Record
from torch_spopinf.nn.models import coefficients
from torch_spopinf.nn.models.base_layer import Layer
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.scales import typical_sizes
from torch_spopinf.structure.lattice import at_every_site, by_site
from torch_spopinf.typing import ArrayLike, Times, TimeStep, Trajectories

PROBES = 16
NOISE_PACE = 2.0  # the relative change of sigma in a step of size 1
DECAY = 500.0  # the weight decay at one transition a state; like a prior, it fades as one over their number
MOST_DECAY = 1.5


class StepGuard:
    """Makes any optimizer safe for a layer, in a training loop of your own. `ClosureModule` has one built in.

    The layer's parameters are in the units of the data. The guard shows them to the optimizer as dimensionless offsets
    from their present values. One learning rate then serves the layer and the networks, and weight decay leaves the
    layer alone. A gradient that is not finite is dropped, and any other is clipped.

    Args:
        layer: A fitted layer, or None for a model without one.
        x: The training data, as `SPOpInfLayer.fit` takes them, or the ``record`` of a data module.
        dt: The time between two snapshots.
        u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has the
            shape ``(m,)``. For a list of trajectories, give a list.
        t0: The time of the first row, which sets the phase of a season. It is a number or a date, or one for each
            trajectory. Leave it out if you give time stamps.
        clip: The largest norm of the dimensionless gradient, or None.

    Attributes:
        skipped: The number of gradients dropped.
    """

    def __init__(
        self,
        layer: Layer | None,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        u: ArrayLike | None = None,
        t0: Times = 0.0,
        clip: float | None = 1.0,
    ) -> None:
        self.layer = layer
        self.skipped = 0
        self.clip = math.inf if clip is None else as_positive(clip, "clip")
        self.units: dict[str, Tensor] = {}
        if layer is not None:
            self.units = drift_units(layer, as_record(x, dt, dim=layer.dim, u=u, t0=t0, signals=layer.signals))
        self._bases: list[tuple[nn.Parameter, Tensor, Tensor]] = []

    def attach(self, optimizer: Optimizer) -> Optimizer:
        """Guard the steps of an optimizer.

        Args:
            optimizer: Any torch optimizer that holds the layer's parameters.

        Returns:
            The same optimizer.
        """
        optimizer.register_step_pre_hook(self._before_step)
        optimizer.register_step_post_hook(lambda *_: self._leave_offsets())
        return optimizer

    def _before_step(self, optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> tuple[tuple, dict[str, Any]]:
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        self._bases = [] if self.layer is None else self._present_values(self.layer, parameters)
        closure: Callable[[], Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._enter_offsets()
            self._tame_gradient(optimizer, parameters)
            return args, kwargs
        entered = False

        def guarded() -> Any:
            nonlocal entered
            if entered:  # a line search evaluates several times in one step
                self._leave_offsets()
            loss = closure()
            entered = True
            self._enter_offsets()
            self._tame_gradient(optimizer, parameters)
            return loss

        return args[:1], kwargs | {"closure": guarded}

    def _present_values(self, layer: Layer, trained: list[nn.Parameter]) -> list[tuple[nn.Parameter, Tensor, Tensor]]:
        """Return each of the layer's trained parameters, with its value and its unit."""
        sigma = NOISE_PACE * layer.sigma.detach()
        units = self.units | {"raw_noise": sigma if layer.noise == "diagonal" else sigma[:, None]}
        units["raw_seasonal_noise"] = torch.ones_like(sigma[:, None])  # the log of a factor has no unit
        named = (
            (name.removesuffix("_orig"), value) for name, value in layer.named_parameters(recurse=False)
        )  # if pruned
        return [
            (parameter, parameter.detach().clone(), units[name].to(parameter))
            for name, parameter in named
            if name in units and any(parameter is other for other in trained)
        ]

    @torch.no_grad()
    def _enter_offsets(self) -> None:
        for parameter, base, unit in self._bases:
            parameter.copy_(((parameter - base) / unit).where(unit > 0, 0))
            if parameter.grad is not None:
                parameter.grad.mul_(unit)

    @torch.no_grad()
    def _tame_gradient(self, optimizer: Optimizer, parameters: list[nn.Parameter]) -> None:
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        scaled = _unscale(optimizer, gradients)
        norm = nn.utils.get_total_norm(gradients)
        if not norm.isfinite():
            self.skipped += not scaled  # a scaler overflows on purpose, to find its scale
            for parameter in parameters:
                parameter.grad = None
        elif norm > self.clip:
            nn.utils.clip_grads_with_norm_(parameters, self.clip, norm)

    @torch.no_grad()
    def _leave_offsets(self) -> None:
        for parameter, base, unit in self._bases:
            parameter.mul_(unit).add_(base)


def _unscale(optimizer: Any, gradients: list[Tensor]) -> bool:
    """Divide out the loss's scale, which a `GradScaler` leaves to a fused optimizer. Return whether there was one."""
    scale = getattr(optimizer, "grad_scale", None)
    if scale is None:
        return False
    for gradient in gradients:
        gradient.div_(scale.to(gradient.device))
    optimizer.grad_scale = None
    return True


def drift_units(layer: Layer, record: Record) -> dict[str, Tensor]:
    """Return for each coefficient the change that moves the drift by about as much as it may be wrong.

    The projection carries a change into other equations, perhaps of a far smaller scale. Random probes measure that.
    """
    sizes = (by_site(size, layer.channels)[0] for size in typical_sizes(layer, record))
    mean, spread, misfit, _ = (size.to(layer.fitted.device) for size in sizes)
    if not isinstance(layer, ProjectedLayer):  # a spectral layer, whose nonlinear terms go by their own sizes
        own = {name: getattr(layer, name).detach().abs() for name in ("raw_advection", "raw_features")}
        return own | {"raw_linear": (misfit / spread).min(), "raw_constant": misfit.min()}
    terms = coefficients.terms(layer)
    signals = mean.new_ones(layer.signals.count)
    if record.input_range is not None:
        signals[: layer.inputs] = record.input_range.abs().amax(0)
    states = snapshots(record).to(mean.device)
    further = None if terms.library is None else terms.library.features(states).detach().square().mean(0).sqrt()
    reach = terms.sizes(at_every_site(torch.hypot(mean, spread), terms.dim), signals, further) / misfit[:, None]
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(PROBES, *reach.shape, generator=generator, dtype=reach.dtype, device="cpu").to(reach.device)
    with torch.inference_mode(False), torch.enable_grad():
        changes = torch.zeros_like(probes, requires_grad=True)
        (leaks,) = torch.autograd.grad(coefficients.project(layer, changes), changes, probes * reach.nan_to_num(0, 0))
    units = terms.split((1 / reach.maximum(leaks.abs().mean(0))).nan_to_num(0, 0))
    units["quadratic"] = units["quadratic"] / math.sqrt(terms.products)
    for name in units.keys() & {"bilinear", "seasonal_linear", "features"}:
        units[name] = units[name] / math.sqrt(units[name].shape[1])
    return {f"raw_{name}": unit.view_as(getattr(layer, f"raw_{name}")) for name, unit in units.items() if unit.numel()}


@contextmanager
def holding(parameters: Iterable[nn.Parameter]) -> Iterator[None]:
    """Keep parameters out of the graph for a while, so that even an interrupted run leaves none frozen."""
    held = [parameter.requires_grad_(False) for parameter in parameters if parameter.requires_grad]
    try:
        yield
    finally:
        for parameter in held:
            parameter.requires_grad_(True)


def default_optimizer(
    parameters: list[nn.Parameter], learning_rate: float, record: Record, sites: int = 1
) -> Optimizer:
    """Return AdamW, with a weight decay that suits the amount of data, in which each of the `sites` counts."""
    count = record.lowest.new_tensor(record.count() * sites)
    record.total(count)
    shrinkage = min(DECAY * (record.dim // sites) / float(count), MOST_DECAY)
    return AdamW(parameters, learning_rate, betas=(0.9, 0.99), weight_decay=shrinkage, foreach=True)


def pace(scheduler: Any, trainer: Trainer, validates: bool) -> dict[str, Any]:
    """Return when Lightning is to step a scheduler: after each batch, or on a plateau after each validation."""
    if not isinstance(scheduler, ReduceLROnPlateau):
        return {"interval": "step"}
    if not validates:
        return {"monitor": "train_loss"}
    epochs = trainer.check_val_every_n_epoch  # None if validation goes by steps, and so may miss the first epochs
    return {"monitor": "val_loss", "frequency": epochs or 1, "strict": epochs is not None}
