"""Stencils: their growth with the number of sites, a large fit, and a run beside a JAX scan."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch

import torch_spopinf as sp
from experiments.benchmark.timing import (
    HEADER,
    Settings,
    compare,
    duration,
    peak_memory,
    race,
    relative_difference,
    timed,
)
from experiments.reporting import markdown_table

DT, SIGMA = 0.02, 0.5
LORENZ = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}


def lorenz96(shape: tuple[int, ...]) -> sp.StencilLayer:
    """In two dimensions each row is such a ring, and diffuses into the next."""
    terms = LORENZ
    if len(shape) > 1:
        terms = {tuple((0, shift) for shift in factors): value for factors, value in LORENZ.items()}
        terms |= {((1, 0),): 0.2, ((-1, 0),): 0.2}
    return sp.StencilLayer.from_terms(sp.Lattice(shape), terms, SIGMA)


def _job(settings: Settings, shape: tuple[int, ...], snapshots: int, whole: bool) -> list[float]:
    """Return the seconds of each part of a job, and the bytes by which it raised the process's peak."""

    def parts(truth: sp.StencilLayer) -> list[float]:
        start, layer = torch.randn(truth.dim, dtype=torch.float64), sp.StencilLayer(truth.lattice).to(settings.device)
        simulating, x = timed(settings, lambda: truth.simulate(start, snapshots - 1, DT, seed=0).to(settings.device))
        seconds = [simulating, timed(settings, lambda: layer.fit(x, DT))[0]]
        return [*seconds, timed(settings, lambda: sp.verify(layer, x, DT, [1, 4], 4, 6))[0]] if whole else seconds

    parts(lorenz96((16,) * len(shape)))  # loads the kernels
    before = peak_memory()
    seconds, peak = parts(lorenz96(shape)), peak_memory()
    return [*seconds, peak - before * whole]


def _apart(*arguments: object) -> list[str]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        *seconds, size = pool.submit(_job, *arguments).result()
    return [*map(duration, seconds), f"{size / 1e6:,.0f} MB"]


def beside_jax(settings: Settings, sites: int, members: int, steps: int) -> list[str]:
    """Both run the fitted stencil, all of whose terms differ from zero, and draw their own noise."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    layer, start = sp.StencilLayer(sp.Lattice(sites)), torch.randn(members, sites, dtype=torch.float64)
    layer.fit(lorenz96((sites,)).simulate(start[0], 200_000 // sites + 50, DT, seed=0), DT)
    quadratic, linear, constant = (part[0].detach().numpy() for part in (layer.quadratic, layer.linear, layer.constant))

    def drift(u: jax.Array) -> jax.Array:
        seen = [jnp.roll(u, -shift, -1) for _, (shift,) in layer.neighbours]
        forms = [
            sum((w * v for w, v in zip(row, seen, strict=True) if w), c)
            for row, c in zip(quadratic, linear, strict=True)
        ]
        return sum(form * v for form, v in zip(forms, seen, strict=True)) + constant

    def step(u: jax.Array, increment: jax.Array) -> tuple[jax.Array, jax.Array]:
        k1 = drift(u)
        k2 = drift(u + DT / 2 * k1)
        k3 = drift(u + DT / 2 * k2)
        u = u + DT / 6 * (k1 + 2 * (k2 + k3) + drift(u + DT * k3)) + layer.sigma.item() * increment
        return u, u

    scan = jax.jit(
        lambda u, key: jax.lax.scan(step, u, DT**0.5 * jax.random.normal(key, (steps, *u.shape), jnp.float32))[1]
    )
    first, increments = jnp.asarray(start.numpy()), DT**0.5 * torch.randn(10, *start.shape, dtype=torch.float64)
    theirs = np.array(jax.lax.scan(step, first, increments.numpy())[1])
    difference = relative_difference(layer.to(settings.device).simulate(start, 10, increments=increments)[1:], theirs)
    contenders = {
        "ours": lambda: layer.simulate(start, steps, seed=0),
        "jax": lambda: scan(first, jax.random.key(0)).block_until_ready(),
    }
    work = f"{sites:,} sites, {members} member{'s' * (members > 1)}, {steps:,} steps"
    return compare(work, "JAX scan", *race(settings, contenders).values(), None, difference)


def main(settings: Settings) -> str:
    sizes = [100] if settings.quick else [1000, 10_000, 100_000]
    growth = [[f"{sites:,}", *_apart(settings, (sites,), 200, True)] for sites in sizes]
    large = _apart(settings, (settings.size(128, 16),) * 2, settings.size(1000, 20), False)
    cases = [(40, 2, 10)] if settings.quick else [(40, 1, 10_000), (40, 256, 500), (1000, 8, 1000), (100_000, 1, 100)]
    tables = (
        markdown_table(["Sites, for 200 snapshots", "Simulate", "Fit", "Verify", "Added to the peak"], growth),
        markdown_table(["A large field: simulate", "Fit", "The process's peak"], [large]),
        markdown_table(HEADER, [beside_jax(settings, *case) for case in cases]),
    )
    return "\n\n".join(tables)
