"""A compiled run of a model with memory, with or without a gradient."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.integration import adjoint
from torch_spopinf.integration.adjoint import Rerun
from torch_spopinf.integration.compiled import memory
from torch_spopinf.integration.compiled.tiles import Tiling, network_dtype
from torch_spopinf.integration.forms import Bounds, MemoryForm
from torch_spopinf.integration.memory import Past, Recursion, next_residual
from torch_spopinf.integration.stepper import Schedule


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
        self.hidden = form.corrector.hidden if form.corrector else 0

    def path(self, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)``, and each member's number of finite snapshots."""
        return self._forward(self._model(backwards=False), blocks, self._rings(0), np.zeros((0, 0, 0, 0)))

    def differentiable_path(self, draws: Tensor, recursion: Recursion, rerun: Rerun) -> tuple[Tensor, Tensor]:
        """The same for all the draws at once. `recursion` is the same model in torch."""
        tiling, model, rings = self.tiling, self._model(backwards=True), self._rings(self.steps)
        present, every, count = self.depth - 1, self.schedule.substeps, self.dim * tiling.lanes
        tape = np.zeros((tiling.tiles, self.steps, memory.STAGES * self.form.parts, count))
        path, lifetimes = self._forward(model, [draws], rings, tape)
        alive = torch.arange(len(path), device="cpu")[:, None] < lifetimes
        stepped = alive[1:].repeat_interleave(every, 0)
        tape = tiling.cleared(tape, stepped)
        rings = tiling.cleared(rings, pad(pad(stepped, (0, 0, present, 0), value=True), (0, 0, 0, 1)))
        split, steps, hidden = self._split, self.steps, self.past.hidden is not None

        def pull_back(gradient: Tensor) -> list[Tensor]:
            gradients, slopes = np.zeros_like(rings), np.empty_like(tape)
            gradients[:, present::every, :count] = tiling.tiled(gradient)
            tiling.run_back(memory.advance_back, model, (rings, tape, gradients, slopes), steps)
            states, residuals, _, hiddens = split(gradients)
            past = [states[: present + 1], residuals[:present], *[hiddens[present]] * hidden]
            return [*past, tiling.untiled(slopes), residuals[present:-1], hiddens[present + 1 :]]

        summands = [part for part in self.past if part is not None]
        summands += [self._slopes(recursion, tape), *self._residuals(recursion, rings, draws)]
        return adjoint.attach(path, alive, summands, pull_back, rerun), lifetimes

    def _slopes(self, recursion: Recursion, tape: np.ndarray) -> Tensor:
        """Return the base's drift at every point of the tape, or a placeholder if no gradient hangs on it."""
        shape = (*tape.shape[1:3], self.tiling.members, self.dim)
        if not recursion.drift(self.past.states[-1, :1].detach()).requires_grad:
            return self.past.states.new_zeros(()).expand(shape)
        return recursion.drift(self.tiling.untiled(tape).flatten(0, -2).to(self.past.states.dtype)).view(shape)

    def _residuals(self, recursion: Recursion, rings: np.ndarray, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Return every step's residual and next hidden state, from the rows before it."""
        states, residuals, _, hiddens = (part.to(self.past.states.dtype).contiguous() for part in self._split(rings))

        def windows(rows: Tensor, length: int) -> list[Tensor]:
            return [rows[first : first + self.steps].flatten(0, 1) for first in range(length)]

        before = hiddens[self.depth - 1 : -1].flatten(0, 1) if self.hidden else None
        kicks = (draws.to(states.dtype) * self.scale).flatten(0, 1) @ recursion.memory.noise.T
        residual, after = next_residual(
            recursion, windows(states, self.depth), windows(residuals, self.depth - 1), before, kicks
        )
        return residual.view(draws.shape), hiddens[self.depth :] if after is None else after.view(*draws.shape[:2], -1)

    def _model(self, backwards: bool) -> memory.Recursion:
        form = self.form
        form = form._replace(memory=form.memory._replace(noise=form.memory.noise.detach() * self.scale))
        dtype = network_dtype(form.base.closure, form.corrector)
        return memory.Recursion.of(form, self.schedule.step, self.tiling.lanes, dtype, backwards)

    def _rings(self, room: int) -> np.ndarray:
        """Return the past as the kernel holds it, with `room` for further rows."""
        states, residuals, hidden = self.past.detached()
        rows = states.new_zeros(self.depth + room, self.tiling.members, 3 * self.dim + self.hidden)
        rows[: self.depth, :, : self.dim], rows[: self.depth - 1, :, self.dim : 2 * self.dim] = states, residuals
        if hidden is not None:
            rows[self.depth - 1, :, 3 * self.dim :] = hidden
        return self.tiling.tiled(rows)

    def _split(self, rings: np.ndarray) -> tuple[Tensor, ...]:
        """Return the states, residuals, kicks and hidden states in rings, each ``(rows, members, n)``."""
        return self.tiling.untiled(rings).split([self.dim] * 3 + [self.hidden], dim=-1)

    def _forward(
        self, model: memory.Recursion, blocks: Iterable[Tensor], rings: np.ndarray, tape: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        arguments, start = (rings, self.depth - 1, tape), self.past.states[-1]
        outcome = self.tiling.run(memory.advance, model, arguments, start, self.schedule, blocks, self.bounds)
        last = rings[:, (self.steps + np.arange(self.depth)) % rings.shape[1]]
        states, residuals, _, hiddens = (part.to(start.dtype) for part in self._split(last))
        self.left = Past(states, residuals[:-1], hiddens[-1] if self.hidden else None)
        return outcome
