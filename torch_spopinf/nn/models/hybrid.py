"""The layer with a closure beside it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_spopinf._devices import full_precision, widened, widest_dtype, with_float64
from torch_spopinf._tensors import check_flag
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError, warn
from torch_spopinf.integration.sde import Drift, Dynamics
from torch_spopinf.nn.calls.autodiff import value_and_jacobian
from torch_spopinf.nn.calls.builtin import is_built_in, is_plain, overrides
from torch_spopinf.nn.calls.calling import evaluating, later_arguments
from torch_spopinf.nn.calls.driving import signals_at
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models.base_layer import Layer
from torch_spopinf.nn.models.for_torchsde import shortcut_for_g
from torch_spopinf.nn.models.model import Boundedness, of_layer
from torch_spopinf.nn.models.protocol import Knobs
from torch_spopinf.nn.models.records import record_for
from torch_spopinf.nn.models.scales import typical_sizes
from torch_spopinf.nn.models.sde import SDEModule
from torch_spopinf.nn.networks.closures import StateDependentNoise, StateNetwork, StatePerceptron
from torch_spopinf.nn.networks.forms import ROLES, closure_form, has_form, state_form
from torch_spopinf.nn.networks.functions import as_function
from torch_spopinf.nn.networks.memory import MemoryNetwork
from torch_spopinf.nn.networks.scaled import ScaledClosure
from torch_spopinf.structure.kinds import differenced
from torch_spopinf.structure.lattice import Lattice, at_every_site
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.structure.signals import Drive, holding
from torch_spopinf.typing import ArrayLike, Times, TimeStep, Trajectories

NOISES = ("raw_noise", "raw_seasonal_noise")


@portable
class HybridSDE(SDEModule):
    """A layer with a neural closure beside it.

    The model is the Itô equation::

        da = (layer(a) + closure(a)) dt + g(a) dW

    Train it with `ClosureModule`. It is called, simulated, saved and passed to torchsde like a layer, and it shares its
    layer's ``dt``, ``names``, ``basis`` and ``notes``.

    Args:
        layer: An `SPOpInfLayer`, a `StencilLayer` or a `SpectralLayer`. It is shared, not copied.
        closure: A module or a function from rows of states ``(n, r)`` to ``(n, r)``, or None. It must treat each row
            separately. If it has an argument named ``u`` or ``t``, it gets the inputs ``(n, m)`` or the times within
            the period ``(n,)``.
        diffusion: A module of the same form that gives the noise amplitude of each state. The layer still supplies the
            correlations and the season of the noise. Default: the layer's constant ``sigma``.
        scale_closure: Whether to scale a closure of your own as the built-in ones are scaled. It then sees standardised
            states, and its result is in units of the drift that the layer lacks. ``model.closure`` is then a wrapper,
            and ``model.closure.closure`` is your module.

    Raises:
        SPOpInfError: If a part does not suit the layer or its role. A lattice takes no `diffusion`.

    Example:
        >>> import torch_spopinf as sp
        >>> layer = sp.systems.lorenz84().model
        >>> hybrid = sp.HybridSDE(layer, sp.MLPClosure(3))
        >>> hybrid([1.0, 2.0, 3.0]).equal(layer([1.0, 2.0, 3.0]))  # a closure starts at zero
        True
    """

    saved_attributes = ("sde_type",)
    names, basis, dt, initial_state, notes = map(of_layer, ("names", "basis", "dt", "initial_state", "notes"))
    signals, input_names, initial_time, lattice = map(of_layer, ("signals", "input_names", "initial_time", "lattice"))
    layer: Any

    def __init__(
        self,
        layer: Layer,
        closure: Callable | None,
        diffusion: Callable | None = None,
        *,
        scale_closure: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise SPOpInfError(f"layer is a {type(layer).__name__}. Pass an SPOpInfLayer or a StencilLayer first.")
        for role, part in (("closure", closure), ("diffusion", diffusion)):
            _check_part(part, role, layer)
        check_flag(scale_closure, "scale_closure")
        if scale_closure and closure is not None and not isinstance(closure, StateNetwork):
            wanted = later_arguments(closure)
            seen: dict[str, Any] = {
                "inputs": layer.inputs * ("u" in wanted),
                "period": layer.period if "t" in wanted else None,
            }
            closure = ScaledClosure(layer.dim, closure, **seen).to(layer.fitted.device)
        self.dim = layer.dim
        self.layer = layer
        self.closure = closure
        self.diffusion = diffusion
        if isinstance(diffusion, StateNetwork) and not layer.fitted.is_meta and layer.fitted and diffusion._is_blank():
            diffusion.size.copy_(layer.sigma.detach())

    @property
    def noise_type(self) -> str:
        """The kind of noise for torchsde, which is ``"general"`` with a diffusion and otherwise ``"additive"``.

        torchsde's ``"diagonal"`` would promise that each amplitude depends on its own state alone.
        """
        return "general" if self._has_own_noise() else "additive"

    def amplitude(self, states: Tensor, u: ArrayLike | None = None, t: Times | None = None) -> Tensor:
        """Evaluate the noise amplitude of each state.

        Args:
            states: The states, ``(..., r)``.
            u: The inputs ``(..., m)``, if the model has any.
            t: The times ``(...)``, if the model has a season.

        Returns:
            The amplitudes, in the shape and the precision of the states.
        """
        return self._amplitude(states, signals_at(self.signals, states, u, t))

    @torch.no_grad()
    def normalize(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        t: Times | None = None,
        u: ArrayLike | None = None,
        t0: Times = UNSTATED,
        missing: str = "raise",
        distributed: bool = False,
    ) -> Self:
        """Scale the built-in networks to the data, and to the drift that the fitted layer leaves unexplained.

        `ClosureModule` calls this for you. A network that has already been normalised or trained is left as it is.

        Args:
            x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of
                those is accepted too, and so are `Transitions`.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
                trajectories, give a list.
            u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has
                the shape ``(m,)``. For a list of trajectories, give a list.
            t0: The time of the first row, which sets the phase of a season. Default: the data's own times. If they have
                none but end in the last state of the fit, they end at its time. Otherwise the time is 0, with a
                warning.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.

        Returns:
            The model itself.

        Raises:
            DataError: If the data do not suit the model.
        """
        record = record_for(self, x, dt, t, u, t0, missing, distributed)
        blank = [part for part in (self.closure, self.diffusion) if isinstance(part, StateNetwork) and part._is_blank()]
        if blank:
            with with_float64(self):
                mean, spread, drift, noise = typical_sizes(self.layer, record)
                for network in blank:
                    network.normalize(mean, spread, noise if network is self.diffusion else drift)
                    if network.signals.inputs and record.input_range is not None:
                        network._normalize_inputs(record.input_range)
        return self

    def f(self, t: Tensor, y: Tensor, u: ArrayLike | None = None) -> Tensor:
        """Return the drift, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            u: The inputs, which `with_inputs` supplies.

        Returns:
            The rates of change, ``(batch, r)``. If `sde_type` is ``"stratonovich"``, they include the correction that
            makes it the same process.
        """
        drift = super().f(t, y, u)
        if self.sde_type == "ito" or not self._has_own_noise():
            return drift
        amplitude, jacobian = value_and_jacobian(partial(self.amplitude, **self._solver_keywords(t, u)), y)
        mixing = self._mixing(y.dtype)
        with full_precision(y.device):
            return drift - (jacobian * (mixing @ mixing.T) * amplitude[..., None, :]).sum(-1) / 2

    def g(self, t: Tensor, y: Tensor, u: ArrayLike | None = None) -> Tensor:
        """Return the noise matrix, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            u: The inputs, which `with_inputs` supplies.

        Returns:
            The matrix that multiplies the Wiener increments, ``(batch, r, r)``.
        """
        if self._has_own_noise():
            return self.amplitude(y, **self._solver_keywords(t, u))[..., None] * self._mixing(y.dtype)
        if self.lattice is not None and not overrides(self.layer, "g"):
            return self.layer._noise_matrix(y, self.sde_type)
        return holding(self.layer.g, u)(t, y)

    @shortcut_for_g
    def g_prod(self, t: Tensor, y: Tensor, v: Tensor, u: ArrayLike | None = None) -> Tensor:
        """Return the noise matrix times increments, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            v: The Wiener increments, ``(batch, r)``.
            u: The inputs, which `with_inputs` supplies.

        Returns:
            The change that the noise makes, ``(batch, r)``.
        """
        if overrides(self, "g") or overrides(self.layer, "g"):
            return (holding(self.g, u)(t, y) @ v[..., None])[..., 0]
        return holding(self._noise(v.dtype), self._solver_signals(t, y, u))(y, v)

    def equations(self, digits: int = 4) -> str:
        return self.layer._equations(digits, self._extras(), "diffusion" if self._has_own_noise() else "")

    def boundedness(self) -> Boundedness:
        """Say whether the model is sure to stay bounded in a long run.

        The output of a built-in network is bounded, so the damping of a layer with a certificate outgrows it.

        Returns:
            A pair with the flag ``bounded`` and the sentence ``reason``.
        """
        noise = is_built_in(self.diffusion, *ROLES["diffusion"]) or self.diffusion is None
        known = self._drift_is_built_in() and noise and not overrides(self, "amplitude")
        return self.layer.boundedness() if known else super().boundedness()

    def describe_additions(self) -> tuple[str, dict[str, Any]]:
        closure, diffusion = (None if part is None else _name(part) for part in (self.closure, self.diffusion))
        sentences = [f"A network ({closure}) adds to this drift."] if closure else []
        sentences += [f"A network ({diffusion}) sets the size of the noise."] if diffusion else []
        return " ".join(sentences), {"closure": closure, "diffusion": diffusion}

    def export_arrays(self) -> dict[str, Any]:
        return self.layer.export_arrays()

    def named_parts(self) -> dict[str, Any]:
        own = {"closure": self.closure, "diffusion": self.amplitude if overrides(self, "amplitude") else self.diffusion}
        return self.layer.named_parts() | {role: part for role, part in own.items() if part is not None}

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> Knobs:
        return self.layer.calibration_knobs(metric, mean, interval)

    def scale_noise(self, factor: float) -> bool:
        if isinstance(self.diffusion, StateNetwork):
            self.diffusion.size.mul_(factor)
            return True
        return not self._has_own_noise() and self.layer.scale_noise(factor)

    def prepare_training(self, record: Record, scheme: str, options: dict[str, Any]) -> None:
        if not self.layer.fitted:
            self.layer.fit(record, scheme=scheme, **options)
        self.normalize(record)

    def held_parameters(self, layer_mode: str) -> set[nn.Parameter]:
        if layer_mode == "quadratic":
            return {
                raw for name, raw in self.layer.named_parameters() if name.startswith(("raw_features", "features."))
            }
        free = {raw for name, raw in self.layer.named_parameters() if layer_mode == "noise" and name in NOISES}
        return set() if layer_mode == "gradient" else set(self.layer.parameters()) - free

    @torch.no_grad()
    def training_metrics(self, record: Record) -> dict[str, float]:
        """Hook: return figures to log after each epoch of training.

        Args:
            record: The training data.

        Returns:
            The mean noise amplitude, the residual of the constraint, and the closure's share of the drift.
        """
        sample = record.sample(max(1024 // self.sites, 1))
        assert sample is not None
        states = sample.states[0].to(self._like().device)
        driven = sample.drive.at(0).pointwise() if self.signals else {}
        with evaluating(self):
            drift, quadratic, amplitude = (part(states, **driven) for part in (self, self.layer, self.amplitude))
        closure = (drift - quadratic).norm(dim=0)
        layer = quadratic.norm(dim=0)
        return {
            "sigma": float(amplitude.square().mean(0).sqrt().mean()),
            "constraint_residual": self.layer.constraint_residual(),
            "closure_share": float((closure / (closure + layer)).nan_to_num().mean()),
        }

    def _extras(self) -> list[str]:
        return [] if self.closure is None else ["closure"]

    def _drift_is_built_in(self) -> bool:
        """Whether the whole drift is built in."""
        closure = self.closure is None or is_built_in(self.closure, *ROLES["closure"])
        return closure and is_plain(self) and self.layer._is_polynomial()

    def _refuse_torchsde_overrides(self) -> None:
        super()._refuse_torchsde_overrides()
        self.layer._refuse_torchsde_overrides()

    def _amplitude_as_written(self, states: Tensor, signals: Tensor | None) -> Tensor:
        if not overrides(self, "amplitude"):
            return self._amplitude(states, signals)
        return self.amplitude(states, **({} if signals is None else self.signals.drive_of(signals).pointwise()))

    def _amplitude(self, states: Tensor, signals: Tensor | None) -> Tensor:
        if self.diffusion is None:
            sigma = at_every_site(self.layer.sigma, self.dim)
            return self.layer._in_season(sigma.to(states.dtype).expand_as(states), signals)
        return self.layer._in_season(as_function(self.diffusion, states.dtype, self.signals)(states, signals), signals)

    def _jacobian(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        jacobian = self.layer._jacobian_as_written(states, signals)
        if self.closure is None:
            return jacobian
        return jacobian + differenced(holding(as_function(self.closure, states.dtype, self.signals), signals), states)

    def _linear_part(self) -> LinearPart | None:
        return self.layer._linear_part()

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return self._amplitude_as_written(states[:: max(len(states) // 256, 1)], signals).square().mean(0).sqrt()

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        layer = self.layer._as_written(dtype)
        whole = Dynamics(layer.drift, self._noise(dtype)) if self._has_own_noise() else layer
        if self.closure is None:
            return whole
        closure = as_function(self.closure, dtype, self.signals)
        return whole._replace(drift=lambda *arguments: layer.drift(*arguments) + closure(*arguments))

    def _has_own_noise(self) -> bool:
        return self.diffusion is not None or overrides(self, "amplitude")

    def _noise(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        if overrides(self, "amplitude"):
            mixing = self._mixing(dtype).T
            return lambda states, increments, held=None: (
                self._amplitude_as_written(states, held) * (increments @ mixing)
            )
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

    def _polynomial(self) -> Any:
        if self.lattice is not None:
            return self.layer._compiled() if self.closure is None and not overrides(self, "amplitude") else None
        closure = None if self.closure is None else closure_form(self.closure, self.dim, self.signals)
        known = (closure is not None or self.closure is None) and has_form(self.diffusion, "diffusion")
        form = self.layer._compiled() if known and not overrides(self, "amplitude") else None
        if form is None:
            return None
        form = form._replace(closure=closure)
        if isinstance(self.diffusion, StatePerceptron):
            diffusion = state_form(self.diffusion, self.signals)
            noise = widened(diffusion.size)
            if self.layer.noise == "full":
                noise = noise[:, None] * widened(self._mixing(widest_dtype(diffusion.size.device)))
            form = form._replace(noise=noise, diffusion=diffusion._replace(size=torch.ones_like(diffusion.size)))
        return form

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        self.dim = lattice.dim

    def _arguments(self) -> dict[str, Any]:
        return {"layer": self.layer, "closure": self.closure, "diffusion": self.diffusion}


def as_hybrid(model: Any) -> Any:
    """Return a bare layer as a hybrid with no closure, and any other model as it is."""
    return HybridSDE(model, None) if isinstance(model, Layer) else model


def noise_mixing(model: HybridSDE, dtype: torch.dtype) -> Tensor:
    """Return the lower-triangular factor ``(r, r)`` of the noise's correlation matrix."""
    return model._mixing(dtype)


