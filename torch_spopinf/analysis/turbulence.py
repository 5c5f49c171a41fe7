"""The usual diagnostics of a closure for two-dimensional turbulence. The states are a vorticity."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.analysis._records import as_ensembles, pool
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.calls.calling import evaluating, in_own_dtype
from torch_spopinf.nn.calls.sites import as_flat_states
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.on_lattices import require_lattice
from torch_spopinf.structure.fourier import Fourier, fourier_of
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.typing import ArrayLike, Trajectories

CHUNK = 64  # snapshots whose drift is evaluated at once


def kinetic_energy_spectrum(x: Trajectories, lattice: Lattice, length: float = 2 * math.pi) -> tuple[Tensor, Tensor]:
    """Compute the kinetic-energy spectrum of a two-dimensional flow.

    Args:
        x: The vorticity, as fields or as flat states. Only complete ones count.
        lattice: The grid, with two periodic axes.
        length: The length of the domain along its last axis, which sets the units.

    Returns:
        The wavenumbers ``(n,)`` of the shells, and the mean kinetic energy in each, ``(n, channels)``. The energies add
        up to the mean of ``(u² + v²) / 2``.
    """
    states = _vorticity(x, lattice)
    fourier = fourier_of(lattice, states)
    return _in_shells(fourier, fourier.power(states) / 2, length)


@torch.no_grad()
def energy_transfer(model: Model, x: Trajectories, length: float = 2 * math.pi) -> tuple[Tensor, Tensor]:
    """Compute the mean rate at which a closure adds kinetic energy to each shell of wavenumbers.

    The closure is the model's drift without its known drift. The noise and a memory's term do not count.

    Args:
        model: A layer, a hybrid or a memory, on a lattice with two periodic axes.
        x: The vorticity, as fields or as flat states. Only complete ones count.
        length: The length of the domain along its last axis, which sets the units.

    Returns:
        The wavenumbers ``(n,)`` of the shells, and the rates ``(n, channels)``. A negative rate drains energy, and a
        positive one is backscatter.
    """
    base: Any = getattr(model, "base", model)
    states = _vorticity(x, base.lattice).to(next(base.parameters()).device)
    fourier, solver = fourier_of(base.lattice, states), base.named_parts().get("known drift")
    products = states.new_zeros(base.channels, *fourier.size.shape)
    with evaluating(base):
        for chunk in states.split(CHUNK):
            closure = base(chunk) if solver is None else base(chunk) - in_own_dtype(solver)(chunk)
            products += (fourier.to_modes(chunk).conj() * fourier.to_modes(closure)).real.sum(0)
    return _in_shells(fourier, products / len(states), length)


def time_to_correlation(
    forecast: ArrayLike, truth: ArrayLike, lattice: Lattice, dt: float = 1.0, level: float = 0.8
) -> float:
    """Compute how long forecasts stay correlated with the truth.

    The correlation is that between two fields, over their sites. It is averaged over the forecasts at each lead.

    Args:
        forecast: Flat states ``(time, ..., r)`` or fields, from the start of the forecasts on.
        truth: The true states or fields, with the same leading axes or with ones that broadcast to them.
        lattice: The grid, which tells the axes of a field from those of an ensemble.
        dt: The time between two snapshots.
        level: The correlation at which a forecast counts as lost.

    Returns:
        The time at which the correlation falls to the level, or infinity if it never does.
    """
    require_lattice(lattice)
    ours = as_flat_states(as_tensor(forecast, "forecast"), lattice, "forecast").double()
    theirs = as_flat_states(as_tensor(truth, "truth"), lattice, "truth").double()
    if ours.ndim != theirs.ndim or ours.ndim < 2 or len(ours) != len(theirs):
        raise DataError(
            f"forecast has shape {tuple(ours.shape)} and truth {tuple(theirs.shape)}. Give both as (time, ..., r), "
            "with the same number of axes."
        )
    ours = ours - ours.mean(-1, keepdim=True)
    theirs = theirs - theirs.mean(-1, keepdim=True)
    correlations = torch.cosine_similarity(ours, theirs.to(ours.device), dim=-1, eps=0)
    # A forecast that has diverged counts as uncorrelated.
    by_lead = correlations.nan_to_num(0.0).reshape(len(ours), -1).mean(1).tolist()
    lead = next((lead for lead, correlation in enumerate(by_lead) if correlation <= level), None)
    if not lead:
        return math.inf if lead is None else 0.0
    within_step = (by_lead[lead - 1] - level) / (by_lead[lead - 1] - by_lead[lead])
    return as_positive(dt, "dt") * (lead - 1 + within_step)


def _vorticity(x: Any, lattice: Lattice | None) -> Tensor:
    if not isinstance(lattice, Lattice) or lattice.periodic != (True, True):
        raise SPOpInfError(
            "This diagnostic is for a vorticity, so it needs a Lattice with two periodic axes. For other fields, use "
            "wavenumber_spectrum."
        )
    states = pool(as_ensembles(as_flat_states(x, lattice, "x")))
    return states[states.isfinite().all(1)]


def _in_shells(fourier: Fourier, squares: Tensor, length: float) -> tuple[Tensor, Tensor]:
    """Turn squares of the vorticity's modes ``(channels, *waves)`` into those of the velocity, and sum each shell."""
    length = as_positive(length, "length")
    shells = (fourier.size * fourier.shape[-1] / (2 * math.pi)).round().long().flatten()
    spacing = length / fourier.shape[-1]
    energies = (-(spacing**2) * fourier.inverse_laplacian * fourier.multiplicity * squares).flatten(1).T
    summed = energies.new_zeros(int(shells.max()) + 1, energies.shape[1]).index_add(0, shells, energies)
    return torch.arange(len(summed), device=summed.device).to(summed) * (2 * math.pi / length), summed
