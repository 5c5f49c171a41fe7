"""Power spectra."""

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count, as_positive
from torch_spopinf.analysis._records import as_ensembles, pool
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.typing import Trajectories

SEGMENTS = 4  # in the longest trajectory, by default: with their overlaps, seven periodograms to average
SHORTEST, LONGEST = 16, 1024  # snapshots in a default segment: a curve needs some points, and gains nothing from more


def spectrum(x: Trajectories, dt: float = 1.0, length: int | None = None) -> tuple[Tensor, Tensor]:
    """Estimate the power spectrum of each state by Welch's method.

    The segments overlap by half, and have a Hann window. Only complete segments count.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        dt: The time between two snapshots.
        length: The number of snapshots in each segment. Default: chosen from the length of the data.

    Returns:
        The frequencies ``(n,)`` in cycles per unit of time, and the power densities ``(n, r)``. Their integral is the
        variance. They are NaN if no segment is complete.
    """
    ensembles, dt = as_ensembles(x), as_positive(dt, "dt")
    length = segment_length(max(map(len, ensembles))) if length is None else as_count(length, "length", least=2)
    mean = pool(ensembles).nanmean(0)
    window = torch.hann_window(length, dtype=mean.dtype, device=mean.device)
    frequencies = torch.fft.rfftfreq(length, dt, dtype=mean.dtype, device=mean.device)
    power, count = mean.new_zeros(len(frequencies), len(mean)), torch.zeros_like(mean)
    for ensemble in (ensemble for ensemble in ensembles if len(ensemble) >= length):
        segments = (ensemble - mean).unfold(0, length, length - length // 2).flatten(0, 1)
        complete = segments.isfinite().all(-1)
        power += torch.fft.rfft(segments.where(complete[..., None], 0) * window).abs().square().sum(0).T
        count += complete.sum(0)
    power[1 : (length + 1) // 2] *= 2  # these stand for their negative frequencies too
    return frequencies, dt * power / (count * window.square().sum())


def wavenumber_spectrum(x: Trajectories, lattice: Lattice) -> tuple[Tensor, Tensor]:
    """Compute how the variance of fields is spread over wavenumbers.

    In two dimensions the variance is summed over rings. An axis that is not periodic is treated as if it were.

    Args:
        x: Flat states ``(time, r)``, an ensemble, or a list of trajectories. Only complete states count.
        lattice: The grid on which the states lie.

    Returns:
        The wavenumbers ``(n,)`` in cycles per site, and each channel's variance at them, ``(n, channels)``. These add
        up to the whole variance.
    """
    lattice.require_fit(x, "x")
    states = pool(as_ensembles(x))
    fields = lattice.fields(states[states.isfinite().all(1)]).transpose(0, 1)
    offsets = fields - fields.flatten(1).mean(1).view(-1, *[1] * (fields.ndim - 1))
    axes = list(range(2, fields.ndim))
    power = torch.fft.fftn(offsets, dim=axes, norm="forward").abs().square().mean(1).flatten(1).T
    waves = torch.meshgrid(*(torch.fft.fftfreq(size, device=power.device) for size in lattice.shape), indexing="ij")
    rings = (torch.stack(waves).norm(dim=0).flatten() * min(lattice.shape)).round().long()
    summed = power.new_zeros(int(rings.max()) + 1, lattice.channels).index_put((rings,), power, accumulate=True)
    return torch.arange(len(summed), device=power.device).to(power) / min(lattice.shape), summed


def segment_length(snapshots: int) -> int:
    """Return the default length of a segment, for trajectories of up to so many snapshots."""
    return max(min(max(snapshots // SEGMENTS, SHORTEST), LONGEST, snapshots), 2)
