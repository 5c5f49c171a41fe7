"""The report of a fit, on one slide: the model as a whole on the left, and its worst states on the right."""

from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from torch import Tensor

from torch_spopinf.analysis import moments, plot_field, plot_series
from torch_spopinf.analysis.forecast_plots import plot_skill
from torch_spopinf.analysis.verification import verify
from torch_spopinf.cli.comparison import Assessment
from torch_spopinf.cli.figures.fields import draw_fields
from torch_spopinf.cli.figures.page import (
    ALARM,
    DATA,
    MODEL,
    OVER_LINES,
    TimeUnit,
    add_footnote,
    field_colors,
    new_page,
    save_page,
)
from torch_spopinf.cli.figures.states import draw_states
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import SPOpInfError, quietly

_MOST_STATES = 4  # columns that stay readable on a slide
_STARTS = 100  # forecasts: enough for the shape of a curve
_ENERGY_POINTS = 150  # averages along the record, which show its drift and not its weather
_CONTINUATION = 3  # record lengths of the model's run that are drawn
_HIGHEST_ENERGY = 10.0  # times the data's mean, beyond which the frame does not follow the model


def save_report(comparison: Assessment, path: Path, suffix: str) -> None:
    """Draw the report and write it in the format of `suffix`."""
    save_page(lambda: draw_report(comparison), path, suffix)


def draw_report(comparison: Assessment) -> Figure:
    """Return the figure, under the verdict."""
    title = f"{comparison.verdict()}\n{comparison.caveat(most=1)}".strip()
    figure = new_page(title, "black" if comparison.faithful and not comparison.astray else ALARM)
    shown = _shown_states(comparison)
    grid = figure.add_gridspec(1, 2, width_ratios=[1.6, max(len(shown), 2.5)], wspace=0.03)
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    unit, basis = TimeUnit.of(comparison.time_unit, comparison.dt), comparison.model.basis
    heights = [1.0, 1.0] if basis is None else [1.3, 1.0, 1.0]
    rows = left.add_gridspec(len(heights), 1, height_ratios=heights)
    panels = [left.add_subfigure(rows[row]) for row in range(len(heights))]
    _draw_skill(panels[0].subplots(), comparison, unit)
    _draw_energy(panels[1].subplots(), comparison, unit)
    if basis is not None:
        _draw_mean_field(panels[2], comparison, basis)
    if (lattice := comparison.model.lattice) is None:
        draw_states(right, comparison, shown, unit)
    else:
        draw_fields(right, comparison, lattice, unit)
    right.legend(
        handles=[Line2D([], [], linewidth=2, **style) for style in (DATA, MODEL)],
        loc="outside upper center",
        ncols=2,
        fontsize=12,
    )
    add_footnote(figure, _footnote(comparison, len(shown)))
    return figure


def _shown_states(comparison: Assessment) -> list[int]:
    everyone = list(range(len(comparison.names)))
    if len(everyone) <= _MOST_STATES or comparison.misfits is None:
        return everyone[:_MOST_STATES]
    return comparison.misfits.worst_first()[:_MOST_STATES]


def _footnote(comparison: Assessment, shown: int) -> str:
    sentences, count = [], len(comparison.names)
    if shown < count and comparison.misfits is None:
        sentences.append(f"The first {shown} of {count} states are shown.")
    elif shown < count:
        sentences.append(f"Of {count} states, the {shown} whose spread or mean is furthest off are shown.")
    sentences.append("The forecasts are of the record that the model and its rivals were fitted to.")
    return " ".join(sentences)


def _draw_skill(ax: Axes, comparison: Assessment, unit: TimeUnit) -> None:
    ax.set_title("Forecast error, in-sample")
    try:
        with quietly():  # the verdict tells of a divergence
            scores = verify(comparison.model, comparison.climate.settled, starts=_STARTS, seed=comparison.seed)
    except SPOpInfError:
        text = "Not scored: that takes a record\nat even steps, which varies\nand is long enough."
        ax.text(0.5, 0.5, text, ha="center", va="center", color="0.35", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    plot_skill(ax, scores, scores.dt / unit.size)
    ax.set(xlabel=unit.label("lead"), ylabel="relative energy score")
    ax.legend(fontsize=9, labelspacing=0.25, ncols=2, columnspacing=1, **OVER_LINES)


def _draw_energy(ax: Axes, comparison: Assessment, unit: TimeUnit) -> None:
    """Draw the energy of the record and then of a run of the model, as multiples of the data's mean."""
    climate, length, dt = comparison.climate, len(comparison.record), comparison.dt / unit.size
    level = float(climate.energy(climate.states).mean()) or 1.0
    stride = round(comparison.run.dt / comparison.dt)
    first_to_diverge = int(comparison.run.paths.isfinite().all(-1).sum(0).argmin())
    run = comparison.run.paths[:, first_to_diverge]
    run = run if comparison.diverged.any() else run[: _CONTINUATION * length // stride]
    block = stride * max(1, length // _ENERGY_POINTS // stride)
    data = _block_means(climate.energy(comparison.record) / level, block)
    model = _block_means(climate.energy(run.double()) / level, block // stride)
    top = 1.15 * max(float(data.nan_to_num().max()), min(float(model.nan_to_num().max()), _HIGHEST_ENERGY), 1.0)
    plot_series(ax, data, block * dt, color=DATA["color"])
    plot_series(ax, model.clamp(max=10 * top), block * dt, start=length * dt, color=MODEL["color"])
    ax.axhline(1, color=DATA["color"], linestyle="--", linewidth=1)
    if comparison.energy_ratio < top:
        ax.axhline(comparison.energy_ratio, color=MODEL["color"], linestyle="--", linewidth=1)
    if comparison.transient:
        ax.axvspan(0, comparison.transient * dt, color="0.9", label="transient, left out")
        ax.legend(loc="lower right", fontsize=9)
    ax.set(title="Energy: the record, then a free run", xlabel=unit.label("time"), ylabel="over data mean")
    ax.set(ylim=(0, top), xmargin=0)
    ax.locator_params(axis="x", nbins=5)


def _draw_mean_field(panel: SubFigure, comparison: Assessment, basis: POD) -> None:
    """Draw the time means as curves, or as images on one scale of colour. Further axes show their first slice."""
    sources = [(comparison.climate.states, DATA)] + (
        [] if comparison.diverged.all() else [(comparison.settled_run, MODEL)]
    )
    fields = [basis.decode(moments(states).mean).squeeze() for states, _ in sources]
    if fields[0].ndim < 2:
        ax = panel.subplots()
        for field, (_, style) in zip(fields, sources, strict=True):
            ax.plot(field.reshape(-1).numpy(), **style)
        ax.set(title="Mean field", xlabel="point", xmargin=0)
        return
    planes = [field.reshape(-1, *field.shape[-2:])[0] for field in fields]
    axes = panel.subplots(1, len(planes), squeeze=False)[0]
    for ax, plane, (_, style) in zip(axes, planes, sources, strict=True):
        plot_field(ax, plane, **field_colors(planes[0])).set(xticks=[], yticks=[], frame_on=False)
        ax.set_xlabel(style["label"], color=style["color"])
    panel.colorbar(axes[0].images[0], ax=list(axes))
    panel.suptitle("Mean field" if fields[0].ndim == 2 else "Mean field, first slice", fontsize=12)


def _block_means(values: Tensor, size: int) -> Tensor:
    return torch.stack([block.nanmean() for block in values.split(size)])
