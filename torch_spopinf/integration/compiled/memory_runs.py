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
from torch_spopinf.integration.memory import Past, SignalEffects, SiteTerm, flow_signals, next_residual, shifted
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State, detached


class MemoryRun:
    """One run under blocks of draws, which `scale` turns into Wiener increments.

    Attributes:
        left: After the run, the past to carry on from. No gradient passes through it.
    """

    left: Past

    def __init__(self, form: MemoryForm, state: State, schedule: Schedule, scale: float, bounds: Bounds) -> None:
        self.form, self.past, self.schedule, self.scale, self.bounds = form, Past(*state), schedule, scale, bounds
        members, earlier, self.dim = self.past.states.shape
        self.depth, self.tiling, self.steps = earlier + 1, Tiling(members), schedule.steps * schedule.substeps
        self.hidden, seen = (form.corrector.hidden, form.corrector.signals) if form.corrector else (0, 0)
        self.inputs = Past(*detached(state)).inputs  # those before the coming block
        self.driven = self.dim + seen if schedule.signals else 0  # what the signals add to a row

    def path(self, model: memory.Recursion, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)``, and each member's number of finite snapshots."""
        return self._forward(model, blocks, self._rings(0), np.zeros((0, 0, 0, 0)))

    def tape_shapes(self) -> list[tuple[int, ...]]:
        """Return those of what the adjoint keeps: the points of the base's flow, and the rings."""
        tiles, lanes, size = self.tiling.tiles, self.tiling.lanes, len(self.form.base.coefficients)
        flow = tiles, self.steps, memory.STAGES * self.form.parts, size * lanes
        return [flow, (tiles, self.depth + self.steps, (3 * self.dim + self.hidden + self.driven) * lanes)]

    def differentiable_path(self, draws: Tensor, rerun: Rerun) -> tuple[Tensor, Tensor]:
        """The same for all the draws at once."""
        corrector = self.form.corrector
        others = [*self.form.memory[1:4], draws, self.past.inputs, self.schedule.drive.inputs]
        # In training only the network learns. Any other weight gets its gradient from a batched pass in torch.
        network_alone = corrector is not None and not any(part is not None and part.requires_grad for part in others)
        tiling, model, rings = self.tiling, self.laid_out(True, network_alone), self._rings(self.steps)
        present, every, count = self.depth - 1, self.schedule.substeps, self.dim * tiling.lanes
        tape = np.zeros(self.tape_shapes()[0])
        path, lifetimes = self._forward(model, [draws], rings, tape)
        survived = (lifetimes.numpy() - 1) * every
        tape = tiling.cleared(tape, survived)
        rings = tiling.cleared(rings, (present + survived) * (survived > 0))
        split, base = self._split, self.form.base

        def pull_back(gradient: Tensor, tape: np.ndarray, rings: np.ndarray) -> dict[str, Any]:
            gradients, signals = np.zeros_like(rings), np.empty((*tape.shape[:2], model.parts, tape.shape[3] - count))
            gradients[:, present::every, :count] = tiling.tiled(gradient)
            summed = tiling.run_back(memory.advance_back, model, (rings, tape, gradients, signals), tape.shape[1])
            states, residuals, hiddens = split(gradients[:, : present + 1] if network_alone else gradients)
            weights = summed.network.network.gradients(corrector.perceptron, "network") if corrector else {}
            return (
                summed.flow.gradients(base)
                | weights
                | {
                    "snapshot": states[present],
                    "states": states[:present].transpose(0, 1),
                    "residuals": residuals[:present].transpose(0, 1),
                    "hidden": hiddens[present],
                    "flow signals": tiling.untiled(signals) if signals.size else None,
                    "next residuals": residuals[present:-1],
                    "next hiddens": hiddens[present + 1 :],
                }
            )

        used = self.past._replace(inputs=None)._asdict() | base.drift_tensors
        used |= (
            corrector.perceptron.tensors("network") if corrector and network_alone else self._next_rows(rings, draws)
        )
        used["flow signals"] = flow_signals(self.schedule, 0, self.steps, tiling.members, self.form.parts)
        return adjoint.attach(path, lifetimes, used, [tape, rings], pull_back, rerun), lifetimes

    def _next_rows(self, rings: np.ndarray, draws: Tensor) -> dict[str, Tensor | None]:
        """Return every step's residual and next hidden state, from the rows before it."""
        states, residuals, hiddens = (part.to(self.past.snapshot.dtype).contiguous() for part in self._split(rings))
        weights, corrector = self.form.memory, self.form.corrector and self.form.corrector.in_torch

        def windows(rows: Tensor, length: int) -> list[Tensor]:
            return [rows[first : first + self.steps].flatten(0, 1) for first in range(length)]

        effects = None
        if (signals := self.schedule.signals_over(0, *draws.shape[:2])) is not None:
            effects = SignalEffects(
                *(part.flatten(0, 1) for part in SignalEffects.of(weights, self.past.inputs, signals))
            )
        before = hiddens[self.depth - 1 : -1].flatten(0, 1) if self.hidden else None
        kicks = (draws.to(states.dtype) * self.scale).flatten(0, 1) @ weights.noise.T
        residual, after = next_residual(
            SiteTerm(weights),
            corrector,
            windows(states, self.depth),
            windows(residuals, self.depth - 1),
            before,
            kicks,
            effects,
        )
        after = None if after is None else after.view(*draws.shape[:2], -1)
        return {"next residuals": residual.view(draws.shape), "next hiddens": after}

    def _with_signals(self, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Yield blocks of noise with all that the signals do in their steps, as the kernel reads them."""
        done, form = 0, self.form
        for block in blocks:
            with torch.no_grad():  # the kernel's threads may draw these, and they do not share the caller's mode
                signals = self.schedule.signals_over(done, *block.shape[:2])
                in_flow = flow_signals(self.schedule, done, len(block), block.shape[1], form.parts)
                assert signals is not None and in_flow is not None
                effects = SignalEffects.of(form.memory, self.inputs, signals)
                seen = [form.corrector.seen(effects.signals)] if form.corrector else []
                parts = [block, effects.gain, effects.term, *seen, in_flow.transpose(1, 2).flatten(2)]
                joined = torch.cat([part.double() for part in parts], dim=-1)
                if self.inputs is not None:
                    self.inputs = shifted(self.inputs, effects.signals[..., : self.inputs.shape[2]].transpose(0, 1))
            done += len(block)
            yield joined

    def laid_out(self, backwards: bool = False, summing: bool = False) -> memory.Recursion:
        form = self.form
        form = form._replace(memory=form.memory._replace(noise=form.memory.noise.detach() * self.scale))
        dtype = network_dtype(form.base.closure, form.corrector)
        return memory.Recursion.of(form, self.schedule.step, self.tiling.lanes, dtype, backwards, summing)

    def _rings(self, room: int) -> np.ndarray:
        """Return the past as the kernel holds it, with `room` for further rows."""
        snapshot, states, residuals, _, hidden = detached(self.past)
        rows = states.new_zeros(self.depth, self.tiling.members, 3 * self.dim + self.hidden + self.driven)
        rows[: self.depth - 1, :, : 2 * self.dim] = torch.cat([states, residuals], dim=2).transpose(0, 1)
        rows[self.depth - 1, :, : self.dim] = snapshot
        if hidden is not None:
            rows[self.depth - 1, :, 3 * self.dim : 3 * self.dim + self.hidden] = hidden
        tiled = self.tiling.tiled(rows)
        return np.pad(tiled, ((0, 0), (0, room), (0, 0))) if room else tiled

    def _split(self, rings: np.ndarray) -> tuple[Tensor, ...]:
        """Return the states, residuals and hidden states in rings, each ``(rows, members, n)``."""
        states, residuals, _, hiddens, _ = self.tiling.untiled(rings).split(
            [self.dim] * 3 + [self.hidden, self.driven], -1
        )
        return states, residuals, hiddens

    def _forward(
        self, model: memory.Recursion, blocks: Iterable[Tensor], rings: np.ndarray, tape: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        blocks = self._with_signals(blocks) if self.schedule.signals else blocks
        arguments, start = (rings, self.depth - 1, tape), self.past.snapshot
        outcome = self.tiling.run(memory.advance, model, arguments, start, self.schedule, blocks, self.bounds)
        last = rings[:, (self.steps + np.arange(self.depth)) % rings.shape[1]]
        states, residuals, hiddens = (part.to(start.dtype) for part in self._split(last))
        earlier, errors = (series[:-1].transpose(0, 1) for series in (states, residuals))
        self.left = Past(states[-1], earlier, errors, self.inputs, hiddens[-1] if self.hidden else None)
        return outcome
