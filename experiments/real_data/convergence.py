"""How the error of each scheme falls with the sampling step, on systems whose truth is known."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.real_data.common import Study, run
from experiments.reporting import markdown_table

STRIDES = (16, 8, 4, 2, 1)


class DriftErrors(NamedTuple):
    """RMS errors over the attractor, relative to the true drift. `sampling` is the part of `midpoint` due to chance."""

    euler: float
    midpoint: float
    sampling: float


class Relaxation(NamedTuple):
    """Estimates for ``da = -a dt + √2 dW``, whose rate and variance are both 1."""

    rate: float
    variance: float


def fit(states: Tensor, dt: float, scheme: str) -> sp.SPOpInfLayer:
    layer = sp.SPOpInfLayer(states.shape[-1])
    layer.fit(states, dt, scheme=scheme)
    return layer


@torch.no_grad()
def lorenz84_errors(members: int = 2048) -> dict[float, DriftErrors]:
    """Return the errors at each step, from paths of 40 time units integrated by RK4 in steps of 0.0005."""
    system, finest, errors = sp.systems.lorenz84(), 0.01, {}
    paths = system.sample(duration=50, transient=10, dt=finest, substeps=20, method="rk4", members=members)
    probes = paths[::250]
    truth = system.model(probes)
    for stride in STRIDES:
        states, dt = paths[::stride], stride * finest
        euler, midpoint = (fit(states, dt, scheme)(probes) for scheme in ("euler", "midpoint"))
        half = fit(states[:, ::2], dt, "midpoint")(probes)  # differs from the whole by the whole's sampling error
        gaps = euler - truth, midpoint - truth, half - midpoint
        errors[dt] = DriftErrors(*(float(gap.norm() / truth.norm()) for gap in gaps))
    return errors


@torch.no_grad()
def relaxation_estimates(members: int = 4000) -> dict[float, dict[str, Relaxation]]:
    """Return each scheme's estimates at each step, from exactly sampled paths of 100 time units."""
    finest, estimates = 0.025, {}
    paths = torch.randn(4001, members, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    memory = math.exp(-finest)
    for step in range(1, len(paths)):
        paths[step] = memory * paths[step - 1] + math.sqrt(1 - memory**2) * paths[step]
    for stride in STRIDES:
        layers = {scheme: fit(paths[::stride], stride * finest, scheme) for scheme in ("euler", "midpoint")}
        estimates[stride * finest] = {
            scheme: Relaxation(float(-layer.linear), float(layer.sigma**2 / (-2 * layer.linear)))
            for scheme, layer in layers.items()
        }
    return estimates


def main(study: Study) -> dict[str, str]:
    drifts, coarser = [], None
    for dt, errors in (lorenz84_errors(2) if study.quick else lorenz84_errors()).items():
        orders = [f"{math.log2(coarser[n] / errors[n]):.2f}" if coarser else "–" for n in (0, 1)]
        drifts.append([f"{dt:g}", errors.euler, orders[0], errors.midpoint, orders[1], errors.sampling])
        coarser = errors
    rates = [
        [f"{dt:g}", *(f"{value:.3f}" for estimate in schemes.values() for value in estimate)]
        for dt, schemes in (relaxation_estimates(2) if study.quick else relaxation_estimates()).items()
    ]
    return {
        "Lorenz-84": markdown_table(["Δt", "Euler", "Order", "Midpoint", "Order", "Sampling error"], drifts),
        "Ornstein–Uhlenbeck": markdown_table(["Δt", "Euler rate", "Variance", "Midpoint rate", "Variance"], rates),
    }


if __name__ == "__main__":
    run(__doc__, {"convergence": main})
