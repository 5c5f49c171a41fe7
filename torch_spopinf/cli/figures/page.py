"""What the figures share: a slide's shape, the colours, and a readable unit of time."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import matplotlib
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from torch import Tensor

from torch_spopinf.analysis.forecast_plots import MODEL_COLOR
from torch_spopinf.analysis.plots import plain_text
from torch_spopinf.data.regular import MONTH
from torch_spopinf.data.timeline import Timeline

DATA: dict[str, Any] = {"color": "0.15", "label": "data"}
MODEL: dict[str, Any] = {"color": MODEL_COLOR, "label": "model"}
ALARM = "#b2182b"
OVER_LINES: dict[str, Any] = {"frameon": True, "edgecolor": "none", "framealpha": 0.9}  # a legend that hides them

_SLIDE = (13.33, 7.5)  # inches, 16:9
_DPI = 144  # 1920 by 1080 pixels
_LONGEST_NAME = 24  # characters that fit above a panel
_IN_DAYS = {"years": 12 * MONTH, "months": MONTH, "days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440, "s": 1 / 86400}
_UNNAMED = "data's unit"
_NEARLY = 0.9  # a step of this share of a unit counts as one, as February does
_STYLE: dict[Any, Any] = {
    "text.usetex": False,
    "text.parse_math": True,
    "font.size": 11,
    "axes.titlesize": 12,
    "xtick.labelsize": 10,
    "ytick.labelsize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "legend.frameon": False,
    "legend.fontsize": 10,
}


class TimeUnit(NamedTuple):
    """The unit on an axis, and its size in the data's own."""

    name: str
    size: float

    @classmethod
    def of(cls, unit: str | None, step: float) -> Self:
        """Days give way to the largest unit that a step fills."""
        if unit != "days":
            return cls(plain_text(unit or _UNNAMED), 1.0)
        name = next((name for name, days in _IN_DAYS.items() if step >= _NEARLY * days), "s")
        return cls(name, _IN_DAYS[name])

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.name})"

    @property
    def frequency_label(self) -> str:
        if self.name in ("s", "seconds"):
            return "frequency (Hz)"
        if self.name == _UNNAMED:
            return "cycles per unit time"
        return f"cycles per {self.name.removesuffix('s') if self.name in _IN_DAYS else self.name}"


def new_page(title: str, color: str = "black") -> Figure:
    """Return an empty slide under a title."""
    figure = Figure(figsize=_SLIDE)
    figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.06)
    figure.suptitle(plain_text(title), fontsize=15, fontweight="bold", color=color, wrap=True)
    return figure


def add_footnote(figure: Figure, text: str) -> None:
    figure.supxlabel(plain_text(text), fontsize=10, color="0.35", wrap=True)


def short_name(name: str) -> str:
    return plain_text(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def label_time(ax: Axes, timeline: Timeline, lowest: bool) -> None:
    if timeline.epoch is not None:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=lowest))
    elif lowest:
        ax.set_xlabel(plain_text(f"time ({timeline.unit})" if timeline.unit else "time"))


def field_colors(field: Tensor) -> dict[str, Any]:
    """A field of one sign, such as a temperature, would be a single colour on a scale about zero."""
    known = field[field.isfinite()]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    return {"vmin": low, "vmax": high, "cmap": "viridis"} if low * high > 0 else {"limit": max(-low, high) or None}


def save_page(draw: Callable[[], Figure], path: Path, suffix: str) -> None:
    """Draw a figure in the common style, and write it in the format of `suffix`."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw().savefig(path, format=suffix[1:].lower(), dpi=_DPI)
