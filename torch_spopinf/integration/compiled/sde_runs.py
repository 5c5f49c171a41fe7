"""A compiled run of an SDE, with or without a gradient."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.integration import adjoint
from torch_spopinf.integration.adjoint import Rerun
from torch_spopinf.integration.compiled import sde
from torch_spopinf.integration.compiled.algebra import as_array
from torch_spopinf.integration.compiled.drift import TABLEAUS
from torch_spopinf.integration.compiled.tiles import Tiling, network_dtype
from torch_spopinf.integration.forms import Bounds, SDEForm
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State


class SDERun:
    """One run under blocks of draws, which `scale` turns into Wiener increments.

    Attributes:
        left: After the run, the state to carry on from. No gradient passes through it.
    """

    left: State

    def __init__(self, form: SDEForm, state: State, schedule: Schedule, scale: float, bounds: Bounds) -> None:
        self.form, self.start, self.schedule, self.scale, self.bounds = form, state[0], schedule, scale, bounds
        self.tiling, self.substeps = Tiling(len(self.start)), schedule.steps * schedule.substeps

    def path(self, model: sde.SDE, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)``, and each member's number of finite snapshots."""
        return self._forward(model, blocks, np.zeros((0, 0, 0, 0)))

    def tape_shapes(self) -> list[tuple[int, ...]]:
        """Return those of what the adjoint keeps."""
        slots, width = len(TABLEAUS[self.schedule.method][0]) + 1, len(self.form.coefficients) * self.tiling.lanes
        return [(self.tiling.tiles, self.substeps, slots, width)]

    def differentiable_path(self, draws: Tensor, rerun: Rerun) -> tuple[Tensor, Tensor]:
        """The same for all the draws at once."""
        form, tiling, model = self.form, self.tiling, self.laid_out(backwards=True)
        tape = np.zeros(self.tape_shapes()[0])
        path, lifetimes = self._forward(model, [draws], tape)
        tape = tiling.cleared(tape, (lifetimes.numpy() - 1) * self.schedule.substeps)

        used = {"start": self.start} | form.drift_tensors
        used |= form.diffusion.perceptron.tensors("diffusion") if form.diffusion else {}
        # In the plainest run the kicks are the draws times the amplitudes, whose gradient needs no graph of all kicks.
        plain = form.noise.ndim == 1 and not self.schedule.signals and not draws.requires_grad
        used |= {"noise": form.noise} if plain else {"kicks": self._kicks_and_signals(draws, 0)}
        wanted, scale = {name for name, tensor in used.items() if tensor.requires_grad}, self.scale

        def pull_back(gradient: Tensor, tape: np.ndarray, white: np.ndarray) -> dict[str, Any]:
            snapshots, drawn = tiling.tiled(gradient), np.empty((*tape.shape[:2], tape.shape[3]))
            summed = tiling.run_back(sde.advance_back, model, (tape, snapshots, drawn), tape.shape[1])
            found: dict[str, Any] = {}
            if "start" in wanted:
                found["start"] = tiling.untiled(snapshots[:, 0])
            if "kicks" in wanted:
                found["kicks"] = tiling.untiled(drawn)
            if "noise" in wanted:
                found["noise"] = scale * np.einsum("tsn,tsn->n", drawn, white).reshape(-1, tiling.lanes).sum(1)
            if form.diffusion:
                found |= summed.diffusion.gradients(form.diffusion, "diffusion")
            return found | summed.drift.gradients(form)

        white = tiling.tiled(draws) if "noise" in wanted else np.zeros(0)
        return adjoint.attach(path, lifetimes, used, [tape, white], pull_back, rerun), lifetimes

    def laid_out(self, backwards: bool = False) -> sde.SDE:
        form, schedule = self.form, self.schedule
        noise = np.ones(len(form.noise)) if schedule.signals else as_array(form.noise) * self.scale
        dtype = network_dtype(form.closure, form.diffusion)
        return sde.SDE.of(form, noise, schedule.method, schedule.step, self.tiling.lanes, dtype, backwards)

    def _forward(self, model: sde.SDE, blocks: Iterable[Tensor], tape: np.ndarray) -> tuple[Tensor, Tensor]:
        blocks = self._finished(blocks) if self.schedule.signals else blocks
        arguments = self.tiling.tiled(self.start), tape
        path, lifetimes = self.tiling.run(sde.advance, model, arguments, self.start, self.schedule, blocks, self.bounds)
        self.left = (path[-1].to(self.start.dtype, copy=True),)
        return path, lifetimes

    def _finished(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        done = 0
        for block in blocks:
            with torch.no_grad():  # the kernel's threads may draw these, and they do not share the caller's mode
                finished = self._kicks_and_signals(block, done)
            done += len(block)
            yield finished

    def _kicks_and_signals(self, block: Tensor, done: int) -> Tensor:
        """Return ``(n, members, r + k)``: the finished noise of each substep, and the signals that hold in it."""
        noise, seasonal = self.form.noise * self.scale, self.form.seasonal_noise
        kicks = block.double() * noise if noise.ndim == 1 else block.double() @ noise.T
        if (signals := self.schedule.signals_over(done, *block.shape[:2])) is None:
            return kicks
        if seasonal is not None:
            kicks = kicks * (signals[..., -seasonal.shape[1] :] @ seasonal.T).exp()
        return torch.cat([kicks, signals], dim=-1)
