"""The figure of a verification: skill, correlation, spread and ranks."""

from pathlib import Path

from matplotlib.figure import Figure

from torch_spopinf.analysis.forecast_plots import plot_correlation, plot_ranks, plot_skill, plot_spread
from torch_spopinf.analysis.verification import Verification
from torch_spopinf.cli.figures.page import OVER_LINES, TimeUnit, add_footnote, new_page, save_page
from torch_spopinf.cli.observations import StatesInFile
from torch_spopinf.cli.outcome import counted


def save_scores(scores: Verification, data: StatesInFile, in_sample: bool, path: Path, suffix: str) -> None:
    """Draw the scores, and write them in the format of `suffix`."""
    save_page(lambda: draw_scores(scores, data, in_sample), path, suffix)


def draw_scores(scores: Verification, data: StatesInFile, in_sample: bool) -> Figure:
    """Return the figure: the skill on the left, and what explains it on the right."""
    figure = new_page(f"Forecasts of {data.path.name}{', in-sample' if in_sample else ''}")
    axes = figure.subplot_mosaic(
        [["skill", "correlation", "correlation"], ["skill", "spread", "ranks"]], width_ratios=[2, 1, 1]
    )
    unit = TimeUnit.of(data.timeline.unit, data.step)
    for name, plot, title in (
        ("skill", plot_skill, "Error of the ensemble: lower is better"),
        ("correlation", plot_correlation, "Correlation: higher is better"),
        ("spread", plot_spread, "Spread: 1 is honest"),
    ):
        plot(axes[name], scores, data.step / unit.size).set(title=title, xlabel=unit.label("lead"))
    plot_ranks(axes["ranks"], scores).set_title("Ranks: flat is honest")
    axes["skill"].legend(fontsize=12, **OVER_LINES)
    lost = f" Up to {scores.diverged.max():.1%} of the members diverged." if scores.diverged.any() else ""
    add_footnote(
        figure,
        f"{counted(scores.starts, 'forecast')} of {counted(scores.ranks.shape[-1] - 1, 'member')}. Bands are one "
        f"standard error. The VAR, of order {scores.var_order}, and climatology were fitted to "
        f"{'the training record' if scores.trained else 'this same record'}.{lost}",
    )
    return figure
