"""A column for each of a few states: a stretch of its series, its spectrum and its density, data against model."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import NullFormatter
from torch import Tensor

from torch_spopinf.analysis import correlation_time, density, plot_series, plot_spectrum
from torch_spopinf.analysis.spectra import segment_length
from torch_spopinf.cli.comparison import Assessment
from torch_spopinf.cli.figures.page import ALARM, DATA, MODEL, TimeUnit, short_name
from torch_spopinf.data.splitting import thinned

_MEMORIES = 30  # correlation times in the stretch of a series: several swings, each still visible
_FEWEST_STEPS = 60  # in that stretch, for states with hardly any memory
_SEGMENTS = 32  # of the record that its spectrum averages, which bounds the cost of a long one
_FEWEST_BINS, _MOST_BINS = 10, 40
_REACH = 1e4  # ranges of the data up to which the frame follows a model that stays finite
_TALLEST = 5  # times the lower peak at which the higher of two densities is cut off, so that both show


def draw_states(panel: SubFigure, comparison: Assessment, shown: list[int], unit: TimeUnit) -> None:
    """Fill `panel` with the states of these indices."""
    axes = panel.subplots(3, len(shown), squeeze=False)
    window, segments = _window(comparison, shown), _segments(comparison)
    for (series, spectrum, histogram), index in zip(axes.T, shown, strict=True):
        limits = _limits(comparison, index)
        _draw_series(series, comparison, index, window, limits, unit)
        _draw_spectrum(spectrum, comparison, index, segments, unit)
        _draw_density(histogram, comparison, index, limits)
        series.set_title(_heading(comparison, index), color=ALARM if index in comparison.astray else "black")
    for row, label in zip(axes, ("series", "power spectrum", "density"), strict=True):
        for ax in row:
            ax.set_ylabel(label if ax is row[0] else "")
    panel.align_ylabels(axes[:, 0])


def _heading(comparison: Assessment, index: int) -> str:
    name = short_name(comparison.names[index])
    if comparison.misfits is None or not (ratio := comparison.misfits.spread_ratio[index]).isfinite():
        return name
    return f"{name}\nspread × {float(ratio):.3g}"


def _window(comparison: Assessment, shown: list[int]) -> int:
    """Return the number of the record's steps that a series shows."""
    record = comparison.record[comparison.transient :, shown]
    memory = float(correlation_time(record).nan_to_num(1.0).median())
    return min(max(round(_MEMORIES * memory), _FEWEST_STEPS), len(record))


def _segments(comparison: Assessment) -> Tensor:
    """Return stretches ``(length, n, r)`` of the record at the step of the model's run, so that both alias alike."""
    record = thinned(comparison.climate.settled, _stride(comparison))
    windows = record.sample(_SEGMENTS, segment_length(max(len(run.states) for run in record.runs)))
    assert windows is not None
    return torch.stack(windows.states)


def _stride(comparison: Assessment) -> int:
    return round(comparison.run.dt / comparison.climate.settled.dt)


def _limits(comparison: Assessment, index: int) -> tuple[float, float]:
    """Return a frame that holds the data, and the model unless it runs away."""
    data = comparison.climate.states[:, index]
    low, high = float(data.min()), float(data.max())
    size = high - low or abs(high) or 1.0
    if comparison.diverged.all():
        return low - size, high + size
    run = comparison.settled_run[..., index]
    low, high = (
        max(min(low, float(run.min())), low - _REACH * size),
        min(max(high, float(run.max())), high + _REACH * size),
    )
    margin = 0.05 * max(high - low, size)
    return low - margin, high + margin


def _draw_series(
    ax: Axes, comparison: Assessment, index: int, window: int, limits: tuple[float, float], unit: TimeUnit
) -> None:
    steps = window // _stride(comparison) + 1
    path = comparison.run.paths[:steps, 0] if comparison.diverged.all() else comparison.settled_run[-steps:, 0]
    low, high = limits
    plot_series(ax, path[:, index].clamp(2 * low - high, 2 * high - low), comparison.run.dt / unit.size, **MODEL)
    plot_series(ax, comparison.record[-window:, index], comparison.dt / unit.size, **DATA)
    ax.set(xlabel=unit.label("time"), ylim=limits, xmargin=0)


def _draw_spectrum(ax: Axes, comparison: Assessment, index: int, segments: Tensor, unit: TimeUnit) -> None:
    dt, length = comparison.run.dt / unit.size, len(segments)
    plot_spectrum(ax, segments, dt, index, length=length, linewidth=1.1, **DATA)
    if not comparison.diverged.all():
        plot_spectrum(ax, comparison.settled_run, dt, index, length=length, linewidth=1.4, **MODEL)
    ax.set_xlabel(unit.frequency_label)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())


def _draw_density(ax: Axes, comparison: Assessment, index: int, limits: tuple[float, float]) -> None:
    """Each curve has bins over its own range, so that a narrow one keeps its shape beside a wide one."""
    sources = [(comparison.climate.states[:, index], DATA)]
    if not comparison.diverged.all():
        sources.append((comparison.settled_run[..., index].flatten(), MODEL))
    peaks = []
    for values, style in sources:
        bins = min(max(round(len(values) ** 0.5), _FEWEST_BINS), _MOST_BINS)
        centers, heights = (part[:, 0].numpy() for part in density(values, bins))
        ax.fill_between(centers, heights, color=style["color"], alpha=0.15, linewidth=0)
        ax.plot(np.pad(centers, 1, "edge"), np.pad(heights, 1), **style)
        peaks.append(float(heights.max()))
    top = 1.08 * min(max(peaks), _TALLEST * min(peaks))
    ax.set(xlabel=short_name(comparison.names[index]), xlim=limits, ylim=(0, top if 0 < top < np.inf else 1), yticks=[])
