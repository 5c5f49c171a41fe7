"""The layer with a closure beside it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.errors import SPOpInfError, quietly
from torch_spopinf.integration.forms import Bounds, SDEForm
from torch_spopinf.integration.stepper import Drift, Dynamics, Schedule
from torch_spopinf.nn.calling import as_rows, evaluating, in_own_dtype
from torch_spopinf.nn.closures import StateDependentNoise, StateNetwork
from torch_spopinf.nn.driving import signals_at
from torch_spopinf.nn.forms import has_form, state_form
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.nn.model import of_layer
from torch_spopinf.nn.sde import SDEModule, full_precision
from torch_spopinf.nn.shortcuts import shortcut_for_g
from torch_spopinf.structure.signals import NO_SIGNALS, Drive, Signals, each_step, holding

NUDGE = 1e-3  # of a state's size: a difference that a float32 network resolves


class HybridSDE(SDEModule):
    """The Itô equation ``da = (layer(a) + closure(a)) dt + g(a) dW``.

    Args:
        layer: The quadratic model. It is shared, not copied.
        closure: Any module that maps rows of states ``(n, r)`` to ``(n, r)``, each on its own; or None for no closure.
            If it has arguments named `u` or `t`, it gets the inputs ``(n, m)`` or the times within the period ``(n,)``.
        diffusion: Such a module for the noise amplitude of each state, in place of the layer's ``sigma``. Full noise
            keeps the layer's correlations, and seasonal noise the layer's season.
    """

    saved_attributes = ("sde_type",)
    names, basis, dt, initial_state, notes = map(of_layer, ("names", "basis", "dt", "initial_state", "notes"))
    signals, input_names, initial_time = map(of_layer, ("signals", "input_names", "initial_time"))

    def __init__(self, layer: SPOpInfLayer, closure: Callable | None, diffusion: Callable | None = None) -> None:
        super().__init__()
        if not isinstance(layer, SPOpInfLayer):
            raise SPOpInfError(f"layer is a {type(layer).__name__}. Pass an SPOpInfLayer first, then the closure.")
        for role, part in (("closure", closure), ("diffusion", diffusion)):
            if isinstance(part, type) or not (part is None or callable(part)):
                raise SPOpInfError(f"{role} is {part!r}. Pass an instance of a module from (..., r) to (..., r).")
            if isinstance(part, StateNetwork) and part.dim != layer.dim:
                raise SPOpInfError(f"{role} has dim={part.dim}, but the layer has dim={layer.dim}. Make them equal.")
            if isinstance(part, StateNetwork) and isinstance(part, StateDependentNoise) != (role == "diffusion"):
                raise SPOpInfError(f"A {type(part).__name__} cannot be the {role}. Pass (layer, closure, diffusion).")
            if isinstance(part, StateNetwork):
                part.signals.require_within(layer.signals, role)
        self.dim, self.layer, self.closure, self.diffusion = layer.dim, layer, closure, diffusion
        if isinstance(diffusion, StateNetwork) and not layer.fitted.is_meta and layer.fitted and diffusion._is_blank():
            diffusion.size.copy_(layer.sigma.detach())

    @property
    def noise_type(self) -> str:
        """For torchsde, whose ``"diagonal"`` would promise that each amplitude depends on its own state alone."""
        return "additive" if self.diffusion is None else "general"

    def amplitude(self, states: Tensor, u: Any = None, t: Any = None) -> Tensor:
        """Return the noise amplitude of each state at states ``(..., r)``, in their shape and dtype."""
        return self._amplitude(states, signals_at(self.signals, states, u, t))

    @torch.no_grad()
    def normalize(
        self,
        x: Any,
        dt: Any = None,
        *,
        t: Any = None,
        u: Any = None,
        t0: Any = 0.0,
        missing: str = "raise",
        distributed: bool = False,
    ) -> Self:
        """Scale the built-in networks to data, given as to `fit`, and to what the fitted layer leaves unexplained.

        A network that has been normalised or trained is left as it is.
        """
        record = self._record(x, dt, t, u, t0, missing, distributed)
        blank = [part for part in (self.closure, self.diffusion) if isinstance(part, StateNetwork) and part._is_blank()]
        if blank:
            mean, spread, drift, noise = typical_sizes(self.layer, record)
            for network in blank:
                network.normalize(mean, spread, noise if network is self.diffusion else drift)
                if network.signals.inputs and record.input_range is not None:
                    network._normalize_inputs(record.input_range)
        return self

    def f(self, t: Tensor, y: Tensor, u: Any = None) -> Tensor:
        """The drift for torchsde. The Stratonovich form of the same process loses ``sum_jk g_jk d_j g_ik / 2``."""
        drift = super().f(t, y, u)
        if self.sde_type == "ito" or self.diffusion is None:
            return drift
        amplitude, slopes = value_and_slopes(partial(self.amplitude, **self._solver_keywords(t, u)), y)
        mixing = self._mixing(y.dtype)
        with full_precision(y.device):
            return drift - (slopes * (mixing @ mixing.T) * amplitude[..., None, :]).sum(-1) / 2

    def g(self, t: Tensor, y: Tensor, u: Any = None) -> Tensor:
        """The noise matrix ``(batch, r, r)``, as torchsde asks for it."""
        if self.diffusion is None:
            return holding(self.layer.g, u)(t, y)
        return self.amplitude(y, **self._solver_keywords(t, u))[..., None] * self._mixing(y.dtype)

    @shortcut_for_g
    def g_prod(self, t: Tensor, y: Tensor, v: Tensor, u: Any = None) -> Tensor:
        """The noise matrix times increments ``(batch, r)``, which spares torchsde a batched product."""
        if self._overridden("g") or self.layer._overridden("g"):
            return (holding(self.g, u)(t, y) @ v[..., None])[..., 0]
        return holding(self._noise(v.dtype), self._solver_signals(t, y, u))(y, v)

    def _amplitude(self, states: Tensor, signals: Tensor | None) -> Tensor:
        if self.diffusion is None:
            return self.layer._in_season(self.layer.sigma.to(states.dtype).expand_as(states), signals)
        return self.layer._in_season(as_function(self.diffusion, states.dtype, self.signals)(states, signals), signals)

    def _jacobian(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """The closure is differenced, so it need not be written in torch."""
        slopes = self.layer._jacobian(states, signals)
        if self.closure is None:
            return slopes
        sizes = states.abs().amax(0)
        nudges = (NUDGE * sizes.where(sizes > 0, 1)).diag()
        points = torch.stack([states[:, None] + nudges, states[:, None] - nudges])
        with evaluating(self.closure):
            closure = as_function(self.closure, states.dtype, self.signals)
            ahead, behind = closure(points.flatten(0, 2), signals).view(points.shape)
        return slopes + ((ahead - behind).mT / (2 * nudges.diagonal())).nan_to_num(0, 0, 0)

    def _own_parts(self) -> list[Any]:
        return [self.layer.known_drift, self.closure, self.diffusion]

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return self._amplitude(states[:: max(len(states) // 256, 1)], signals).square().mean(0).sqrt()

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        layer, additive = dynamics_of(self.layer, dtype).drift, self.diffusion is None
        if self.closure is None:
            return Dynamics(layer, self._noise(dtype), additive)
        closure = as_function(self.closure, dtype, self.signals)
        return Dynamics(lambda *arguments: layer(*arguments) + closure(*arguments), self._noise(dtype), additive)

    def _noise(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        if self.diffusion is None:
            return self.layer._noise(dtype)
        amplitude = as_function(self.diffusion, dtype, self.signals)
        transposed = None if self.layer.noise == "diagonal" else self._mixing(dtype).T

        def noise(states: Tensor, increments: Tensor, signals: Tensor | None = None) -> Tensor:
            mixed = increments if transposed is None else increments @ transposed
            return self.layer._in_season(amplitude(states, signals) * mixed, signals)

        return noise

    def _mixing(self, dtype: torch.dtype) -> Tensor:
        """Return the lower-triangular factor ``(r, r)`` of the noise's correlation matrix."""
        sigma = self.layer.sigma
        identity = torch.eye(self.dim, dtype=dtype, device=sigma.device)
        if self.layer.noise == "diagonal":
            return identity
        noisy = sigma[:, None] > 0
        return (self.layer.noise_factor / sigma[:, None].where(noisy, 1)).to(dtype).where(noisy, identity)

    def _polynomial(self) -> SDEForm | None:
        form = self.layer._polynomial()
        if (
            form is None
            or self.layer._overridden("forward")
            or not (has_form(self.closure) and has_form(self.diffusion))
        ):
            return None
        if isinstance(self.closure, StateNetwork):
            form = form._replace(closure=state_form(self.closure, self.signals))
        if isinstance(self.diffusion, StateNetwork):
            diffusion, mixing = state_form(self.diffusion, self.signals), self._mixing(torch.float64)
            noise = diffusion.size.double() if self.layer.noise == "diagonal" else diffusion.size[:, None] * mixing
            form = form._replace(noise=noise, diffusion=diffusion._replace(size=torch.ones_like(diffusion.size)))
        return form

    def _arguments(self) -> dict[str, Any]:
        return {"layer": self.layer, "closure": self.closure, "diffusion": self.diffusion}


