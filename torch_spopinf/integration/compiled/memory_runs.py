"""A compiled run of a model with memory, with or without a gradient."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.integration import adjoint
from torch_spopinf.integration.adjoint import Rerun
from torch_spopinf.integration.compiled import memory
from torch_spopinf.integration.compiled.tiles import Tiling, network_dtype
from torch_spopinf.integration.forms import Bounds, MemoryForm
from torch_spopinf.integration.memory import Driven, Past, Recursion, next_residual
from torch_spopinf.integration.stepper import Schedule
from torch_spopinf.structure.memory import Memory


class MemoryRun:
    """One run under blocks of draws, which `scale` turns into Wiener increments.

    Attributes:
        left: After the run, the past to carry on from. No gradient passes through it.
    """

    left: Past

    def __init__(self, form: MemoryForm, past: Past, schedule: Schedule, scale: float, bounds: Bounds) -> None:
        self.form, self.past, self.schedule, self.scale, self.bounds = form, past, schedule, scale, bounds
        self.depth, members, self.dim = past.states.shape
        self.tiling, self.steps = Tiling(members), schedule.steps * schedule.substeps
        self.hidden, seen = (form.corrector.hidden, form.corrector.signals) if form.corrector else (0, 0)
        self.driven = 0 if schedule.course is None else self.dim + seen  # what the signals add to a row

    def path(self, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)``, and each member's number of finite snapshots."""
        return self._forward(self._model(backwards=False), blocks, self._rings(0), np.zeros((0, 0, 0, 0)))

    def differentiable_path(self, draws: Tensor, recursion: Recursion, rerun: Rerun) -> tuple[Tensor, Tensor]:
        """The same for all the draws at once. `recursion` is the same model in torch."""
        tiling, model, rings = self.tiling, self._model(backwards=True), self._rings(self.steps)
        present, every, count = self.depth - 1, self.schedule.substeps, self.dim * tiling.lanes
        tape = np.zeros((tiling.tiles, self.steps, memory.STAGES * self.form.parts, model.flow.size * tiling.lanes))
        path, lifetimes = self._forward(model, [draws], rings, tape)
        tape = tiling.cleared(tape, (lifetimes - 1) * every)
        rings = tiling.cleared(rings, (present + (lifetimes - 1) * every) * (lifetimes > 1))
        split, base, hidden = self._split, self.form.base, self.past.hidden is not None
        driven = self._driven(recursion.memory, 0, self.steps)

        def pull_back(gradient: Tensor) -> list[Any]:
            gradients, signals = np.zeros_like(rings), np.empty((*tape.shape[:2], model.parts, tape.shape[3] - count))
            gradients[:, present::every, :count] = tiling.tiled(gradient)
            summed = tiling.run_back(memory.advance_back, model, (rings, tape, gradients, signals), tape.shape[1])
            states, residuals, hiddens = split(gradients)
            past = [states[: present + 1], residuals[:present], *[hiddens[present]] * hidden]
            flow = [*summed.flow.gradients(base), *([tiling.untiled(signals)] if signals.size else [])]
            return [*past, *flow, residuals[present:-1], hiddens[present + 1 :]]

        past = [part for part in self.past if part is not None]
        flow = [*base.drift_tensors, *([] if driven is None else [driven.in_flow])]
        used = [*past, *flow, *self._residuals(recursion, rings, draws, driven)]
        return adjoint.attach(path, lifetimes, used, pull_back, rerun), lifetimes

    def _residuals(
        self, recursion: Recursion, rings: np.ndarray, draws: Tensor, driven: Driven | None
    ) -> tuple[Tensor, Tensor]:
        """Return every step's residual and next hidden state, from the rows before it."""
        states, residuals, hiddens = (part.to(self.past.states.dtype).contiguous() for part in self._split(rings))

        def windows(rows: Tensor, length: int) -> list[Tensor]:
            return [rows[first : first + self.steps].flatten(0, 1) for first in range(length)]

        held = None if driven is None else Driven(*(part.flatten(0, 1) for part in driven))
        before = hiddens[self.depth - 1 : -1].flatten(0, 1) if self.hidden else None
        kicks = (draws.to(states.dtype) * self.scale).flatten(0, 1) @ recursion.memory.noise.T
        residual, after = next_residual(
            recursion, windows(states, self.depth), windows(residuals, self.depth - 1), before, kicks, held
        )
        return residual.view(draws.shape), hiddens[self.depth :] if after is None else after.view(*draws.shape[:2], -1)

    def _driven(self, weights: Memory, done: int, steps: int) -> Driven | None:
        course = self.schedule.course
        return None if course is None else Driven.of(weights, course, self.form.parts, self.depth - 1 + done, steps)

    def _with_signals(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Yield blocks of noise with all that the signals do in their steps, as the kernel reads them."""
        done = 0
        for block in blocks:
            with torch.no_grad():  # the kernel's threads may draw these, and they do not share the caller's mode
                driven = self._driven(self.form.memory, done, len(block))
                assert driven is not None
                seen = [self.form.corrector.seen(driven.signals)] if self.form.corrector else []
                parts = [block, driven.gain, driven.term, *seen, driven.in_flow.transpose(1, 2).flatten(2)]
                joined = torch.cat([part.double() for part in parts], dim=-1)
            done += len(block)
            yield joined

    def _model(self, backwards: bool) -> memory.Recursion:
        form = self.form
        form = form._replace(memory=form.memory._replace(noise=form.memory.noise.detach() * self.scale))
        dtype = network_dtype(form.base.closure, form.corrector)
        return memory.Recursion.of(form, self.schedule.step, self.tiling.lanes, dtype, backwards)

    def _rings(self, room: int) -> np.ndarray:
        """Return the past as the kernel holds it, with `room` for further rows."""
        states, residuals, hidden = self.past.detached()
        rows = states.new_zeros(self.depth + room, self.tiling.members, 3 * self.dim + self.hidden + self.driven)
        rows[: self.depth, :, : self.dim], rows[: self.depth - 1, :, self.dim : 2 * self.dim] = states, residuals
        if hidden is not None:
            rows[self.depth - 1, :, 3 * self.dim : 3 * self.dim + self.hidden] = hidden
        return self.tiling.tiled(rows)

    def _split(self, rings: np.ndarray) -> tuple[Tensor, ...]:
        """Return the states, residuals and hidden states in rings, each ``(rows, members, n)``."""
        states, residuals, _, hiddens, _ = self.tiling.untiled(rings).split(
            [self.dim] * 3 + [self.hidden, self.driven], -1
        )
        return states, residuals, hiddens

    def _forward(
        self, model: memory.Recursion, blocks: Iterable[Tensor], rings: np.ndarray, tape: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        blocks = blocks if self.schedule.course is None else self._with_signals(blocks)
        arguments, start = (rings, self.depth - 1, tape), self.past.states[-1]
        outcome = self.tiling.run(memory.advance, model, arguments, start, self.schedule, blocks, self.bounds)
        last = rings[:, (self.steps + np.arange(self.depth)) % rings.shape[1]]
        states, residuals, hiddens = (part.to(start.dtype) for part in self._split(last))
        self.left = Past(states, residuals[:-1], hiddens[-1] if self.hidden else None)
        return outcome
