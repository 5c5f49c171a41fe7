"""The report: energy, series, densities and autocorrelations, data against model."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_spopinf.analysis import correlation_time, plot_autocorrelation, plot_density, plot_series
from torch_spopinf.cli.comparison import Comparison

_MOST_ROWS = 6
_DATA: dict[str, Any] = {"color": "0.15", "label": "data"}
_MODEL: dict[str, Any] = {"color": "#d95f02", "label": "model"}


def save_report(comparison: Comparison, path: Path, suffix: str) -> None:
    """Draw the report and write it in the format of `suffix`."""
    with matplotlib.rc_context({"text.usetex": False, "text.parse_math": True}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw_report(comparison).savefig(path, format=suffix[1:].lower(), dpi=110)


def draw_report(comparison: Comparison) -> Figure:
    """Return the figure: the energy on top, then a row for each of the leading states."""
    rows = min(len(comparison.names), _MOST_ROWS)
    figure = Figure(figsize=(12, 2.8 + 1.9 * rows), layout="constrained")
    grid = figure.add_gridspec(1 + rows, 3, width_ratios=[2, 1, 1], height_ratios=[1.3] + [1] * rows)
    figure.suptitle(comparison.verdict(), fontweight="bold", color="black" if comparison.faithful else "#b2182b")
    _draw_energy(figure.add_subplot(grid[0, :]), comparison)

    record = comparison.record[comparison.transient :]
    memory = correlation_time(record[:, :rows]).nan_to_num(1.0).median()
    lags = max(1, min(round(12 * float(memory)) + 5, len(record) // 3))
    for row in range(rows):
        _draw_state([figure.add_subplot(grid[1 + row, column]) for column in range(3)], comparison, row, lags)
    if rows < len(comparison.names):
        figure.supxlabel(f"The first {rows} of {len(comparison.names)} states. The energy counts all.", fontsize=10)
    return figure


def _draw_energy(ax: Axes, comparison: Comparison) -> None:
    """Draw the energy of the record and then of the model's continuation, as multiples of the data's mean."""
    level = float(comparison.climate.energy(comparison.climate.states).mean()) or 1.0
    length, dt = len(comparison.record), comparison.dt
    run = comparison.run.paths[
        :, int(comparison.run.paths.isfinite().all(-1).sum(0).argmin())
    ]  # the first to diverge, if any
    stride = round(comparison.run.dt / dt)
    run = run if comparison.diverged.any() else run[: 3 * length // stride]
    block = stride * max(1, length // 150 // stride)
    data = _block_means(comparison.climate.energy(comparison.record) / level, block)
    model = _block_means(comparison.climate.energy(run) / level, block // stride)
    top = 1.15 * max(float(data.nan_to_num().max()), min(float(model.nan_to_num().max()), 10.0), 1.0)
    plot_series(ax, data, block * dt, **_DATA)
    plot_series(ax, model.clamp(max=10 * top), block * dt, start=length * dt, **_MODEL)
    ax.axhline(1, color=_DATA["color"], linestyle="--", linewidth=1, label="data mean")
    if not comparison.diverged.all():
        ratio = comparison.energy_ratio
        label = f"model's long-run mean: {ratio:.3g}"
        ax.axhline(min(ratio, 10 * top), color=_MODEL["color"], linestyle="--", linewidth=1, label=label)
    if comparison.transient:
        ax.axvspan(0, comparison.transient * dt, color="0.9", label="transient, left out")
    ax.set(ylabel="energy / data mean", ylim=(0, top), xmargin=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False)


def _draw_state(axes: list[Axes], comparison: Comparison, index: int, lags: int) -> None:
    series, density, correlation = axes
    name, dt = comparison.names[index][:40], comparison.dt
    data, record = comparison.climate.states[:, index], comparison.record[comparison.transient :, index]
    window, stride = min(len(record), 6 * lags), round(comparison.run.dt / dt)
    low, high = float(data.min()), float(data.max())
    reach = max(high - low, abs(low), abs(high)) or 1.0  # how far from the data the frame follows the model
    plot_series(series, record[-window:], dt, name=name, **_DATA)
    plot_autocorrelation(correlation, record, dt, lags=lags, **_DATA)
    if comparison.diverged.all():
        path = comparison.run.paths[: window // stride + 1, 0, index]
        path = path[: 1 + int(((path >= low - reach) & (path <= high + reach)).cumprod(0).sum())]  # until it escapes
    else:
        run = comparison.settled_run[..., index : index + 1]
        path = run[-window // stride :, 0, 0]
        plot_autocorrelation(correlation, run, stride * dt, lags=lags // stride, **_MODEL)
        low, high = max(min(low, float(run.min())), low - reach), min(max(high, float(run.max())), high + reach)
    margin = max(0.05 * (high - low), 1e-6 * reach)
    limits = (low - margin, high + margin)
    plot_series(series, path.clamp(low - 9 * reach, high + 9 * reach), stride * dt, name=name, **_MODEL)
    bins = min(60, max(10, round(len(data) ** 0.5)))
    plot_density(density, data, bins=bins, limits=limits, name=name, **_DATA)
    if not comparison.diverged.all():
        plot_density(density, run, bins=bins, limits=limits, name=name, **_MODEL)
    series.set(ylim=limits, xmargin=0)
    density.set_ylim(bottom=0)
    correlation.set(ylabel="autocorrelation", ylim=(-1.05, 1.05), xmargin=0)


def _block_means(values: Tensor, size: int) -> Tensor:
    return torch.stack([block.nanmean() for block in values.split(size)])
