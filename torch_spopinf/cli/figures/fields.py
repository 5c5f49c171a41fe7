"""The part of a report that shows a lattice: a space-time picture and the spectrum, beside the data's."""

from typing import Any

from matplotlib.figure import SubFigure
from torch import Tensor

from torch_spopinf.analysis.spectra import wavenumber_spectrum
from torch_spopinf.cli.comparison import Assessment
from torch_spopinf.cli.figures.page import DATA, MODEL, TimeUnit
from torch_spopinf.structure.lattice import Lattice

_ROWS = 150  # times in a picture, each about a quarter of the states' memory
_DECADES = 1e-8  # of the spectrum, below its peak
_LINES = ("-", "--", ":")  # one for each of the first channels


def draw_fields(panel: SubFigure, comparison: Assessment, lattice: Lattice, unit: TimeUnit) -> None:
    """Draw the first channel through time, in two dimensions along the middle row, and the spectra below."""
    axes = panel.subplot_mosaic([["data", "model"], ["spectrum", "spectrum"]], height_ratios=[1.6, 1])
    stride = round(comparison.run.dt / comparison.dt)
    data = _along_a_line(comparison.record[comparison.transient :: stride][-_ROWS:], lattice)
    run = comparison.run.paths[:, int(comparison.diverged.int().argmin())]
    model = _along_a_line(run[-len(data) :] if not comparison.diverged.all() else run[: len(data)], lattice)
    known = data[data.isfinite()]
    colors: dict[str, Any] = {"vmin": float(known.min()), "vmax": float(known.max()), "cmap": "RdBu_r"}
    for values, style in ((data, DATA), (model, MODEL)):
        extent = (0, values.shape[1], 0, len(values) * comparison.run.dt / unit.size)
        image = axes[style["label"]].imshow(values.numpy(), origin="lower", aspect="auto", extent=extent, **colors)
        axes[style["label"]].set_title(style["label"], color=style["color"])
        axes[style["label"]].set_xlabel("site" if len(lattice.shape) == 1 else "site in the middle row")
    axes["data"].set_ylabel(unit.label("time"))
    panel.colorbar(image, ax=axes["model"], label=comparison.names[0])

    ax, top = axes["spectrum"], 0.0
    runs = [] if comparison.diverged.all() else [(comparison.settled_run, MODEL)]
    for states, style in [(comparison.climate.states, DATA), *runs]:
        waves, power = wavenumber_spectrum(states, lattice)
        top = max(top, float(power[1:].max()))
        for name, line, channel in zip(comparison.names, _LINES, power.T, strict=False):
            ax.semilogy(waves[1:], channel[1:], line, color=style["color"], label=f"{name}, {style['label']}")
    ax.set(title="Spectrum", xlabel="cycles per site", ylabel="variance", xmargin=0)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], _DECADES * top))
    ax.legend(ncols=2)


def _along_a_line(states: Tensor, lattice: Lattice) -> Tensor:
    field = lattice.fields(states)[:, 0]
    return field if field.ndim == 2 else field[:, len(field[0]) // 2]
