"""Judging a model on held-out time."""

import warnings

import torch
from torch import Tensor

import torch_spopinf as sp

FAR = 10  # standard deviations: where the far starts are
LOST = 100  # standard deviations from the mean: a run that ends beyond them has diverged


def one_step_error(model: sp.HybridSDE, x: Tensor, dt: float) -> float:
    """Return the mean squared error of the noise-free step, per unit time squared."""
    forecast = model.simulate(x[:-1], 1, dt, increments=torch.zeros_like(x[None, 1:]))[1]
    return float(((forecast - x[1:]) / dt).square().mean())


def crps(ensemble: Tensor, truth: Tensor) -> Tensor:
    """Return the fair continuous ranked probability score of an ensemble ``(members, ...)``, entry by entry."""
    return sp.analysis.crps(ensemble.movedim(0, -1)[..., None], truth[..., None])[..., 0]


def forecast_scores(
    model: sp.HybridSDE, x: Tensor, dt: float, steps: int, starts: int = 100, members: int = 8
) -> dict[str, list[float]]:
    """Return the CRPS, the ensemble's spread and the error of its mean, each at leads of 0 to `steps` steps."""
    first = torch.linspace(0, len(x) - steps - 1, starts).long()
    truth = x[first + torch.arange(steps + 1)[:, None]]
    ensemble = model.simulate(x[first].expand(members, -1, -1), steps, dt, seed=0).transpose(0, 1)
    ensemble = ensemble.where((ensemble - x.mean()).abs() < LOST * x.std(), x.mean())  # a lost member knows nothing
    return {
        "crps": crps(ensemble, truth).mean((1, 2)).tolist(),
        # With this factor the spread of a calibrated ensemble equals the error of its mean.
        "spread": (ensemble.var(0).mean((1, 2)) * (1 + 1 / members)).sqrt().tolist(),
        "error": (ensemble.mean(0) - truth).square().mean((1, 2)).sqrt().tolist(),
    }


def long_run_scores(model: sp.HybridSDE, x: Tensor, duration: float, members: int = 32) -> dict:
    """Return the long runs' density and its distance from the data's, and the share that diverge from near and far."""
    mean, spread = x.mean(), x.std()
    near = x[torch.linspace(0, len(x) - 1, members).long()]
    far = mean + FAR * spread * torch.randn(near.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SPOpInfWarning)  # divergence is what is being counted
        far = model.simulate(far, 1, duration / 20, substeps=round(50 * duration), seed=1)[-1]  # large states turn fast
        lost_early = ~((far - mean).abs() < LOST * spread).all(-1)
        path = model.simulate(
            torch.cat([near, far.where(~lost_early[:, None], near)]), round(100 * duration), 0.01, seed=2
        )
    kept = ((path[-1] - mean).abs() < LOST * spread).all(-1)
    settled = path[len(path) // 4 :, :members].where(kept[:members, None], torch.nan)
    ours, theirs = (density(states) for states in (settled, x))
    return {
        "density": ours[1].tolist(),
        "density distance": 1 - float(ours[1].nan_to_num().minimum(theirs[1]).sum() * (ours[0][1] - ours[0][0])),
        "diverged near": float((~kept[:members]).double().mean()),
        "diverged far": float((lost_early | ~kept[members:]).double().mean()),
    }


def density(states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bin centres and the density of all the sites together, which are alike by symmetry."""
    centers, values = sp.analysis.density(states.reshape(-1, 1), bins=40, limits=(-15, 25))
    return centers[:, 0], values[:, 0]
