"""What every model shares: forecasting from a history, and being saved."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torch_spopinf._devices import moved
from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_choice
from torch_spopinf._tracing import is_mapped, is_transformed, wants_gradient
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.labels import require_order
from torch_spopinf.data.pod import POD
from torch_spopinf.data.record import Record
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.integration.adjoint import Parameters
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.course import Course
from torch_spopinf.integration.simulation import Equation
from torch_spopinf.nn import modelfile
from torch_spopinf.nn.calling import check_rows_are_independent, evaluating
from torch_spopinf.nn.driving import course_of, extent_of, warn_beyond
from torch_spopinf.nn.portable import Portable
from torch_spopinf.structure.signals import NO_SIGNALS, Signals

STEPPERS = ("auto", "torch", "torch.compile")


class Outlook(NamedTuple):
    """The checked arguments of a forecast, besides its history."""

    steps: int
    members: int
    dt: float
    substeps: int | None
    every: int
    seed: Seed
    differentiable: bool
    course: Course | None = None  # from the first snapshot of the history that the model needs


class Model(Portable):
    """A stochastic model of ``dim`` states, driven by its `signals`.

    Attributes:
        stepper: ``"auto"`` runs a model of built-in parts in a compiled kernel if it is on the CPU, and any other in a
            torch loop. ``"torch"`` always takes that loop, and ``"torch.compile"`` compiles its steps in blocks.
    """

    dim: int
    dt: float | None
    names: list[str] | None
    basis: POD | None
    initial_state: Tensor | None
    notes: str
    stepper = "auto"
    signals: Signals = NO_SIGNALS
    input_names: list[str] | None = None

    @property
    def inputs(self) -> int:
        """The number of inputs, ``m``."""
        return self.signals.inputs

    @property
    def period(self) -> float | None:
        """That of the season, if the model has one."""
        return self.signals.period

    @property
    def history_length(self) -> int:
        """The number of snapshots that a forecast starts from."""
        return 1

    def forecast(
        self,
        history: Any,
        steps: int,
        members: int = 16,
        *,
        dt: float | None = None,
        u: Any = None,
        t0: Any = 0.0,
        seed: Seed = None,
        substeps: int | None = None,
        every: int = 1,
        differentiable: bool = False,
    ) -> Tensor:
        """Return an ensemble ``(steps + 1, *batch, members, r)`` that starts at ``history[-1]``.

        Args:
            history: The past, ``(time, *batch, r)``. Only its last `history_length` snapshots matter.
            dt: The step. Default: that of the record that the model was fitted to.
            u: The inputs from the first row of `history` on, ``(len(history) + steps, *batch, m)``. Without the batch's
                axes all share them, and ``(m,)`` is constant.
            t0: The time of that first row, for the season: a number or a date, or one a history, ``(*batch)``.
            substeps: As in `simulate`, with `seed` and `differentiable`. Default: enough to resolve the model.
            every: Keep only every so many steps, which must divide `steps`.
        """
        if dt is None and self.dt is None:
            raise SPOpInfError("The model was not fitted to a record, so it has no step of its own. Pass dt=...")
        steps, members, every = as_count(steps, "steps", 0), as_count(members, "members"), as_count(every, "every")
        if steps % every:
            raise SPOpInfError(f"every is {every}, which does not divide the {steps} steps. Choose one that does.")
        dt = as_positive(self.dt if dt is None else dt, "dt")
        with self._running(differentiable, history=history, u=u) as recording:
            past, length = self._checked_history(history), len(history)
            span = f"a history of {length} snapshots and {steps} steps take {length + steps}"
            course = self._course(u, t0, past[-1], dt, length + steps, span, unused=length - len(past))
            return self._forecast(past, Outlook(steps, members, dt, substeps, every, seed, recording, course))

    def suggest_substeps(self, states: Any, dt: float) -> int:
        """Return the `substeps` that resolve steps of `dt` among states like these, ``(..., r)``."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the model to one safetensors file, which `load` reads."""
        modelfile.write(self, path)

    def _forecast(self, history: Tensor, outlook: Outlook) -> Tensor:
        raise NotImplementedError

    def _course(
        self, u: Any, t0: Any, start: Tensor, dt: float, rows: int, span: str, unused: int = 0
    ) -> Course | None:
        """Return `course_of` the arguments, and warn if its inputs leave those of the fit."""
        require_order(self.input_names, getattr(u, "columns", None), "inputs")
        course = course_of(self.signals, u, t0, start, dt, rows, span, unused)
        if course is not None and course.inputs is not None:
            self._warn_beyond(extent_of(course.inputs))
        return course

    def _record(self, x: Any, dt: Any, t: Any, u: Any, t0: Any, missing: str, sharded: bool = False) -> Record:
        """Return data for this model, given as to `fit`."""
        return as_record(x, dt, t, missing=missing, dim=self.dim, sharded=sharded, u=u, t0=t0, signals=self.signals)

    def _warn_beyond(self, extent: Tensor) -> None:
        warn_beyond(self._input_range(), extent, self.signals.labels(self.input_names))

    def _input_range(self) -> Tensor:
        """Return that ``(2, m)`` of the inputs that the model was fitted to; all numbers, if it was not."""
        return cast(Tensor, getattr(self, "layer", self).input_range)

    def _running(self, differentiable: bool, **inputs: Any) -> AbstractContextManager[bool]:
        """Return the context of a run from `inputs`: evaluation mode. It yields whether it records gradients.

        A `torch.func` transform switches them on. A tensor that merely requires one does not, since its path would no
        longer convert to NumPy and would take far longer.
        """
        recording = bool(differentiable) or any(map(is_transformed, inputs.values()))
        recording &= not torch.is_inference_mode_enabled()
        for name, value in inputs.items():
            if not recording and torch.is_grad_enabled() and wants_gradient(value):
                warn(
                    f"{name} requires a gradient, but this run records none, so none will reach it. "
                    f"Pass differentiable=True, or {name}.detach() if you want none."
                )
        return _run_modes(self, recording)

    def _equation(self, in_torch: Callable[[], Any], form: Callable[[], Any], recording: bool) -> Equation:
        """Return the model for its `stepper`, given how to get it in torch and in the kernels' form."""
        check_choice(self.stepper, "The model's stepper", STEPPERS)
        if self.stepper != "auto" or (recording and torch.compiler.is_compiling()):
            return Equation(in_torch)
        return Equation(in_torch, form(), _trainable(self) if recording else None)

    def _own_parts(self) -> list[Any]:
        """Return the parts that map states to states, and may be a user's own."""
        return []

    def _check_parts(self, states: Tensor) -> None:
        """Warn if a user's module would couple the members of an ensemble ``(..., r)``."""
        for part in self._own_parts():
            if isinstance(part, torch.nn.Module) and not is_transformed(states):
                check_rows_are_independent(part, states.reshape(-1, self.dim), self.signals)

    def _like(self) -> Tensor:
        """Return a tensor with the model's device and dtype."""
        return next(self.parameters())

    def _check_labels(self, states: Any) -> None:
        """Raise if `states` is a data frame, or a row of one, whose labels are out of order."""
        require_order(self.names, getattr(states, "columns", getattr(states, "keys", lambda: None)()))

    def _checked_history(self, history: Any) -> Tensor:
        """Return the end of a history that the model needs, on its device."""
        self._check_labels(history)
        past, needed, like = as_tensor(history, "history"), self.history_length, self._like()
        if is_mapped(past):
            raise SPOpInfError("forecast takes a batch as it is, (time, *batch, r). Pass that in place of using vmap.")
        past = past[:, None] if past.ndim == 1 and self.dim == 1 else past
        if past.ndim < 2 or past.shape[-1] != self.dim or 0 in past.shape[1:]:
            raise DataError(
                f"history has shape {tuple(past.shape)}, but the model has dim={self.dim}. Give (time, r) or "
                "(time, *batch, r); for one state, pass state[None]."
            )
        if len(past) < needed:
            raise DataError(
                f"history is too short: it has {len(past)} snapshots, and the model needs {needed}. Pass more of the "
                "past, or use simulate to start from a state alone."
            )
        for time, *place in (~past[-needed:].isfinite()).nonzero()[:1].tolist():
            raise DataError(
                f"history{[len(past) - needed + time, *place]} is not finite. A forecast needs the last {needed} "
                "snapshots complete, so fill it in or end the history earlier."
            )
        return moved(past[-needed:], like.device) if past.is_floating_point() else past[-needed:].to(like)


