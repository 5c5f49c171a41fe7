"""Simulation against jitted diffrax and torchsde, and a hybrid training step against torchsde."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

import torch_spopinf as sp
from experiments.benchmark.fits import fit
from experiments.benchmark.timing import DT, HEADER, Settings, compare, lorenz96_record, race, relative_difference
from experiments.reporting import markdown_table

CHECKED_STEPS = 50  # chaos amplifies rounding, so answers are compared over a short stretch


def main(settings: Settings) -> str:
    cases = [(6, 1, 100_000, 30), (30, 1, 20_000, 5), (6, 256, 2000, 6), (30, 256, 1000, 3)]
    rows = [_against_diffrax(settings, *case) for case in (cases[:1] if settings.quick else cases)]
    return markdown_table(HEADER, [*rows, _against_torchsde(settings), _training_step(settings)])


def _fitted(settings: Settings, dim: int, members: int) -> tuple[sp.SPOpInfLayer, Tensor]:
    """Return a layer with dense operators, and starts on its attractor."""
    x = lorenz96_record(dim, settings.size(40_000, 4000)).to(settings.device)
    return fit(x), x[::10][:members].clone()


def _increments(starts: Tensor, steps: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return (DT**0.5 * torch.randn(steps, *starts.shape, generator=generator, dtype=starts.dtype)).to(starts.device)


def _against_diffrax(settings: Settings, dim: int, members: int, steps: int, target: float) -> list[str]:
    """Both draw their own noise, and store every step."""
    layer, starts = _fitted(settings, dim, members)
    steps, increments = settings.size(steps, 100), _increments(starts, CHECKED_STEPS)
    solve = _diffrax_solver(layer, starts)
    jitted = solve(steps)
    times = race(
        settings, {"ours": lambda: layer.simulate(starts, steps, DT, method="euler", seed=0), "theirs": jitted}
    )
    ours = layer.simulate(starts, CHECKED_STEPS, DT, method="euler", increments=increments)
    difference = relative_difference(ours[1:], np.array(solve(CHECKED_STEPS, increments.cpu().numpy())()))
    work = f"{'One path' if members == 1 else f'{members} members'}, r = {dim}, {steps:,} steps"
    return compare(work, "diffrax, jitted", times["ours"], times["theirs"], target, difference)


def _diffrax_solver(layer: sp.SPOpInfLayer, starts: Tensor) -> Callable[..., Callable[[], Any]]:
    """Give diffrax its fastest set-up: one batched state, the unsafe Brownian path, and no reverse-mode bookkeeping."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    j, k = np.triu_indices(layer.dim)
    quadratic, linear, constant, sigma, y0 = (
        jnp.asarray(tensor.detach().cpu().numpy())
        for tensor in (layer.quadratic[:, j, k], layer.linear, layer.constant, layer.sigma, starts)
    )

    class DiagonalNoise(diffrax.ControlTerm):
        def prod(self, amplitude: Any, increment: Any) -> Any:
            return amplitude * increment

        def vf_prod(self, t: Any, y: Any, args: Any, control: Any) -> Any:
            return sigma * control

    def solver(steps: int, increments: np.ndarray | None = None) -> Callable[[], Any]:
        def run(key: Any) -> Any:
            noise = diffrax.UnsafeBrownianPath(y0.shape, key)
            if increments is not None:
                path = np.concatenate([0 * increments[:1], increments.cumsum(0)])
                noise = diffrax.LinearInterpolation(DT * jnp.arange(steps + 1), jnp.asarray(path))
            drift = diffrax.ODETerm(lambda t, y, _: (y[:, j] * y[:, k]) @ quadratic.T + y @ linear.T + constant)
            terms = diffrax.MultiTerm(drift, DiagonalNoise(lambda t, y, _: jnp.broadcast_to(sigma, y.shape), noise))
            options = {"saveat": diffrax.SaveAt(steps=True), "max_steps": steps + 1, "adjoint": diffrax.ForwardMode()}
            return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, steps * DT, DT, y0, **options).ys[:steps]

        jitted = jax.jit(run)
        return lambda: jitted(jax.random.key(0)).block_until_ready()

    return solver


def _sdeint(model: Any, starts: Tensor, steps: int, increments: Tensor | None = None) -> Tensor:
    times = DT * torch.arange(steps + 1, dtype=torch.float64, device=starts.device)
    noise = None if increments is None else sp.BrownianIncrements(increments, DT)
    return torchsde.sdeint(model, starts, times, bm=noise, method="euler", dt=DT)


@torch.no_grad()
def _against_torchsde(settings: Settings) -> list[str]:
    (layer, start), steps = _fitted(settings, 6, 1), settings.size(4000, 100)
    times = race(
        settings,
        {
            "ours": lambda: layer.simulate(start, steps, DT, method="euler", seed=0),
            "theirs": lambda: _sdeint(layer, start, steps),
        },
    )
    increments = _increments(start, CHECKED_STEPS)
    ours = layer.simulate(start, CHECKED_STEPS, DT, method="euler", increments=increments)
    difference = relative_difference(ours, _sdeint(layer, start, CHECKED_STEPS, increments))
    return compare(
        f"One path, r = 6, {steps:,} steps", "torchsde.sdeint", times["ours"], times["theirs"], 1000, difference
    )


def _training_step(settings: Settings) -> list[str]:
    """The rollout, a loss and its gradient."""
    layer, starts = _fitted(settings, 8, 64)
    torch.manual_seed(0)
    model, steps = sp.HybridSDE(layer, sp.MLPClosure(8).to(settings.device, torch.float64)), 50

    def gradient(path: Tensor) -> Tensor:
        parts = torch.autograd.grad(path.square().mean(), list(model.parameters()))
        return torch.cat([part.flatten() for part in parts])

    def ours(increments: Tensor | None = None) -> Tensor:
        return gradient(model.simulate(starts, steps, DT, method="euler", increments=increments, differentiable=True))

    def theirs(increments: Tensor | None = None) -> Tensor:
        return gradient(_sdeint(model, starts, steps, increments))

    times, increments = race(settings, {"ours": ours, "theirs": theirs}, rounds=15), _increments(starts, steps)
    difference = relative_difference(ours(increments), theirs(increments))
    work = "Hybrid training step, r = 8, 64 members, 50 steps"
    return compare(work, "torchsde.sdeint", times["ours"], times["theirs"], 3, difference)