def amplitude_under(model: HybridSDE, states: Tensor, signals: Tensor | None) -> Tensor:
    """Return `HybridSDE.amplitude` for signals that have been worked out."""
    return model._amplitude_as_written(states, signals)


def as_known_drift(model: HybridSDE) -> Drift:
    """Return a hybrid's closure as a function of float64 states, `u` and `t`, which is how a refit calls it."""
    assert model.closure is not None
    closure = as_function(model.closure, torch.float64, model.signals)
    return lambda states, u=None, t=None: closure(states, model.signals.at(Drive(u, t)))


def _name(part: Any) -> str:
    return type(part.closure if isinstance(part, ScaledClosure) else part).__name__


def _check_part(part: Any, role: str, layer: Layer) -> None:
    if isinstance(part, type) or not (part is None or callable(part)):
        raise SPOpInfError(f"{role} is {part!r}. Pass an instance of a module from (..., r) to (..., r).")
    if isinstance(part, MemoryNetwork):
        raise SPOpInfError(
            f"A {type(part).__name__} reads a past, so it cannot be the {role}. Pass it as MemoryModel(layer, "
            f"network=...), or use {ROLES[role][0].__name__}."
        )
    if layer.lattice is not None and role == "diffusion" and part is not None:
        raise SPOpInfError(
            "The noise of a stencil is additive, which is what keeps its mass and its correlations. Leave out "
            "diffusion. In one dimension, a memory's MemoryRing scales the noise."
        )
    if not isinstance(part, StateNetwork):
        return
    if layer.lattice is not None and getattr(part, "lattice", layer.lattice) != layer.lattice:
        raise SPOpInfError(f"{role} is on {part.lattice}, but the layer is on {layer.lattice}. Make them equal.")
    if getattr(layer, "conserve_mass", False) and not getattr(part, "conserve_mass", False):
        warn(f"The layer conserves mass, but its {role} does not. Use ConvClosure(lattice, conserve_mass=True).")
    if part.dim != layer.dim:
        raise SPOpInfError(f"{role} has dim={part.dim}, but the layer has dim={layer.dim}. Make them equal.")
    if isinstance(part, StateDependentNoise) != (role == "diffusion"):
        raise SPOpInfError(f"A {type(part).__name__} cannot be the {role}. Pass (layer, closure, diffusion).")
    part.signals.require_within(layer.signals, role)