def dynamics_of(model: SDEModule, dtype: torch.dtype) -> Dynamics:
    """Return a model's equation for repeated calls, without bypassing the `forward` of a user's subclass."""
    return model._stepped(dtype)


def compiled_run(
    model: HybridSDE, start: Tensor, schedule: Schedule, increments: Tensor, bounds: Bounds
) -> Tensor | None:
    """Return a path in which the members beyond `bounds` are NaN, or None if the model would not run compiled."""
    with torch.no_grad():
        if model.stepper != "auto" or torch.compiler.is_compiling() or model._compiled() is None:
            return None
    with quietly():
        return model._run(start, schedule, None, increments, torch.is_grad_enabled(), bounds)


def noise_mixing(model: HybridSDE, dtype: torch.dtype) -> Tensor:
    """Return the lower-triangular factor ``(r, r)`` of the noise's correlation matrix."""
    return model._mixing(dtype)


def amplitude_under(model: HybridSDE, states: Tensor, signals: Tensor | None) -> Tensor:
    """Return `HybridSDE.amplitude` for signals that have been worked out."""
    return model.amplitude(states) if signals is None else model._amplitude(states, signals)


def drift_under(model: SDEModule, states: Tensor, signals: Tensor | None) -> Tensor:
    """Return a model's drift for signals that have been worked out."""
    return model(states) if signals is None else model._stepped(states.dtype).drift(states, signals)


