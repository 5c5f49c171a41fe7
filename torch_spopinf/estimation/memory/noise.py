"""The pattern of a stencil memory's noise on a plane, from the spectrum of its errors."""

import torch
from torch import Tensor

from torch_spopinf.structure.fourier import Fourier
from torch_spopinf.structure.lattice import Neighbourhood

EMPTY = 1e-10  # of the mean power: a mode with less is one that the record does not have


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
