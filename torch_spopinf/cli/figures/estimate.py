"""An analysis beside its observations: the end of each state's record with its band, and any field."""

import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torch_spopinf.analysis.plots import plot_field
from torch_spopinf.assimilation.analysis import Analysis
from torch_spopinf.cli.figures.page import ALARM, DATA, MODEL, field_colors, label_time, new_page, save_page, short_name
from torch_spopinf.data.timeline import Timeline
from torch_spopinf.structure.equations import state_names

_MOST_PANELS, _MOST_ROWS = 12, 4  # that stay readable on a slide
_SHOWN = 120  # times with an observation, which can still be told apart
_FIELD_ROWS = 300  # the most steps in the picture of a line


def save_estimate(analysis: Analysis, timeline: Timeline, path: Path, suffix: str) -> None:
    save_page(lambda: draw_estimate(analysis, timeline), path, suffix)


def draw_estimate(analysis: Analysis, timeline: Timeline) -> Figure:
    model, seen = analysis.model, analysis.observed.values.isfinite().any(1).nonzero()[:, 0]
    title = f"Estimate from observations: the innovations are {analysis.innovation_ratio:.2f} of their expected size"
    figure, shown = new_page(title, ALARM if analysis.warnings else "black"), slice(int(seen[-_SHOWN:][0]), None)
    if model.basis is None and model.lattice is None:
        _draw_states(figure.add_subfigure(figure.add_gridspec()[0]), analysis, timeline, shown, _MOST_PANELS)
    else:
        grid = figure.add_gridspec(1, 2, width_ratios=[3, 2])
        left, right = map(figure.add_subfigure, (grid[0], grid[1]))
        _draw_field(left, analysis, slice(max(shown.start, len(analysis.mean) - _FIELD_ROWS), None), int(seen[-1]))
        _draw_states(right, analysis, timeline, shown, _MOST_ROWS)
    return figure


def _draw_states(panel: SubFigure, analysis: Analysis, timeline: Timeline, shown: slice, most: int) -> None:
    model, sensors = analysis.model, analysis.observed.sensors
    names, panels = state_names(model.names, model.dim), min(model.dim, most)
    columns, times = math.ceil(panels / _MOST_ROWS), timeline.times[shown]
    times = times if timeline.epoch is None else timeline.dates(times)
    for state in range(panels):
        ax = panel.add_subplot(math.ceil(panels / columns), columns, state + 1)
        mean, band = analysis.mean[shown, state].numpy(), 2 * analysis.spread[shown, state].numpy()
        ax.fill_between(times, mean - band, mean + band, color=MODEL["color"], alpha=0.25, lw=0, label="± 2 spreads")
        ax.plot(times, mean, color=MODEL["color"], label="estimate")
        if sensors.states is not None and (own := sensors.states == state).any():
            ax.plot(times, analysis.observed.values[shown][:, own], ".", color=DATA["color"], ms=4, label="observed")
        ax.set_title(short_name(names[state]), loc="left", fontweight="bold")
        ax.set_xmargin(0)
        label_time(ax, timeline, lowest=state >= panels - columns)
    handles = {label: each for ax in panel.axes for each, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    panel.legend(handles.values(), handles, loc="outside lower center", ncols=3)


def _draw_field(panel: SubFigure, analysis: Analysis, shown: slice, last: int) -> None:
    """Draw a line through time, or the first plane of anything larger at the `last` observation."""
    model, observed = analysis.model, analysis.observed
    shape = (model.channels, *model.lattice.shape) if model.lattice else getattr(model.basis, "field_shape", ())
    is_line = sum(size > 1 for size in shape) < 2 or (model.lattice is not None and len(shape) == 2)
    rows = shown if is_line else slice(last, last + 1)
    estimate = (model.basis.decode(analysis.mean[rows]) if model.basis else analysis.mean[rows]).flatten(1)
    places = observed.sensors.points if model.basis else observed.sensors.states
    fields = {"Estimate": estimate}
    if places is not None:
        fields = {
            "Observed": torch.full_like(estimate, torch.nan).index_copy(1, places, observed.values[rows])
        } | fields

    def plane(values: Tensor) -> Tensor:
        sizes = [size for size in shape if size > 1]
        return values[:, : sizes[-1]].T if is_line else values.view(-1, *sizes[-2:])[0].T

    axes, colors = panel.subplots(1, len(fields), squeeze=False, sharey=True)[0], field_colors(plane(estimate))
    for ax, (name, values) in zip(axes, fields.items(), strict=True):
        plot_field(ax, plane(values), interpolation="nearest", **colors).set(title=name, facecolor="0.8")
        if not is_line and plane(values).isfinite().double().mean() < 0.05:  # single points would not show
            x, y = np.nonzero(plane(values).isfinite().numpy())
            ax.scatter(x, y, c=plane(values)[x, y], norm=ax.images[0].norm, cmap=ax.images[0].cmap, edgecolors="k")
        ax.set_xlabel("point" if is_line else "")
    axes[0].set_ylabel("step" if is_line else "")
    panel.colorbar(axes[-1].images[0], ax=list(axes))
