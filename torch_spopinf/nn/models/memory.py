"""A layer or a hybrid with a memory of its own errors: a NARMAX model, or truncated Mori-Zwanzig closure."""

from collections.abc import Iterable
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from torch_spopinf._devices import with_float64
from torch_spopinf._tensors import as_count, as_positive, check_flag
from torch_spopinf.data.gaps import warn_of_losses
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import SPOpInfError, warn
from torch_spopinf.estimation.memory.analogues import require_room_for_lag
from torch_spopinf.estimation.memory.factors import require_room_for_factors
from torch_spopinf.estimation.memory.regression import FOLDS, USUAL_REACH
from torch_spopinf.integration.memory import MemoryStepper, Past
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State, Stepper
from torch_spopinf.nn.calls.builtin import has_hooks, require_stored_weights
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models import memory_description
from torch_spopinf.nn.models.base_layer import Layer, layer_of
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.hybrid import HybridSDE, as_hybrid
from torch_spopinf.nn.models.knobs import LinearMemoryKnobs, MemoryKnobs
from torch_spopinf.nn.models.memory_description import affine_step, is_linear
from torch_spopinf.nn.models.memory_fitting import fit_memory, warn_if_unstable
from torch_spopinf.nn.models.memory_sites import OneSite, require_suited_network
from torch_spopinf.nn.models.model import Boundedness, Model, input_range_of, of_layer
from torch_spopinf.nn.models.protocol import Knobs
from torch_spopinf.nn.models.records import at_model_step, record_for
from torch_spopinf.nn.networks.corrector import Corrector, check_network, warm_up
from torch_spopinf.structure.features import CHANNELS, RESIDUALS
from torch_spopinf.structure.lattice import Lattice, at_every_site
from torch_spopinf.structure.memory import Guard, Memory
from torch_spopinf.structure.signals import Drive
from torch_spopinf.typing import ArrayLike, Times, TimeStep, Trajectories

# The unit of a network's change, in standard deviations of the noise, where there are inputs. What a linear memory then
# leaves is mostly nonlinearity, whose peaks lie several times further out than those of a noise.
DRIVEN_UNIT = 5.0


