"""A layer or a hybrid with a memory of its own errors."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from torch_spopinf._tensors import as_count, as_positive, check_flag
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.estimation.memory.analogues import KEPT, Analogues, with_inputs
from torch_spopinf.estimation.memory.regression import MemoryEstimate, MemoryProblem
from torch_spopinf.integration import simulation
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.course import Course
from torch_spopinf.integration.forms import Bounds, MemoryForm
from torch_spopinf.integration.memory import Past, Recursion
from torch_spopinf.integration.stepper import Schedule
from torch_spopinf.nn.arguments import noise_factor
from torch_spopinf.nn.boundedness import Boundedness, affine_step, is_linear, with_guard, without_guard
from torch_spopinf.nn.corrector import Corrector, channel_sizes, check_network, warm_up
from torch_spopinf.nn.flows import Flow
from torch_spopinf.nn.forms import corrector_form, has_form
from torch_spopinf.nn.hybrid import HybridSDE
from torch_spopinf.nn.layer import SPOpInfLayer, layer_of
from torch_spopinf.nn.model import Model, Outlook, of_layer, record_for
from torch_spopinf.nn.sde import full_precision
from torch_spopinf.structure.features import CHANNELS, RESIDUALS
from torch_spopinf.structure.memory import Guard, Lags, Memory
from torch_spopinf.structure.signals import NO_DRIVE, Drive

# The unit of a network's change, in standard deviations of the noise, where there are inputs. What a linear memory then
# leaves is mostly nonlinearity, whose peaks lie several times further out than those of a noise.
DRIVEN_UNIT = 5.0
SAME_STEP = 0.01  # a step this close to the record's is that step, rounded


class MemoryModel(Model):
    """``a[n+1] = flow(a[n]) + term + noise``: a base model's noise-free step, corrected from the recent past.

    The term is linear in the present state, and in the states and the base's errors at the `lags`. The noise has a full
    covariance, and replaces the base's. With a linear base, lags 1 to p make a vector autoregression of order p + 1.
    The term is also linear in the base's inputs, now and at the lags. A season forces it and scales the noise.

    Args:
        base: A layer or a hybrid. It is shared, not copied, and the memory must be fitted again if it changes.
        lags: The steps to look back, such as ``[1, 2, 4]``, or ``p`` for 1 to p. None lets `fit` choose.
        network: A `MemoryMLP`, `MemoryRing`, `MemoryGRU` or your own, which corrects the term and scales the noise.
            `training.ClosureModule` trains it.
    """

    saved_attributes = ("notes", "chooses_lags")
    names, basis = map(of_layer, ("names", "basis"))
    signals, input_names, initial_time = map(of_layer, ("signals", "input_names", "initial_time"))
    notes = ""

    center: Tensor
    whitening: Tensor
    cap: Tensor
    channel_sizes: Tensor
    analogues: Tensor
    analogue_slopes: Tensor
    input_center: Tensor  # these two only in a model with signals
    seasonal_noise: Tensor

    def __init__(
        self, base: SPOpInfLayer | HybridSDE, lags: int | Iterable[int] | None = None, network: Any = None
    ) -> None:
        super().__init__()
        if not isinstance(base, SPOpInfLayer | HybridSDE):
            raise SPOpInfError(f"base is a {type(base).__name__}. Pass an SPOpInfLayer or a HybridSDE.")
        check_network(network, base.dim, base.signals)
        self.dim, self.base, self.network = base.dim, base, network
        self.chooses_lags, self.dt, self.guarded, self._parts = lags is None, None, True, 1
        like = self.layer.raw_linear
        self.raw_noise = nn.Parameter(like.new_zeros(self.dim, self.dim))
        for name, shape in (("center", [self.dim]), ("whitening", [self.dim] * 2), ("cap", [self.dim])):
            self.register_buffer(name, like.new_zeros(shape))
        self.register_buffer("channel_sizes", like.new_ones(CHANNELS, self.dim))
        if self.signals:
            self.register_buffer("input_center", like.new_zeros(self.inputs))
            self.register_buffer("seasonal_noise", like.new_zeros(self.dim, self.signals.waves))
        self._make_room(() if lags is None else _checked_lags(lags))

    @property
    def layer(self) -> SPOpInfLayer:
        """The quadratic model in the base."""
        return layer_of(self.base)

    @property
    def lags(self) -> tuple[int, ...]:
        """The steps that the memory looks back."""
        return self._lags.steps

    @property
    def history_length(self) -> int:
        return 1 + max(self._lags.reach, 0 if self.network is None else RESIDUALS + warm_up(self.network))

    @property
    def initial_state(self) -> Tensor | None:  # type: ignore[override]
        """The last state of the record. `simulate` continues from it with the record's own past."""
        return None if self.dt is None else self.analogues[-1, -1, : self.dim].clone()

    @property
    def state_weights(self) -> Tensor:
        """``(1 + len(lags), r, r)``: the term's matrices on the present state, and on the state at each lag."""
        return self._lags.split(self.weights)[1]

    @property
    def residual_weights(self) -> Tensor:
        """``(len(lags), r, r)``: those on the base's error in the step that began at each lag."""
        return self._lags.split(self.weights)[2]

    @property
    def input_weights(self) -> Tensor:
        """``(1 + len(lags), r, m)``: those on the present inputs, and on the inputs at each lag."""
        driven = self.weights[:, self._lags.driven][:, : (1 + len(self.lags)) * self.inputs]
        return driven.unflatten(1, (1 + len(self.lags), self.inputs)).transpose(0, 1)

    @property
    def noise_covariance(self) -> Tensor:
        """``(r, r)``: the noise's covariance per unit time."""
        return self.raw_noise.tril() @ self.raw_noise.tril().T

    @torch.no_grad()
    def fit(
        self,
        x: Any,
        dt: Any = None,
        *,
        t: Any = None,
        u: Any = None,
        t0: Any = 0.0,
        missing: str = "raise",
        ridge: float | None = None,
        guard: bool | None = None,
        state_reach: int | None = None,
        distributed: bool = False,
    ) -> Self:
        """Fit the memory in closed form, after the base's layer if that is unfitted. Return the model.

        Args:
            x: An evenly spaced record, with `dt`, `t`, `u`, `t0`, `missing` and `distributed` as in `SPOpInfLayer.fit`.
            ridge: The penalty, as a share of each regressor's sum of squares. Default: chosen on held-out steps.
            guard: Whether the term is capped, and fades away from the data. Default: unless the base is linear.
            state_reach: The longest lag of the states and errors, if only the inputs are to look further back.
        """
        record = at_one_step(record_for(self, x, dt, t, u, t0, missing, distributed), "A memory")
        check_flag(guard or False, "guard")
        ridge = ridge if ridge in (None, 0) else as_positive(ridge, "ridge")
        if not self.layer.fitted:
            self.layer.fit(record, scheme="midpoint")
        flow = Flow.resolving(self.base, record)
        problem = MemoryProblem.of(record, flow, None if self.chooses_lags else self.lags, self.signals)
        if state_reach is not None:
            problem = replace(problem, state_reach=as_count(state_reach, "state_reach", least=0))
        lags = problem.best_lags() if self.chooses_lags else problem.widest
        adopt(self, record, flow, problem.estimate(lags, ridge), guard)
        return self

    def simulate(
        self,
        x0: Any,
        steps: int,
        dt: float | None = None,
        substeps: int = 1,
        method: str = "rk4",
        seed: Seed = None,
        increments: Any = None,
        differentiable: bool = False,
        *,
        u: Any = None,
        t0: Any = 0.0,
    ) -> Tensor:
        """Return paths ``(steps + 1, *x0.shape)`` from states alone, with the arguments of `SPOpInfLayer.simulate`.

        Each state is given the past of a similar state in the record. If the true past is known, use `forecast`.
        """
        self._require_own_stepping(dt, substeps, method)
        self._check_labels(x0)
        with self._running(differentiable, x0=x0, increments=increments, u=u):
            start, steps = simulation.checked_start(x0, self.dim, self._like()), as_count(steps, "steps", least=0)
            course = self._course(u, t0, start, self._flow.dt, steps + 1, f"a path of {steps} steps has {steps + 1}")
            history, course = self._made_up_history(start.reshape(-1, self.dim).to(self.center), course)
            return self._run(self._past(history, course), start, steps, 1, seed, increments, course)[0]

    def suggest_substeps(self, states: Any, dt: float) -> int:
        """Return 1: the model has its own step, within which it resolves the base."""
        self._require_own_stepping(dt)
        return 1

    @torch.no_grad()
    def boundedness(self) -> Boundedness:
        """Return whether the model is provably bounded, with the reason. One that is not may still stay bounded."""
        flow = self._flow
        return with_guard(self.base) if self.guarded else without_guard(flow, self._lags, self.weights)

    def forward(self, *arguments: Any) -> NoReturn:
        """Refuse: the next state depends on the past, so there is no drift."""
        self._refuse_as_sde()

    @property
    def noise_type(self) -> NoReturn:
        """Refuse: this is the first thing that torchsde asks for."""
        self._refuse_as_sde()

    def extra_repr(self) -> str:
        return f"lags={self.lags}, dt={self.dt}"

    def get_extra_state(self) -> Tensor:
        """The plain numbers travel in the `state_dict` as a tensor that no change of dtype rounds."""
        numbers = [self.dt or 0.0, self._parts, self.guarded, *self.lags]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        dt, parts, guarded = state[:3].tolist()
        self.dt, self._parts, self.guarded = dt or None, as_count(int(parts), "substeps"), bool(guarded)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        if (numbers := state.get(f"{prefix}_extra_state")) is not None:
            self._make_room(_checked_lags(numbers[3:].long().tolist()))
        super()._load_from_state_dict(state, prefix, *arguments)

    def _make_room(self, lags: tuple[int, ...]) -> None:
        """Give the tensors the shapes for these lags. Those that have them already stay, for an optimizer's sake."""
        if hasattr(self, "_lags") and lags == self.lags:
            return
        self._lags, like = Lags(self.dim, lags, self.signals), self.raw_noise
        self.weights = nn.Parameter(like.new_zeros(self.dim, self._lags.width))
        length, size = _remembered(self._lags), self.dim + self.inputs
        self.register_buffer("analogues", like.new_zeros(length, KEPT, size))
        self.register_buffer("analogue_slopes", like.new_zeros(length, size, size))

    def _forecast(self, history: Tensor, outlook: Outlook) -> Tensor:
        steps, members, dt, substeps, every, seed, _, course = outlook
        self._require_own_stepping(dt, substeps or 1)
        start = history[-1, ..., None, :].expand(*history.shape[1:-1], members, self.dim)
        course = course and course._replace(dt=self._flow.dt)
        past = self._past(history.reshape(len(history), -1, self.dim).to(self.center), course).repeated(members)
        return self._run(past, start, steps // every, every, seed, None, course and course.repeated(members))[0]

    def _made_up_history(self, states: Tensor, course: Course | None) -> tuple[Tensor, Course | None]:
        """Return a plausible history that ends at states ``(n, r)``, and their course from where it begins."""
        now = NO_DRIVE if course is None else course.drive(1).at(0)
        history = Analogues(self.analogues, self.analogue_slopes).history(with_inputs(states, now), self.history_length)
        return history[..., : self.dim], course and course.preceded(len(history) - 1, history[:-1, :, self.dim :])

    def _past(self, history: Tensor, course: Course | None) -> Past:
        """Return what the next step needs from a history ``(time, n, r)``, with which the course starts."""
        drive = NO_DRIVE if course is None else course.drive(len(history))
        residuals = history[1:] - self._flow(history[:-1], drive.at(slice(-1)))
        corrector = self._corrector()
        hidden = None if corrector is None else corrector.warmed_up(history, residuals, self.signals.over_steps(drive))
        return Past(history, residuals, hidden)

    def _corrector(self) -> Corrector | None:
        if self.network is None:
            return None
        unit = self.raw_noise.tril().norm(dim=1) * self._flow.dt**0.5
        unit = DRIVEN_UNIT * unit if self.inputs else unit
        input_range = self._input_range() if self.inputs else None
        return Corrector(self.network, self.center, self.channel_sizes, unit, self.signals, input_range)

    def _run(
        self,
        past: Past,
        start: Tensor,
        steps: int,
        every: int,
        seed: Seed,
        increments: Any,
        course: Course | None,
        bounds: Bounds | None = None,
    ) -> tuple[Tensor, Past]:
        equation = self._equation(self._recursion, self._compiled, torch.is_grad_enabled())
        schedule = Schedule(steps, every, self._flow.dt, "rk4", course, fused=self.stepper == "torch.compile")
        with full_precision(start.device):
            return simulation.simulate_with_memory(equation, past, start, schedule, seed, increments, bounds)

    def _memory(self) -> Memory:
        guard = Guard(self.whitening, self.cap) if self.guarded else None
        driven = (self.input_center, self.seasonal_noise) if self.signals else ()
        return Memory(self._lags, self.center, self.weights, self.raw_noise.tril(), guard, *driven)

    def _recursion(self) -> Recursion:
        return Recursion(self.base._stepped(self.center.dtype).drift, self._parts, self._memory(), self._corrector())

    def _compiled(self) -> MemoryForm | None:
        base, corrector = self.base._compiled(), self._corrector()
        if base is None or not has_form(self.network):
            return None
        form = None if corrector is None else corrector_form(corrector)
        return MemoryForm(base, self._parts, self._memory(), form)

    @property
    def _flow(self) -> Flow:
        if self.dt is None:
            raise SPOpInfError("The memory has not been fitted. Call fit(x, dt) first.")
        return Flow(self.base, self.dt, self._parts)

    def _require_own_stepping(self, dt: float | None, substeps: int = 1, method: str = "rk4") -> None:
        step = self._flow.dt
        if dt is not None and abs(as_positive(dt, "dt") / step - 1) > SAME_STEP:
            raise SPOpInfError(
                f"dt is {dt:g}, but a memory steps only at the step of its record, {step:.6g}. Use that step and thin "
                "the result, or fit the memory to a record at the step that you want."
            )
        if (substeps, method) != (1, "rk4"):
            raise SPOpInfError("A memory integrates its base as it did in the fit. Leave out substeps and method.")

    def _refuse_as_sde(self) -> NoReturn:
        raise SPOpInfError(
            "A MemoryModel is not an SDE, since its next step depends on the past: it has no drift, and torchsde "
            "cannot integrate it. Use its forecast or simulate, or take its base."
        )

    def _arguments(self) -> dict[str, Any]:
        return {"base": self.base, "lags": self.lags, "network": self.network}


@torch.no_grad()
def adopt(model: MemoryModel, record: Record, flow: Flow, estimate: MemoryEstimate, guard: bool | None) -> None:
    """Make a model hold a memory that was fitted to `record` on its base's `flow`."""
    analogues = Analogues.of(record, _remembered(estimate.lags))
    model._make_room(estimate.lags.steps)
    model.dt, model._parts = flow.dt, flow.parts
    model.guarded = not is_linear(model.base) if guard is None else guard
    model.weights.copy_(estimate.weights)
    model.raw_noise.copy_(noise_factor(estimate.covariance / flow.dt))
    model.center.copy_(estimate.center)
    model.whitening.copy_(estimate.guard.whitening)
    model.cap.copy_(estimate.guard.cap)
    model.channel_sizes.copy_(channel_sizes(record, flow, estimate.center))
    if model.signals:
        model.input_center.copy_(estimate.input_center)
        model.seasonal_noise.copy_(estimate.seasonal_noise)
    if record.input_range is not None and not model.layer.input_range.isfinite().all():  # a base that no fit has set
        model.layer.input_range.copy_(record.input_range)
    model.analogues.copy_(analogues.stretches)
    model.analogue_slopes.copy_(analogues.slopes)


def past_of(model: MemoryModel, history: Tensor, members: int = 1, drive: Drive = NO_DRIVE) -> Past:
    """Return what the next step needs from a history ``(history_length, n, r)``, for `members` copies of each."""
    course = Course.of(model.signals, drive, model._flow.dt, history.shape[1])
    return model._past(history.to(model.center), course).repeated(members)


def advance(
    model: MemoryModel, past: Past, steps: int, seed: Seed, bounds: Bounds | None = None, drive: Drive = NO_DRIVE
) -> tuple[Tensor, Past]:
    """Return the path ``(steps + 1, members, r)`` from a past, and the past to carry on from.

    A member is lost beyond the `bounds`. Default: once the square of a state would overflow. The `drive` starts with
    the oldest state of the past.
    """
    course = Course.of(model.signals, drive, model._flow.dt, past.states.shape[1])
    return model._run(past, past.states[-1], steps, 1, seed, None, course, bounds)


def recursion_of(model: MemoryModel) -> Recursion:
    """Return a fitted model as the torch stepper takes it."""
    model._require_own_stepping(None)
    return model._recursion()


def linear_step(model: MemoryModel) -> tuple[Tensor, Tensor] | None:
    """Return the matrix and the offset of the base's flow, or None unless the whole model is linear and autonomous."""
    if model.guarded or model.signals or model.network is not None or not is_linear(model.base):
        return None
    return affine_step(model._flow, model.weights.device)


def made_up_history(model: MemoryModel, states: Tensor, course: Course | None) -> tuple[Tensor, Course | None]:
    """Return the history that `simulate` gives states ``(n, r)``, and their course from where it begins."""
    return model._made_up_history(states.to(model.center), course)


def _remembered(lags: Lags) -> int:
    """Return the length of the analogues, which have room for a network that is added later."""
    return 1 + max(lags.reach, RESIDUALS)


def _checked_lags(lags: Any) -> tuple[int, ...]:
    if isinstance(lags, Iterable) and not isinstance(lags, str):
        return tuple(sorted({as_count(lag, "A lag, which counts steps,") for lag in lags}))
    return tuple(range(1, as_count(lags, "lags", least=0) + 1))