def as_function(part: Callable, dtype: torch.dtype, signals: Signals = NO_SIGNALS) -> Drift:
    """Return a closure or a diffusion as a map from states of `dtype`, and a model's signals, for repeated calls."""
    if not isinstance(part, StateNetwork):
        return in_own_dtype(part, signals)
    function = part._function(dtype) if is_plain(part) else partial(_through_forward, part)
    if not part.signals:
        return lambda states, held=None: function(states).to(dtype)
    return lambda states, held: function(states, seen_by(part, signals, held)).to(dtype)


def as_known_drift(model: HybridSDE) -> Drift:
    """Return a hybrid's closure as a function of float64 states, `u` and `t`, which is how a refit calls it."""
    assert model.closure is not None
    closure = as_function(model.closure, torch.float64, model.signals)
    return lambda states, u=None, t=None: closure(states, model.signals.at(Drive(u, t)))


def seen_by(network: StateNetwork, signals: Signals, held: Tensor) -> Tensor:
    """Return those of a model's signals ``(..., k)`` that a network sees."""
    return held[..., network.signals.columns_in(signals)]


def _through_forward(network: StateNetwork, states: Tensor, signals: Tensor | None = None) -> Tensor:
    signals = as_rows(signals, states)
    keywords = {} if signals is None else network.signals.drive_of(signals).pointwise()
    return network(states.reshape(-1, network.dim), **keywords).reshape(states.shape)


def is_plain(network: Any) -> bool:
    """Whether a built-in network has no hook and no `forward` of a user's, which a shortcut would bypass."""
    return type(network).forward is StateNetwork.forward and not (network._forward_hooks or network._forward_pre_hooks)


def value_and_slopes(function: Drift, states: Tensor, directions: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return a function's values at states ``(..., r)``, and its Jacobian ``(..., r, r)``, even where autograd is off.

    With `directions` ``(..., k, r)``, return their product with the Jacobian, which takes ``k`` passes and not ``r``.
    """
    recording = torch.is_grad_enabled()
    if directions is None:
        directions = torch.eye(states.shape[-1], dtype=states.dtype, device=states.device)
    with torch.inference_mode(False), torch.enable_grad():
        states = states if recording and states.requires_grad else states.detach().clone().requires_grad_()
        values = function(states)
        rows = [
            torch.autograd.grad(
                values, states, row.expand_as(values), retain_graph=True, create_graph=recording, materialize_grads=True
            )[0]
            if values.requires_grad
            else torch.zeros_like(states)
            for row in directions.clone().unbind(-2)
        ]
    return values if recording else values.detach(), torch.stack(rows, dim=-2)


@torch.no_grad()
def typical_sizes(layer: SPOpInfLayer, record: Record) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the states' mean and spread, and the sizes of the drift that the layer may lack and of the noise."""
    mean, spread = mean_and_spread(record)
    spread = spread.where(spread > 0, mean.abs().where(mean != 0, 1))
    sums = mean.new_zeros(4, record.dim)
    for (start, end), (dt,), drive in record.chunks(1 << 12):
        signals = each_step(layer.signals.over_steps(drive.map(lambda part: part.to(layer.fitted.device))), 1)[0]
        with evaluating(layer):
            drift = drift_under(layer, start.to(layer.fitted.device), signals).to(start)
        step = dt[:, None].expand_as(start)
        misfit = (end - start) / step - drift
        sums += torch.stack([torch.ones_like(start), drift.square(), misfit.square(), misfit.square() * step]).sum(1)
    record.total(sums)
    drift, misfit, noise = (sums[1:] / sums[0]).sqrt()
    # At a fine step the misfit is nearly all noise, which grows without limit as the step shrinks. A missing drift is
    # then more like the layer's own, or like the one that holds this noise within this spread.
    plausible = torch.maximum(drift, noise * (noise / spread))
    return mean, spread, misfit.minimum(plausible).where(drift > 0, misfit), noise
