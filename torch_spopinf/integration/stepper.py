"""One way to step, and the torch loop around it: any model, any device, and no host synchronisation within a run."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import moved
from torch_spopinf._limits import require_room_for_members
from torch_spopinf._progress import progress
from torch_spopinf.integration import fusing
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.structure.signals import each_step

BLOCK = 4  # substeps in one compiled graph: more would save little, and take longer to compile
PAST_COPIES = 5  # of the members' past that a run holds at once, as a kernel lays it out in tiles and takes it back

State = tuple[Any, ...]
"""All that the next step depends on: the snapshot ``(members, r)``, and then any tensors ``(members, ...)`` or None."""


class Stepper:
    """Takes a model through the substeps of a run. A new kind of model defines only `step`.

    Args:
        schedule: The steps of the run, as `Model.make_stepper` receives them.
    """

    drift_calls = 1  # in one substep, by which the memory that a gradient takes is estimated
    seen: int | None = None  # and the values on which one state's drift depends, unless those are all the states

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule

    def prepare(self, increments: Tensor, first: int) -> Sequence[Tensor | None]:
        """Work out the further arguments of `step` for a block of substeps at once.

        Args:
            increments: The Wiener increments of the block, ``(n, members, r)``.
            first: The number of the block's first substep.

        Returns:
            Tensors with one row for each substep. By default they are the increments, and the inputs with the waves of
            the season, ``(n, members, k)``. A model with neither gets None for those.
        """
        signals = self.schedule.signals_over(first, len(increments), increments.shape[1])
        return increments, None if signals is None else moved(signals, increments.device)

    def step(self, state: State, *prepared: Any) -> State:
        """Take one substep.

        Args:
            state: A tuple whose first entry is the snapshot ``(members, r)``.
            *prepared: This substep's row of each result of `prepare`.

        Returns:
            The next state, as a tuple of the same form.
        """
        raise NotImplementedError


def repeated(state: State, copies: int) -> State:
    """Return the state with each member `copies` times in a row."""
    snapshot, *past = (0 if part is None else part.numel() * part.dtype.itemsize for part in state)
    require_room_for_members(copies * (snapshot + PAST_COPIES * sum(past)), state[0].device)
    return tuple(None if part is None else part.repeat_interleave(copies, 0) for part in state)


def detached(state: State) -> State:
    return tuple(None if part is None else part.detach() for part in state)


def where(kept: Tensor, state: State, other: State) -> State:
    """Return `state` for the members in the mask `kept`, and `other` for the rest. What that lacks is zero."""
    fills = (*other, *[None] * (len(state) - len(other)))
    return tuple(
        None if part is None else part.where(kept.view(-1, *[1] * (part.ndim - 1)), 0 if fill is None else fill)
        for part, fill in zip(state, fills, strict=True)
    )


def run(
    stepper: Stepper,
    state: State,
    increments: Iterable[Tensor],
    alive: Tensor | None = None,
    rest: Tensor | None = None,
    fused: bool = False,
) -> tuple[Tensor, State]:
    """Return the path ``(steps + 1, members, r)`` under blocks of Wiener increments, and the last state.

    Args:
        stepper: The model's step, with the schedule of the run.
        state: The state to start from.
        increments: Blocks ``(n, members, r)``, with one row for each substep.
        alive: A mask ``(steps + 1, members)``. A member is held still in the steps whose end it does not reach.
        rest: The snapshot at which such a member is held.
        fused: Whether to take whole blocks through `torch.compile`.
    """
    schedule = stepper.schedule
    path = [state[0]]
    done = 0  # substeps
    with progress("Simulating", schedule.steps * schedule.substeps, "step") as bar:
        for block in increments:
            prepared = stepper.prepare(block, done)
            for first in range(0, len(block), BLOCK):
                count = min(BLOCK, len(block) - first)
                arguments = [None if part is None else part[first : first + count] for part in prepared]
                masks = None if alive is None else alive[schedule.step_of(done, count, alive.device) + 1]
                # A shorter or a masked block would need a graph of its own, which is not worth compiling.
                take = fusing.fused(_take) if fused and count == BLOCK and masks is None else _take
                reached, state = take(stepper, state, count, arguments, masks, rest)
                first_end_of_a_step = (-done - 1) % schedule.substeps
                path += reached[first_end_of_a_step :: schedule.substeps]
                done += count
                bar.update(count)
    return torch.stack(path), state


def _take(
    stepper: Stepper, state: State, count: int, prepared: list[Tensor | None], masks: Tensor | None, rest: Tensor | None
) -> tuple[list[Tensor], State]:
    """Return the snapshot after each of `count` substeps, and the last state."""
    reached = []
    for n, arguments in enumerate(zip(*[each_step(part, count) for part in prepared], strict=True)):
        state = stepper.step(state if masks is None else where(masks[n], state, (rest,)), *arguments)
        reached.append(state[0])
    return reached, state
