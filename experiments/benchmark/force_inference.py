"""Accuracy and time beside Stochastic Force Inference, which learns a drift and its noise with no constraint."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.benchmark.timing import Settings, duration, timed
from experiments.reporting import markdown_table

# Each regime's step, its measurement noise as a share of the spread, and the options that we recommend for it.
REGIMES = {
    "fine": (0.005, 0.0, {"scheme": "midpoint"}),
    "coarse": (0.1, 0.0, {"scheme": "flow"}),
    "1% noise": (0.005, 0.01, {"scheme": "midpoint", "observation_noise": True}),
}


def main(settings: Settings) -> str:
    """One record of 250 time units for each row, integrated at a step of 2.5e-4."""
    systems = [sp.systems.lorenz84(), sp.systems.lorenz96()][: settings.size(2, 1)]
    rows = [row for system in systems for regime in REGIMES for row in _compare(settings, system, regime)]
    return markdown_table(["System", "Sampling", "Method", "e_B", "e_σ", "First call", "Second call"], rows)


def _compare(settings: Settings, system: sp.systems.System, regime: str) -> Iterator[list[Any]]:
    dt, level, options = REGIMES[regime]
    length = system.transient + settings.size(250, 20)
    x = system.sample(seed=0, duration=length, dt=dt, substeps=round(dt / 2.5e-4), method="rk4")
    x = x + level * x.std(0) * torch.randn(x.shape, generator=torch.Generator().manual_seed(1000), dtype=x.dtype)

    def ours() -> sp.SPOpInfLayer:
        layer = sp.SPOpInfLayer(system.dim, device=settings.device)
        layer.fit(x.to(settings.device), dt, **options)
        return layer

    methods = {"ours": ours, "SFI, linear": lambda: _infer(x, dt, parametric=False)}
    if regime == "coarse" and not settings.quick:  # it takes minutes, so it runs only where the linear one fails
        methods["SFI, parametric"] = lambda: _infer(x, dt, parametric=True)
    for method, work in methods.items():
        first, model = timed(settings, work)
        second = duration(timed(settings, work)[0]) if first < 30 else "–"
        errors = sp.analysis.operator_errors(model if method == "ours" else _as_layer(model, system.dim), system.model)
        yield [system.name, regime, method, errors.quadratic, errors.sigma, duration(first), second]


def _infer(x: Tensor, dt: float, parametric: bool) -> Any:
    """Follow SFI's quick start; its documentation advises two substeps for coarse records."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import SFI

    basis = SFI.bases.monomials_up_to(order=2, dim=x.shape[1], rank="vector")
    with contextlib.redirect_stdout(io.StringIO()):
        inference = SFI.OverdampedLangevinInference(SFI.TrajectoryCollection.from_arrays(X=x.numpy(), dt=dt))
        if parametric:
            inference.infer_force(basis, n_substeps=2 if dt > 0.05 else 1)
        else:
            inference.compute_diffusion_constant()
            inference.infer_force_linear(basis)
    jax.block_until_ready(inference.force_coefficients)
    return inference


def _as_layer(inference: Any, dim: int) -> sp.SPOpInfLayer:
    """Read the quadratic off the inferred force's values, which needs no knowledge of SFI's order of terms."""
    points, (j, k) = np.random.default_rng(0).standard_normal((20 * dim**2, dim)), np.triu_indices(dim)
    table = np.hstack([points[:, j] * points[:, k], points, np.ones((len(points), 1))])
    terms = np.linalg.lstsq(table, np.asarray(inference.force_inferred(points)))[0].T
    quadratic = np.zeros((dim, dim, dim))
    quadratic[:, j, k] = terms[:, : len(j)]
    sigma = np.sqrt(np.clip(2 * np.diag(np.asarray(inference.diffusion_average)), 0, None))
    return sp.SPOpInfLayer.from_operators(quadratic, terms[:, len(j) : -1], terms[:, -1], sigma, constraint=None)
