"""One step of a model as a function of plain float64 tensors, taken by the torch steppers themselves."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.integration import memory as memory_stepper
from torch_spopinf.integration import stepper
from torch_spopinf.integration.course import Course
from torch_spopinf.integration.memory import Past
from torch_spopinf.integration.stepper import Dynamics, Schedule
from torch_spopinf.nn.corrector import Corrector
from torch_spopinf.nn.hybrid import dynamics_of
from torch_spopinf.nn.layer import layer_of
from torch_spopinf.nn.memory import MemoryModel, made_up_history, recursion_of
from torch_spopinf.nn.model import Model
from torch_spopinf.nn.sde import SDEModule
from torch_spopinf.structure.signals import Drive

Tensors = dict[str, Tensor]


class Function(NamedTuple):
    """What becomes one ONNX file."""

    call: Callable[..., Tensors]
    example: Callable[[int], Tensors]  # typical arguments for so many members


class Step:
    """``next_state`` from ``state``, ``increments`` and, where the model has them, ``u`` and ``t``."""

    def __init__(self, model: Model, schedule: Schedule) -> None:
        self.model, self.schedule, self.dt = model, schedule, schedule.step * schedule.substeps

    def functions(self) -> dict[str, Function]:
        """Return the step, under the empty name, and whatever else a run needs."""
        return {"": Function(self.advance, self.example)}

    def advance(self, state: Tensor, increments: Tensor, u: Tensor | None = None, t: Tensor | None = None) -> Tensors:
        assert isinstance(self.model, SDEModule)
        schedule = self.schedule._replace(course=self.course(None if u is None else u[None], t, len(state)))
        return {"next_state": stepper.run(dynamics_of(self.model, state.dtype), state, schedule, [increments])[-1]}

    def example(self, members: int) -> Tensors:
        """Return a step's arguments near the end of the record, within the inputs of the fit."""
        model, generator = self.model, torch.Generator().manual_seed(0)

        def draws(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        start = torch.zeros(model.dim) if model.initial_state is None else model.initial_state
        spread = layer_of(model).sigma.detach() * self.dt**0.5 + 0.01 * start.abs()
        arguments = {
            "state": start + spread.where(spread > 0, 0.1) * draws(members, model.dim),
            "increments": self.schedule.step**0.5 * draws(self.schedule.substeps, members, model.dim),
        }
        if model.inputs:
            low, high = layer_of(model).input_range.nan_to_num(posinf=1, neginf=-1)
            arguments["u"] = low + (high - low) * draws(members, model.inputs).sigmoid()
        if model.period is not None:
            arguments["t"] = model.period * draws(members)
        return arguments

    def course(self, inputs: Tensor | None, start: Tensor | None, members: int) -> Course | None:
        return Course.of(self.model.signals, Drive(inputs, None if start is None else start[None]), self.dt, members)


class MemoryStep(Step):
    """A step that also turns ``memory`` into ``next_memory``.

    A member's memory is one row: its earlier states, the base's errors and the inputs at those, and a network's state.
    """

    model: MemoryModel

    def __init__(self, model: MemoryModel) -> None:
        assert model.dt is not None
        super().__init__(model, Schedule(1, 1, model.dt, "rk4"))
        self.recursion, self.back = recursion_of(model), model.history_length - 1
        self.hidden_shape: tuple[int, ...] | None = None

    def functions(self) -> dict[str, Function]:
        if not self.back:
            return super().functions()
        starts = {
            "from_history": Function(self.from_history, self.example_history),
            "from_state": Function(self.from_state, self.example_state),
        }
        return super().functions() | starts

    def advance(
        self,
        state: Tensor,
        increments: Tensor,
        u: Tensor | None = None,
        t: Tensor | None = None,
        memory: Tensor | None = None,
    ) -> Tensors:
        dtype = self.model.center.dtype
        past, inputs = self.unpacked(state.new_zeros(len(state), 0) if memory is None else memory, state, u)
        schedule = self.schedule._replace(course=self.course(inputs, self.oldest(t), len(state)))
        path, past = memory_stepper.run(self.recursion, past, schedule, [increments.to(dtype)])
        carried = {"next_memory": _packed(past, None if inputs is None else inputs[1:])} if self.back else {}
        return {"next_state": path[-1].double()} | carried

    def from_history(self, history: Tensor, u: Tensor | None = None, t: Tensor | None = None) -> Tensors:
        """Return the memory with which `forecast` starts. `u` is beside the history, and `t` is its last time."""
        history, members = history.to(self.model.center.dtype), history.shape[1]
        course = self.course(u, self.oldest(t), members)
        drive = Drive() if course is None else course.drive(len(history))
        residuals = history[1:] - self.flow(history[:-1], drive.at(slice(-1)))
        corrector, hidden = self.recursion.corrector, None
        if isinstance(corrector, Corrector):
            hidden = corrector.warmed_up(history, residuals, self.model.signals.over_steps(drive))
            hidden = self.blank_hidden(corrector, history, residuals, drive) if hidden is None else hidden
        self.hidden_shape = None if hidden is None else tuple(hidden.shape[1:])
        return {"memory": _packed(Past(history, residuals, hidden), None if u is None else u[:-1])}

    def from_state(self, state: Tensor, u: Tensor | None = None, t: Tensor | None = None) -> Tensors:
        """Return the memory with which `simulate` starts: that of a similar state in the record."""
        course = self.course(None if u is None else u[None], t, len(state))
        history, course = made_up_history(self.model, state, course)
        return self.from_history(history, None if course is None or u is None else course.inputs, t)

    def example(self, members: int) -> Tensors:
        return super().example(members) | (self.from_state(**self.example_state(members)) if self.back else {})

    def example_state(self, members: int) -> Tensors:
        return {name: value for name, value in super().example(members).items() if name != "increments"}

    def example_history(self, members: int) -> Tensors:
        given = self.example_state(members)
        history = made_up_history(self.model, given["state"], self.course_at(given))[0].double()
        inputs = {"u": given["u"].expand(len(history), -1, -1)} if "u" in given else {}
        return {"history": history} | inputs | ({"t": given["t"]} if "t" in given else {})

    def course_at(self, given: Tensors) -> Course | None:
        return self.course(given["u"][None] if "u" in given else None, given.get("t"), len(given["state"]))

    def oldest(self, t: Tensor | None) -> Tensor | None:
        return None if t is None else t - self.back * self.dt

    def flow(self, states: Tensor, drive: Drive) -> Tensor:
        """Return the base's noise-free step from states ``(time, members, r)``."""
        rows, parts = states.flatten(0, 1), self.recursion.parts
        course = Course.of(self.model.signals, drive.map(lambda part: part.flatten(0, 1)[None]), self.dt, len(rows))
        still = Dynamics(self.recursion.drift, lambda states, increments, *signals: increments, additive=True)
        schedule = Schedule(1, parts, self.dt / parts, "rk4", course)
        return stepper.run(still, rows, schedule, [rows.new_zeros(parts, 1, 1)])[-1].view(states.shape)

    def blank_hidden(self, corrector: Corrector, history: Tensor, residuals: Tensor, drive: Drive) -> Tensor | None:
        """Return zeros for a network that keeps a state but has read nothing yet, as torch's recurrent cells assume."""
        signals = self.model.signals.at(drive.at(-1))
        hidden = corrector(history.unbind(), residuals.unbind(), None, signals)[-1]
        return None if hidden is None else torch.zeros_like(hidden)

    def unpacked(self, memory: Tensor, state: Tensor, u: Tensor | None) -> tuple[Past, Tensor | None]:
        """Undo `_packed`, and append the present state and inputs."""
        widths, dtype = (self.model.dim, self.model.dim, self.model.inputs), self.model.center.dtype
        sizes = [self.back * width for width in widths]
        *series, hidden = memory.split([*sizes, memory.shape[1] - sum(sizes)], dim=1)
        states, residuals, inputs = (
            part.reshape(len(state), self.back, width).transpose(0, 1)
            for part, width in zip(series, widths, strict=True)
        )
        held = None if self.hidden_shape is None else hidden.unflatten(1, self.hidden_shape)
        past = Past(torch.cat([states, state[None]]).to(dtype), residuals.to(dtype), held)
        return past, None if u is None else torch.cat([inputs, u[None]])


def _packed(past: Past, inputs: Tensor | None) -> Tensor:
    """Return the memory ``(members, size)`` of a past, without its present, and of the inputs beside that."""
    series = [part.transpose(0, 1) for part in (past.states[:-1], past.residuals, inputs) if part is not None]
    parts = series if past.hidden is None else [*series, past.hidden]
    return torch.cat([part.flatten(1).double() for part in parts], dim=1)
