"""One step of any model as a function of plain float64 tensors, taken by the torch loop itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.integration import stepper
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model, input_range_of
from torch_spopinf.nn.models.protocol import start_from
from torch_spopinf.nn.models.sde import drift_under
from torch_spopinf.structure.lattice import at_every_site
from torch_spopinf.structure.signals import Drive

Tensors = dict[str, Tensor]


class Function(NamedTuple):
    """What becomes one ONNX file."""

    call: Callable[..., Tensors]
    example: Callable[[int], Tensors]  # typical arguments for so many members


class ExportedStep:
    """``next_state`` from ``state``, ``increments`` and, where the model has them, ``u``, ``t`` and ``memory``.

    A member's memory is all of its `State` but the snapshot, laid out in one row. The step gives ``next_memory`` too.
    """

    def __init__(self, model: Model, schedule: Schedule) -> None:
        self.model, self.schedule, self.dt = model, schedule, schedule.step * schedule.substeps
        given = self._draws(1)
        drive = _drive(given.get("u"), given.get("t"))
        # After a step, since a network may have no state of its own before its first.
        self.template = self._stepped(model.make_state_at(given["state"], drive, self.dt), given["increments"], drive)
        self.sizes = [0 if part is None else part.numel() for part in self.template[1:]]

    def functions(self) -> dict[str, Function]:
        """Return the step, under the empty name, and whatever else a run needs."""
        starts = {
            "from_history": Function(self.from_history, self.example_history),
            "from_state": Function(self.from_state, self.example_state),
        }
        return {"": Function(self.advance, self.example)} | (starts if sum(self.sizes) else {})

    def advance(
        self,
        state: Tensor,
        increments: Tensor,
        u: Tensor | None = None,
        t: Tensor | None = None,
        memory: Tensor | None = None,
    ) -> Tensors:
        columns = (state[:, :0] if memory is None else memory).split(self.sizes or [0], dim=1)
        unpacked = tuple(
            None if like is None else part.reshape(len(state), *like.shape[1:]).to(like.dtype)
            for part, like in zip((state, *columns), self.template, strict=False)
        )
        reached = self._stepped(unpacked, increments, _drive(u, t))
        return {"next_state": reached[0].double()} | ({} if memory is None else {"next_memory": self._packed(reached)})

    def from_history(self, history: Tensor, u: Tensor | None = None, t: Tensor | None = None) -> Tensors:
        """Return the memory with which `forecast` starts. `u` is beside the history, and `t` is its last time."""
        drive = Drive(u, None if t is None else t[None] - (len(history) - 1) * self.dt)
        return {"memory": self._packed(start_from(self.model, history, drive, self.dt)[0])}

    def from_state(self, state: Tensor, u: Tensor | None = None, t: Tensor | None = None) -> Tensors:
        """Return the memory with which `simulate` starts."""
        return {"memory": self._packed(self.model.make_state_at(state, _drive(u, t), self.dt))}

    def example(self, members: int) -> Tensors:
        return self._draws(members) | (self.from_state(**self.example_state(members)) if sum(self.sizes) else {})

    def example_state(self, members: int) -> Tensors:
        return {name: value for name, value in self._draws(members).items() if name != "increments"}

    def example_history(self, members: int) -> Tensors:
        given = self.example_state(members)
        history, _ = self.model.make_history(given["state"], _drive(given.get("u"), given.get("t")))
        inputs = {"u": given["u"].expand(len(history), -1, -1)} if "u" in given else {}
        return {"history": history.double()} | inputs | ({"t": given["t"]} if "t" in given else {})

    def _stepped(self, state: State, increments: Tensor, drive: Drive) -> State:
        dtype = state[0].dtype
        schedule = self.schedule._replace(drive=drive)
        return stepper.run(self.model.make_stepper(schedule, dtype), state, [increments.to(dtype)])[1]

    def _packed(self, state: State) -> Tensor:
        """A network that has read nothing yet gets zeros, as torch's recurrent cells assume."""
        parts = (
            state[0].new_zeros(len(state[0]), size) if part is None else part.flatten(1)
            for part, size in zip(state[1:], self.sizes, strict=True)
            if size
        )
        return torch.cat([part.double() for part in parts], dim=1)

    def _draws(self, members: int) -> Tensors:
        """Return a step's arguments near the end of the record, within the inputs of the fit."""
        model, layer, generator = self.model, find_layer(self.model), torch.Generator().manual_seed(0)

        def draws(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        start = torch.zeros(model.dim) if model.initial_state is None else model.initial_state
        spread = 0.01 * start.abs() + (
            0 if layer is None else at_every_site(layer.sigma.detach(), model.dim) * self.dt**0.5
        )
        arguments = {
            "state": start + spread.where(spread > 0, 0.1) * draws(members, model.dim),
            "increments": self.schedule.step**0.5 * draws(self.schedule.substeps, members, model.dim),
        }
        if model.inputs:
            low, high = input_range_of(model).nan_to_num(posinf=1, neginf=-1)
            arguments["u"] = low + (high - low) * draws(members, model.inputs).sigmoid()
        if model.period is not None:
            arguments["t"] = model.period * draws(members)
        return arguments


class Tendency(ExportedStep):
    """The drift alone: ``tendency`` from ``state`` and, where the model has them, ``u`` and ``t``."""

    def functions(self) -> dict[str, Function]:
        return {"": Function(self.tendency, self.example_state)}

    def tendency(self, state: Tensor, u: Tensor | None = None, t: Tensor | None = None) -> Tensors:
        model: Any = self.model
        return {"tendency": drift_under(model, state, model.signals.at(Drive(u, t))).double()}


def _drive(u: Tensor | None, t: Tensor | None) -> Drive:
    return Drive(u, t).map(lambda part: part[None])
