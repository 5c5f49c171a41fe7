"""Long-run statistics of each component.

Every function takes one trajectory ``(time, r)``, an ensemble ``(time, batch, r)`` or a list of unequal trajectories,
and pools them. Values that are not finite count as missing. A statistic that the data do not define is NaN.
"""

from typing import Any, NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_finite, as_positive
from torch_spopinf.analysis._records import as_ensembles, pool
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.typing import ArrayLike, Trajectories


class Moments(NamedTuple):
    """Mean, standard deviation (dividing by the count), skewness and excess kurtosis, each ``(r,)``."""

    mean: Tensor
    std: Tensor
    skewness: Tensor
    kurtosis: Tensor


class StatisticErrors(NamedTuple):
    """Absolute differences from a reference, each ``(r,)``.

    `mean` and `std` are divided by the reference's standard deviation, and `correlation_time` by the reference's.
    """

    mean: Tensor
    std: Tensor
    skewness: Tensor
    kurtosis: Tensor
    correlation_time: Tensor


def moments(x: Trajectories) -> Moments:
    """Compute the first four moments of each state.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.

    Returns:
        The ``mean``, ``std``, ``skewness`` and excess ``kurtosis``, each of shape ``(r,)``.
    """
    states = pool(as_ensembles(x))
    mean = _mean(states)
    std = (states - mean).square().nanmean(0).sqrt()
    scores = (states - mean) / std
    return Moments(mean, std, scores.pow(3).nanmean(0), scores.square().square().nanmean(0) - 3)


