"""The fan chart: the end of a record, and the ensemble that continues it."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_spopinf.analysis.forecast_plots import plot_fan
from torch_spopinf.cli.figures.page import ALARM, DATA, label_time, new_page, save_page, short_name
from torch_spopinf.cli.observations import StatesInFile
from torch_spopinf.cli.outcome import counted
from torch_spopinf.cli.outputs import Paths
from torch_spopinf.data.regular import SKIPPED

_MOST_PANELS, _MOST_ROWS = 12, 4  # that stay readable on a slide
_PAST = 2  # forecast lengths of the record that are shown
_FEWEST_PAST = 20  # rows, so that a short forecast still has its context
_REACH = 3  # ranges of the record beyond which the frame does not follow a diverging ensemble


def save_fan(past: StatesInFile, start: int, paths: Paths, path: Path, suffix: str) -> None:
    """Draw the forecast from row `start`, and write it in the format of `suffix`."""
    save_page(lambda: draw_fan(past, start, paths), path, suffix)


def draw_fan(past: StatesInFile, start: int, paths: Paths) -> Figure:
    """Return the figure: a panel for each of the leading states."""
    panels = min(len(paths.names), _MOST_PANELS)
    columns = math.ceil(panels / _MOST_ROWS)
    diverged = int(paths.states[-1].isnan().any(-1).sum())
    figure = new_page(_title(paths, panels, diverged), ALARM if diverged else "black")
    first = max(start - max(_PAST * (len(paths.states) - 1), _FEWEST_PAST), 0)
    times, states = _with_open_gaps(past, first)
    ahead = paths.times
    if paths.dates:
        times, ahead = past.timeline.dates(times), past.timeline.dates(ahead)
    for index in range(panels):
        ax = figure.add_subplot(math.ceil(panels / columns), columns, index + 1)
        ax.plot(times, states[:, index], linewidth=1.3, marker="." if len(times) == 1 else "", **DATA)
        plot_fan(ax, ahead, paths.states[..., index])
        ax.axvline(ahead[0], color="0.7", linewidth=0.8, zorder=0)
        ax.set_title(short_name(paths.names[index]), loc="left", fontweight="bold")
        ax.set_xmargin(0)
        _limit_frame(ax, past.states[:, index])
        label_time(ax, past.timeline, lowest=index >= panels - columns)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, fontsize=11)
    return figure


def _title(paths: Paths, panels: int, diverged: int) -> str:
    title = f"Forecast from {paths.dates[0] if paths.dates else f'time {paths.times[0]:.6g}'}"
    title += f" with {counted(paths.states.shape[1], 'member')}"
    title += f", of which {diverged:,} diverged" if diverged else ""
    return title + (f": the first {panels} of {len(paths.names)} states" if panels < len(paths.names) else "")


def _with_open_gaps(past: StatesInFile, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and states from row `first`, with a row of NaN in each gap so that no line crosses it."""
    times, states = past.timeline.times[first:], past.states[first:].double().numpy()
    times, states = times[np.isfinite(times)], states[np.isfinite(times)]
    gaps = np.flatnonzero(past.even & (np.diff(times) > SKIPPED * past.step)) + 1
    return np.insert(times, gaps, times[gaps]), np.insert(states, gaps, np.nan, axis=0)


def _limit_frame(ax: Axes, record: Tensor) -> None:
    known = record[record.isfinite()]
    low, high = float(known.min()), float(known.max())
    if len(known) >= _FEWEST_PAST and high > low:  # fewer say little of the range
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, low - _REACH * (high - low)), min(top, high + _REACH * (high - low)))
