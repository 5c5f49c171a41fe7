"""A stencil's memory on a periodic plane, seen wavenumber by wavenumber: its stability, and the shape of its noise."""

import torch
from torch import Tensor

from torch_spopinf.structure.fourier import Fourier
from torch_spopinf.structure.lattice import Neighbourhood
from torch_spopinf.structure.memory import Lags

WAVES = 13  # along an axis, at which the growth is evaluated. It varies smoothly, since a site sees few others.
EMPTY = 1e-10  # of the mean power: a mode with less is one that the record does not have


def error_growth(lags: Lags, weights: Tensor, around: Neighbourhood) -> float:
    """Return the largest factor by which a memory's own corrections can grow in a step, among all the waves.

    Each correction is fed back at the lags. For one wave, that is an autoregression, whose largest root is its growth.
    The waves are sampled evenly, so the answer holds on a plane of any size.
    """
    if not lags.steps:
        return 0.0
    channels = lags.dim
    _, _, on_residuals = lags.split(weights.cpu())
    angles = torch.linspace(-torch.pi, torch.pi, WAVES, dtype=weights.dtype, device="cpu")
    wave_vectors = torch.cartesian_prod(angles, angles[WAVES // 2 :])  # the other half are their mirror images
    phases = (1j * wave_vectors @ on_residuals.new_tensor(around.offsets).T.to(torch.complex128)).exp()
    responses = torch.einsum("lijn,kn->klij", on_residuals.unflatten(-1, (channels, -1)).to(phases), phases)

    size = lags.reach * channels
    companions = torch.ones(size - channels, dtype=phases.dtype, device="cpu").diag(-channels).repeat(len(phases), 1, 1)
    for place, lag in enumerate(lags.steps):
        companions[:, :channels, (lag - 1) * channels : lag * channels] = responses[:, place]
    return float(torch.linalg.eigvals(companions).abs().max())


def noise_taps(error_power: Tensor, state_power: Tensor, fourier: Fourier, around: Neighbourhood) -> Tensor:
    """Return the weights on neighbouring increments whose noise has nearly the spectrum of the errors.

    The fit is to the relative error of each mode's amplitude. A noise that is only right in total would force the long
    waves hundreds of times too hard, and the memory would pile that up as energy.

    Args:
        error_power: The power of the memory's errors, ``(channels, *waves)``.
        state_power: The power of the record. Modes that a spectral solver has cut off do not count.
        fourier: The tables of the lattice.
        around: The neighbours whose increments drive a site.

    Returns:
        One weight for each neighbour, with a norm of 1. All are zero if there are no errors.
    """
    error_shares = _shares(error_power, fourier)
    is_present = (error_shares > EMPTY) & (_shares(state_power, fourier) > EMPTY)
    wave_vectors = torch.stack(fourier.wavenumbers)[:, is_present]
    responses = (error_power.new_tensor(around.offsets) @ wave_vectors).cos()
    relative_responses = responses / error_shares[is_present].sqrt()
    # Opposite neighbours have the same cosine. The pseudo-inverse gives them equal weights.
    taps = torch.linalg.pinv(relative_responses.T, rtol=EMPTY).sum(1)
    return (taps / taps.norm()).nan_to_num()


def _shares(power: Tensor, fourier: Fourier) -> Tensor:
    """Return each mode's power over the mean power, averaged over the channels."""
    mean_power = fourier.mean_over_modes(power)[:, None, None]
    return (power / mean_power).nan_to_num(0, 0, 0).mean(0)
