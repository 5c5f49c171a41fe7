"""A compiled run of an SDE, with or without a gradient."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.integration import adjoint
from torch_spopinf.integration.adjoint import Rerun
from torch_spopinf.integration.compiled import sde
from torch_spopinf.integration.compiled.drift import TABLEAUS
from torch_spopinf.integration.compiled.tiles import Tiling, network_dtype
from torch_spopinf.integration.forms import Bounds, SDEForm
from torch_spopinf.integration.stepper import Dynamics, Schedule
from torch_spopinf.structure.signals import holding


class SDERun:
    """One run under blocks of draws, which `scale` turns into Wiener increments."""

    def __init__(self, form: SDEForm, start: Tensor, schedule: Schedule, scale: float, bounds: Bounds) -> None:
        self.form, self.start, self.schedule, self.scale, self.bounds = form, start, schedule, scale, bounds
        self.tiling, self.substeps = Tiling(len(start)), schedule.steps * schedule.substeps

    def path(self, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)``, and each member's number of finite snapshots."""
        return self._forward(self._model(backwards=False), blocks, np.zeros((0, 0, 0, 0)))

    def differentiable_path(
        self, draws: Tensor, dynamics: Dynamics, dtype: torch.dtype, rerun: Rerun
    ) -> tuple[Tensor, Tensor]:
        """The same for all the draws at once. `dynamics` is the same model in torch, on states of `dtype`."""
        tiling, model, slots = self.tiling, self._model(backwards=True), len(TABLEAUS[self.schedule.method][0]) + 1
        tape = np.zeros((tiling.tiles, self.substeps, slots, model.drift.size * tiling.lanes))
        path, lifetimes = self._forward(model, [draws], tape)
        alive = torch.arange(len(path), device="cpu")[:, None] < lifetimes
        tape = tiling.cleared(tape, alive[1:].repeat_interleave(self.schedule.substeps, 0))
        points = tiling.untiled(tape[:, :, :-1, : path.shape[-1] * tiling.lanes]).to(dtype)

        count = path.shape[-1] * tiling.lanes

        def pull_back(gradient: Tensor) -> list[Tensor]:
            snapshots, slopes = tiling.tiled(gradient), np.empty((*tape.shape[:3], count))
            tiling.run_back(sde.advance_back, model, (tape, snapshots, slopes), self.substeps)
            found = snapshots[:, 0], slopes[:, :, :-1], slopes[:, :, -1]
            return [tiling.untiled(part) for part in found]

        summands = [self.start, *self._summands(dynamics, points, draws.to(dtype) * self.scale, rerun)]
        return adjoint.attach(path, alive, summands, pull_back, rerun), lifetimes

    def _summands(self, dynamics: Dynamics, points: Tensor, increments: Tensor, rerun: Rerun) -> tuple[Tensor, Tensor]:
        """Return the slopes at all the `points` ``(substeps, stages, members, r)``, and all the kicks."""
        signals = self.schedule.signals(0, self.substeps)
        kicks = holding(dynamics.noise, signals)(points[:, 0], increments)
        if not rerun.parameters.tensors and (signals is None or not signals.requires_grad):
            return points, kicks  # nothing hangs on the slopes
        held = None if signals is None else signals[:, None].expand(*points.shape[:-1], -1).flatten(0, -2)
        return holding(dynamics.drift, held)(points.flatten(0, -2)).view(points.shape), kicks

    def _model(self, backwards: bool) -> sde.SDE:
        form, schedule = self.form, self.schedule
        noise = form.noise.detach() * self.scale if schedule.course is None else form.noise.new_ones(len(form.noise))
        dtype = network_dtype(form.closure, form.diffusion)
        return sde.SDE.of(
            form._replace(noise=noise), schedule.method, schedule.step, self.tiling.lanes, dtype, backwards
        )

    def _forward(self, model: sde.SDE, blocks: Iterable[Tensor], tape: np.ndarray) -> tuple[Tensor, Tensor]:
        blocks = blocks if self.schedule.course is None else self._kicks_and_signals(blocks)
        arguments = self.tiling.tiled(self.start), tape
        return self.tiling.run(sde.advance, model, arguments, self.start, self.schedule, blocks, self.bounds)

    def _kicks_and_signals(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Yield blocks ``(n, members, r + k)``: the finished noise of each substep, and the signals that hold in it."""
        # The kernel's threads may draw these, and they do not share the caller's mode of autograd.
        noise, seasonal, done = self.form.noise.detach() * self.scale, self.form.seasonal_noise, 0
        for block in blocks:
            signals = self.schedule.signals(done, len(block))
            assert signals is not None
            kicks = block.double() * noise if noise.ndim == 1 else block.double() @ noise.T
            if seasonal is not None:
                kicks = kicks * (signals[..., -seasonal.shape[1] :] @ seasonal.detach().T).exp()
            done += len(block)
            yield torch.cat([kicks, signals], dim=-1)