class _Holder(torch.nn.Module):
    """Lets `functional_call` replace a model's parameters for the length of any call."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, call: Callable[[], Tensor]) -> Tensor:
        with evaluating(self.model):
            return call()


def _trainable(model: Model) -> Parameters:
    named = {f"model.{name}": tensor for name, tensor in model.named_parameters() if tensor.requires_grad}

    def replaced(tensors: Sequence[Tensor], call: Callable[[], Tensor]) -> Tensor:
        return torch.func.functional_call(_Holder(model), dict(zip(named, tensors, strict=True)), (call,))

    return Parameters(list(named.values()), replaced)


@contextmanager
def _run_modes(model: Model, recording: bool) -> Iterator[bool]:
    with evaluating(model), torch.set_grad_enabled(recording):
        yield recording


def record_for(model: Model, x: Any, dt: Any, t: Any, u: Any, t0: Any, missing: str, sharded: bool = False) -> Record:
    """Return data, given as to `fit`, for a model that already has its states and inputs in some order."""
    record = model._record(x, dt, t, u, t0, missing, sharded)
    require_order(model.names, record.names)
    require_order(model.input_names, record.input_names, "inputs")
    return record


def warn_of_new_inputs(model: Model, record: Record) -> None:
    """Warn if a record's inputs leave the range that the model was fitted to."""
    if record.input_range is not None:
        model._warn_beyond(record.input_range)


def of_layer(name: str) -> Any:
    """Return a property through which a model shares an attribute with the layer that it holds."""
    return property(lambda self: getattr(self.layer, name), lambda self, value: setattr(self.layer, name, value))