@portable
class MemoryModel(Model):
    """A layer or a hybrid with a memory closure, which corrects each step from the recent past.

    This is a NARMAX model, or a truncated Mori–Zwanzig closure::

        a[n+1] = flow(a[n]) + term + noise

    The flow is the base's step without noise. The term is linear in the present state, and in the states and the base's
    errors at the `lags`. It is also linear in any inputs, and a season forces it. The noise has a full covariance, and
    replaces the noise of the base. With a linear base, the lags 1 to p make a vector autoregression of order p + 1.

    The model takes only the step of its data. It has no drift, so torchsde cannot integrate it.

    Args:
        base: A layer or a hybrid. It is shared, not copied, so fit the memory again if you change it. On a lattice, the
            memory's weights are shared over the sites too.
        lags: The steps to look back, such as ``[1, 2, 4]``, or a number p for 1 to p. Default: `fit` chooses.
        network: A `MemoryMLP`, a `MemoryRing`, a `MemoryGRU` or a module of your own. It corrects the term and scales
            the noise, once `ClosureModule` has trained it. Default: no network.
        feature_steps: The number of states whose features also enter the term. These are the present state, and then
            the states at the first lags. Default: `fit` chooses.

    Raises:
        SPOpInfError: If the base or the network is of the wrong kind, or if a lag is not a positive whole number.

    Example:
        >>> import torch_spopinf as sp
        >>> x = sp.systems.lorenz84().sample(seed=0, dt=0.05)[:, :2]  # the third state is not observed
        >>> model = sp.MemoryModel(sp.SPOpInfLayer(2), lags=3).fit(x, dt=0.05)
        >>> model.lags, model.history_length
        ((1, 2, 3), 4)
        >>> model.forecast(x, steps=20, members=8, seed=0).shape
        torch.Size([21, 8, 2])
    """

    saved_attributes = ("notes", "chooses_lags", "chooses_features")
    former_names = ("LatticeMemory",)
    chooses_features = True
    names, basis, lattice = map(of_layer, ("names", "basis", "lattice"))
    signals, input_names, initial_time = map(of_layer, ("signals", "input_names", "initial_time"))
    discrete_time = True
    _asked_steps: int | None = None  # the `feature_steps` that were given, which too few lags may cut short

    center: Tensor
    whitening: Tensor
    cap: Tensor
    channel_sizes: Tensor
    analogues: Tensor  # these two only without a lattice
    analogue_slopes: Tensor
    input_center: Tensor  # these two only in a model with signals
    seasonal_noise: Tensor

    def __init__(
        self,
        base: Layer | HybridSDE,
        lags: int | Iterable[int] | None = None,
        network: nn.Module | None = None,
        *,
        feature_steps: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(base, Layer | HybridSDE):
            raise SPOpInfError(f"base is a {type(base).__name__}. Pass an SPOpInfLayer, a StencilLayer or a HybridSDE.")
        require_suited_network(network, base.lattice)
        check_network(network, base.dim, base.signals)
        self.dim = base.dim
        self.base = base
        self.network = network

        # A fit sets these three.
        self.dt = None
        self.guarded = True
        self._parts = 1  # the RK4 steps in which the base takes one step of the record

        like = self.layer.raw_linear
        channels = self.channels
        self.raw_noise = nn.Parameter(like.new_zeros(channels, channels))
        self.register_buffer("center", like.new_zeros(channels))
        self.register_buffer("whitening", like.new_zeros(channels, channels))
        self.register_buffer("cap", like.new_zeros(channels))
        self.register_buffer("channel_sizes", like.new_ones(CHANNELS, channels))
        if self.signals:
            self.register_buffer("input_center", like.new_zeros(self.inputs))
            self.register_buffer("seasonal_noise", like.new_zeros(self.dim, self.signals.waves))

        self.chooses_lags = lags is None
        self.chooses_features = feature_steps is None
        self._asked_steps = as_count(feature_steps or 0, "feature_steps", least=0)
        if self._asked_steps and self.layer.features is None:
            raise SPOpInfError("feature_steps needs a base with features. Give its layer some, or leave it out.")
        steps = () if lags is None else _checked_lags(lags, channels + self.inputs)
        self._make_room(steps, self._asked_steps)

    @property
    def layer(self) -> Any:
        """The layer in the base."""
        return layer_of(self.base)

    @property
    def lags(self) -> tuple[int, ...]:
        """The steps that the memory looks back."""
        return self._lags.steps

    @property
    def feature_steps(self) -> int:
        """The number of states whose features enter the term, counting the present state first."""
        return len(self._lags.feature_lags)

    @property
    def history_length(self) -> int:
        return 1 + max(self._lags.reach, 0 if self.network is None else RESIDUALS + warm_up(self.network))

    @property
    def initial_state(self) -> Tensor | None:  # type: ignore[override]
        """The last state of the record. `simulate` continues from it with the record's own past."""
        return self._sites.last_state(self)

    @property
    def state_weights(self) -> Tensor:
        """The term's matrices on the present state and on the state at each lag, ``(1 + len(lags), r, r)``."""
        return self._lags.split(self.weights)[1]

    @property
    def residual_weights(self) -> Tensor:
        """The term's matrices on the base's error in the step that began at each lag, ``(len(lags), r, r)``."""
        return self._lags.split(self.weights)[2]

    @property
    def feature_weights(self) -> Tensor:
        """The term's matrices on the base's features, ``(feature_steps, r, k)``."""
        return (
            self.weights[:, self._lags.further].unflatten(1, (self.feature_steps, self._lags.features)).transpose(0, 1)
        )

    @property
    def input_weights(self) -> Tensor:
        """The term's matrices on the present inputs and on the inputs at each lag, ``(1 + len(lags), r, m)``."""
        driven = self.weights[:, self._lags.driven][:, : (1 + len(self.lags)) * self.inputs]
        return driven.unflatten(1, (1 + len(self.lags), self.inputs)).transpose(0, 1)

    @property
    def noise_covariance(self) -> Tensor:
        """The noise's covariance per unit of time, ``(r, r)``. On a lattice it is that of one site's channels."""
        return self.raw_noise.tril() @ self.raw_noise.tril().T

    @torch.no_grad()
    def fit(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        t: Times | None = None,
        u: ArrayLike | None = None,
        t0: Times = UNSTATED,
        missing: str = "raise",
        ridge: float | None = None,
        guard: bool | None = None,
        state_reach: int | None = None,
        distributed: bool = False,
    ) -> Self:
        """Fit the memory in closed form. An unfitted layer is fitted first, by the midpoint scheme.

        The regression looks only one step ahead, so a short free run follows it. A warning says if that run diverges.
        On real data, prefer ``autofit(x, dt, closure="memory")``, which also compares longer forecasts.

        Args:
            x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of
                those is accepted too.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            t: The time of each snapshot, in place of `dt`. The times must be evenly spaced. Calendar months count as
                even.
            u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has
                the shape ``(m,)``. For a list of trajectories, give a list.
            t0: The time of the first row, which sets the phase of a season. Default: the data's own times. If they have
                none but end in the last state of the fit, they end at its time. Otherwise the time is 0, with a
                warning.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            ridge: The penalty, as a share of each regressor's sum of squares. Default: chosen on held-out steps.
            guard: Whether to cap the term, and to fade it out far from the data. Default: True, unless the base is
                linear.
            state_reach: The longest lag of the states and the errors, if only the inputs should look further back.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.

        Returns:
            The model itself.

        Raises:
            DataError: If the data are unevenly spaced, or too short for the lags.
            SPOpInfError: If an option is not valid.
        """
        record = at_one_step(record_for(self, x, dt, t, u, t0, missing, distributed), "A memory")
        require_stored_weights(self, "A fit")
        check_flag(guard or False, "guard")
        ridge = ridge if ridge in (None, 0) else as_positive(ridge, "ridge")
        if not self.chooses_lags:  # before the base's fit, which may take long
            require_room_for_factors(self._lags.width + self.channels, FOLDS, record.device)
        warn_of_losses(record, 2 + (USUAL_REACH if self.chooses_lags else self._lags.reach))
        with with_float64(self):
            fit_memory(self, record, ridge, guard, state_reach)
        warn_if_unstable(self, record)
        return self

    def make_state(self, history: Tensor, drive: Drive) -> Past:
        history = history.to(self.center)
        corrector = self._corrector()
        residuals = history[1:] - self._flow(history[:-1], drive.at(slice(-1)))
        hidden = None if corrector is None else corrector.warmed_up(history, residuals, self.signals.over_steps(drive))
        inputs = None if drive.inputs is None else drive.inputs[:-1].to(history).transpose(0, 1)
        return Past(history[-1], history[:-1].transpose(0, 1), residuals.transpose(0, 1), inputs, hidden)

    def make_history(self, states: Tensor, drive: Drive) -> tuple[Tensor, Tensor | None]:
        return self._sites.history(self, states.to(self.center), drive)

    def make_state_at(self, states: Tensor, drive: Drive, dt: float) -> State:
        return self._sites.state_at(self, states, drive, dt)

    def make_stepper(self, schedule: Schedule, dtype: torch.dtype) -> Stepper:
        drift = self.base._stepped(dtype).drift
        return MemoryStepper(schedule, drift, self._parts, self._sites.term(self), self._corrector())

    def named_parts(self) -> dict[str, Any]:
        return self.base.named_parts() | ({} if self.network is None else {"network": self.network})

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> Knobs:
        if (others := self._sites.knobs(self, metric, mean, interval)) is not None:
            return others
        knobs = MemoryKnobs(self._memory().weights, self._lags, self.center, self._own_step())
        if self.guarded or self.signals or self.network is not None or not self._is_linear():
            return knobs
        return LinearMemoryKnobs(knobs, affine_step(self._flow, metric.device), self.noise_covariance, metric, mean)

    def scale_noise(self, factor: float) -> bool:
        self.raw_noise.detach().mul_(factor)
        return True

    def prepare_training(self, record: Record, scheme: str, options: dict[str, Any]) -> None:
        if not self.layer.fitted:
            self.layer.fit(record, scheme=scheme, **options)
        if self.dt is None:
            self.fit(record)
        if at_model_step(self, record).count() < record.count():
            raise SPOpInfError("The time stamps skip some snapshots. Put a row of NaN at each gap, and pass dt.")

    def held_parameters(self, layer_mode: str) -> set[nn.Parameter]:
        if layer_mode in ("quadratic", "noise", "refit"):
            raise SPOpInfError("A memory holds only for the base that it was fitted on. Leave out layer_mode.")
        return set(self.parameters()) - set(() if self.network is None else self.network.parameters())

    def training_metrics(self, record: Record) -> dict[str, float]:
        return {"constraint_residual": self.layer.constraint_residual()}

    def equations(self, digits: int = 4) -> str:
        """Return the drift of the base as text. The word ``memory`` stands for the memory's term and noise.

        Args:
            digits: The number of significant digits of each coefficient.

        Returns:
            The equations, one to a line.
        """
        return self.layer._equations(digits, as_hybrid(self.base)._extras(), "memory")

    def describe_additions(self) -> tuple[str, dict[str, Any]]:
        return memory_description.in_words(self)

    def export_arrays(self) -> dict[str, Any]:
        return memory_description.as_arrays(self)

    @torch.no_grad()
    def boundedness(self) -> Boundedness:
        return memory_description.boundedness(self)

    def forward(self, *arguments: Any) -> NoReturn:
        """Refuse to give a drift, since the next state depends on the past.

        Args:
            *arguments: They are ignored.

        Raises:
            SPOpInfError: Always. Use `forecast` or `simulate`.
        """
        self._refuse_as_sde()

    @property
    def noise_type(self) -> NoReturn:
        """Raises an error. torchsde asks for this first, and cannot integrate a model with a past."""
        self._refuse_as_sde()

    def extra_repr(self) -> str:
        return f"lags={self.lags}, dt={self.dt}"

    def get_extra_state(self) -> Tensor:
        """Return the step, the substeps, the guard and the lags for the ``state_dict``.

        Returns:
            One float64 tensor, since a model file holds only tensors. Its layout is part of the file format.
        """
        numbers = [self.dt or 0.0, self._parts, self.guarded, *self.lags]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the settings that `get_extra_state` stored.

        Args:
            state: The tensor that it returned.
        """
        dt, parts, guarded = state[:3].tolist()
        self.dt = dt or None
        self._parts = as_count(int(parts), "substeps")
        self.guarded = bool(guarded)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        """The shapes of the weights depend on the saved lags, so make room for them before they are loaded."""
        numbers = state.get(f"{prefix}_extra_state")
        if numbers is not None:
            steps = _checked_lags(numbers[3:].long().tolist(), self.channels + self.inputs)
            plain = self._lags._replace(steps=steps, feature_steps=0)
            saved_width = state.get(f"{prefix}weights", self.weights).shape[-1]
            feature_columns = max(saved_width - plain.width, 0)
            self._make_room(steps, feature_columns // plain.features if plain.features else 0)
        taps = self._buffers.get("noise_taps")
        if taps is not None:  # a file without them keeps the pattern of its layer's noise
            state.setdefault(f"{prefix}noise_taps", torch.zeros_like(taps))
        super()._load_from_state_dict(state, prefix, *arguments)

    def _make_room(self, steps: tuple[int, ...], feature_steps: int) -> None:
        """Give the tensors the shapes for these lags. Those that have them already stay, for an optimizer's sake."""
        lags = self._sites.lags(steps, feature_steps)
        before, self._lags, like = getattr(self, "_lags", None), lags, self.raw_noise
        if before is not None and (before.steps, before.width) == (steps, lags.width):
            return
        self.weights = nn.Parameter(like.new_zeros(self.channels, self._lags.width))
        self._sites.make_room(self)

    @property
    def _sites(self) -> OneSite:
        return self.layer._memory_sites()

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        require_suited_network(self.network, lattice)
        self._sites.move(self, earlier)
        self.dim = lattice.dim

    def _is_linear(self) -> bool:
        return is_linear(self.base) and not self.feature_steps

    def _corrector(self) -> Corrector | None:
        if self.network is None:
            return None
        unit = self.raw_noise.tril().norm(dim=1) * self._flow.dt**0.5
        unit = DRIVEN_UNIT * unit if self.inputs else unit
        input_range = input_range_of(self) if self.inputs else None
        center, sizes, unit = (at_every_site(part, self.dim) for part in (self.center, self.channel_sizes, unit))
        return Corrector(self.network, center, sizes, unit, self.signals, input_range)

    def _memory(self) -> Memory:
        require_stored_weights(self, "A step")
        if has_hooks(self):
            warn("A run never calls a MemoryModel, so its hooks do not fire. Put them on its base or its network.")
        guard = Guard(self.whitening, self.cap) if self.guarded else None
        center, season = (self.input_center, self.seasonal_noise) if self.signals else (None, None)
        library = self.layer._library if self._lags.feature_steps else None
        return Memory(self._lags, self.center, self.weights, self.raw_noise.tril(), guard, center, season, library)

    def _compiled(self) -> Any:
        base = self.base._compiled()
        return None if base is None else self._sites.compiled(self, base)

    @property
    def _flow(self) -> Flow:
        return Flow(self.base, self._own_step(), self._parts)

    def _own_step(self) -> float:
        if self.dt is None:
            raise SPOpInfError("The memory has not been fitted. Call fit(x, dt) first.")
        return self.dt

    def _refuse_as_sde(self) -> NoReturn:
        raise SPOpInfError(
            "A MemoryModel is not an SDE, since its next step depends on the past: it has no drift, and torchsde "
            "cannot integrate it. Use its forecast or simulate, or take its base."
        )

    def _arguments(self) -> dict[str, Any]:
        features = {"feature_steps": self._lags.feature_steps} if self._lags.feature_steps else {}
        return {"base": self.base, "lags": self.lags, "network": self.network} | features


def _checked_lags(lags: Any, dim: int) -> tuple[int, ...]:
    if not isinstance(lags, Iterable) or isinstance(lags, str):
        lags = range(1, as_count(lags, "lags", least=0) + 1)
    if isinstance(lags, range) and lags:  # which may be too long to list
        require_room_for_lag(lags[-1], dim)
    steps = sorted({as_count(lag, "A lag, which counts steps,") for lag in lags})
    require_room_for_lag(max(steps, default=0), dim)
    return tuple(steps)