def density(x: Trajectories, bins: int = 60, limits: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
    """Estimate the probability density of each state by a histogram.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        bins: The number of bins.
        limits: The range ``(low, high)``, or one such pair for each state. Default: the range of the data. Values
            outside it still count towards the total.

    Returns:
        The centres of the bins and the densities, each of shape ``(bins, r)``.
    """
    states = pool(as_ensembles(x))
    centers, width, index = _bin(states, bins, limits)
    counts = torch.stack([column[column >= 0].bincount(minlength=bins) for column in index.T], dim=1)
    return centers, counts / (width * states.isfinite().sum(0))


def joint_density(
    x: Trajectories, components: tuple[int, int] = (0, 1), bins: int = 60, limits: ArrayLike | None = None
) -> tuple[Tensor, Tensor]:
    """Estimate the joint density of two states by a histogram.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        components: The numbers of the two states.
        bins: The number of bins along each axis.
        limits: The range ``(low, high)``, or one such pair for each state. Default: the range of the data.

    Returns:
        The centres of the bins ``(bins, 2)``, and the density ``(bins, bins)`` with the first state along its rows.
    """
    if not hasattr(components, "__len__") or len(components) != 2:
        raise SPOpInfError(f"components is {components!r}. Give two indices, such as (0, 1).")
    states = pool(as_ensembles(x, components=components))
    centers, width, index = _bin(states, bins, limits)
    require_memory(16.0 * bins**2, "The joint density", "Use fewer bins.", states.device)
    rows, columns = index[(index >= 0).all(1)].T
    counts = (rows * bins + columns).bincount(minlength=bins**2).reshape(bins, bins)
    return centers, counts / (width.prod() * states.isfinite().all(1).sum())


def autocorrelation(x: Trajectories, lags: int | None = None) -> Tensor:
    """Compute the autocorrelation of each state.

    Each lag averages over the pairs that lie within one trajectory and are both present.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        lags: The longest lag, in steps. Default: half of the longest trajectory.

    Returns:
        The correlations at the lags from 0 on, of shape ``(lags + 1, r)``.
    """
    ensembles = as_ensembles(x)
    mean = _mean(pool(ensembles))
    lags = max(map(len, ensembles)) // 2 if lags is None else as_count(lags, "lags", least=0)
    require_memory(24.0 * lags * len(mean), "The autocorrelation", "Ask for fewer lags.", mean.device)
    products, pairs = mean.new_zeros(2, lags + 1, len(mean))
    for ensemble in ensembles:
        reach = min(lags + 1, len(ensemble))
        for i, anomalies in enumerate((ensemble - mean).unbind(-1)):
            products[:reach, i] += _lagged_products(anomalies.nan_to_num(), reach)
            pairs[:reach, i] += _lagged_products(anomalies.isfinite().double(), reach).round()
    covariance = (products / pairs).where(pairs > 0, torch.nan)
    return covariance / covariance[0]


def correlation_time(x: Trajectories, dt: float = 1.0, lags: int | None = None) -> Tensor:
    """Compute the integral of each state's autocorrelation, up to its first zero.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        dt: The time between two snapshots.
        lags: The longest lag, in steps. Default: half of the longest trajectory.

    Returns:
        The times, of shape ``(r,)``.
    """
    dt = as_positive(dt, "dt")
    return dt * torch.stack([_integrate_to_first_zero(curve) for curve in autocorrelation(x, lags).T])


def statistic_errors(x: Trajectories, reference: Trajectories, lags: int | None = None) -> StatisticErrors:
    """Compare the moments and the correlation times of a run with those of data.

    Args:
        x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, or a list of trajectories. All are pooled,
            and values that are not finite count as missing.
        reference: The data, in any of the same forms and at the same step.
        lags: The longest lag, in steps. Default: half of the longest trajectory.

    Returns:
        The absolute errors of the ``mean``, ``std``, ``skewness``, ``kurtosis`` and ``correlation_time``, each of shape
        ``(r,)``. The first two are divided by the data's standard deviation, and the last by the data's correlation
        time.
    """
    ours, theirs = moments(x), moments(reference)
    if len(ours.mean) != len(theirs.mean):
        raise DataError(f"x has {len(ours.mean)} components and reference has {len(theirs.mean)}. They must match.")
    device = ours.mean.device
    mean, std, skewness, kurtosis = ((a - b.to(device)).abs() for a, b in zip(ours, theirs, strict=True))
    times = correlation_time(x, lags=lags) / correlation_time(reference, lags=lags).to(device)
    spread = theirs.std.to(device)
    return StatisticErrors(mean / spread, std / spread, skewness, kurtosis, (times - 1).abs())


def _mean(states: Tensor) -> Tensor:
    # The second pass removes the first one's rounding, so that a constant component has no variance at all.
    mean = states.nanmean(0)
    return mean + (states - mean).nanmean(0)


def _lagged_products(series: Tensor, reach: int) -> Tensor:
    """Return Σ s[t, b]·s[t + k, b] over t and b for k below `reach`, ``(time, batch) -> (reach,)``."""
    length = next_fast_len(len(series) + reach, real=True)  # padding keeps the end from wrapping onto the start
    spectrum = torch.fft.rfft(series.T, length)
    return torch.fft.irfft((spectrum.real.square() + spectrum.imag.square()).sum(0), length)[:reach]


def _integrate_to_first_zero(curve: Tensor) -> Tensor:
    lags = curve.isfinite().nonzero()[:, 0]
    if len(lags) < 2:
        return curve.new_full((), torch.nan)
    lags, curve = lags.double(), curve[lags]
    if len(crossings := (curve <= 0).nonzero()):
        k = int(crossings[0])
        lags[k] = torch.lerp(lags[k - 1], lags[k], curve[k - 1] / (curve[k - 1] - curve[k]))
        lags, curve = lags[: k + 1], curve[: k + 1].clamp(min=0)
    return torch.trapezoid(curve, lags)


def _bin(states: Tensor, bins: int, limits: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Return bin centres ``(bins, r)``, widths ``(r,)`` and each value's bin, which is −1 if it has none."""
    bins, dim = as_count(bins, "bins"), states.shape[1]
    require_memory(24.0 * bins * dim, "The density", "Use fewer bins.", states.device)
    if limits is None:
        low, high = states.nan_to_num(torch.inf).amin(0), states.nan_to_num(-torch.inf).amax(0)
        margin = (low == high) * low.abs().clamp(min=1) / 2
        low, high = low - margin, high + margin
    else:
        pairs = as_finite(limits, "limits", states.device)
        if pairs.shape not in ((2,), (dim, 2)) or (pairs[..., 0] >= pairs[..., 1]).any():
            raise SPOpInfError(f"limits is {pairs.tolist()}. Give (low, high), or one pair a component, low < high.")
        low, high = pairs.expand(dim, 2).T
    width = (high - low) / bins
    index = ((states - low) / width).clamp(max=bins - 1).where((states >= low) & (states <= high), -1).long()
    return low + width * (torch.arange(bins, dtype=width.dtype, device=width.device)[:, None] + 0.5), width, index
