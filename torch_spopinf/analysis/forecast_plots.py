"""Plots of ensemble forecasts and of their scores. Each draws on a Matplotlib axis and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.analysis.skill import Skill
from torch_spopinf.analysis.verification import Verification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL_COLOR = "#d95f02"
BANDS = {0.9: 0.2, 0.5: 0.4}  # the share of the members in each band of a fan, and its opacity
MOST_RANK_BINS = 20  # with more, a few hundred forecasts show only noise
_RIVALS: dict[str, dict[str, Any]] = {
    "var": {"label": "VAR", "color": "#1f78b4", "marker": "s", "markersize": 3.5},
    "persistence": {"label": "persistence", "color": "0.55", "linestyle": ":", "marker": "."},
}
_MODEL: dict[str, Any] = {"label": "model", "color": MODEL_COLOR, "marker": "o", "markersize": 4.5, "zorder": 3}
_IDEAL: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1}
_HIGHEST_SCORE = 2.0  # times climatology's: persistence tends to this, and a frame that went on would flatten the rest
_LOWEST_SCORE = 0.05  # and a curve that stays below this lies on the axis
_ROUNDING = 1e-16


def plot_fan(ax: "Axes", times: Any, ensemble: Tensor) -> "Axes":
    """Draw the median and the central bands of one state's ensemble ``(time, members)``, and one member."""
    members = ensemble.double().where(ensemble.isfinite(), torch.nan)
    for share, opacity in BANDS.items():
        low, high = (members.nanquantile((1 + side * share) / 2, dim=1).numpy() for side in (-1, 1))
        ax.fill_between(
            times, low, high, color=MODEL_COLOR, alpha=opacity, linewidth=0, label=f"{share:.0%} of members"
        )
    ax.plot(times, members.nanquantile(0.5, dim=1).numpy(), color=MODEL_COLOR, linewidth=2, label="median")
    ax.plot(times, members[:, 0].numpy(), color="#7f3b08", linewidth=0.7, label="one member")
    return ax


def plot_skill(ax: "Axes", scores: Verification, dt: float) -> "Axes":
    """Draw the energy score over climatology's, with one standard error, against leads in steps of `dt`."""
    for skill, style in _forecasters(scores):
        _draw_scores(ax, scores, dt, *skill.over(scores.baselines["climatology"]), style)
    ax.axhline(1, label="climatology", **_IDEAL)
    ax.set_ylabel("energy score / climatology's")
    _frame_skill(ax, scores)
    return ax


def _frame_skill(ax: "Axes", scores: Verification) -> None:
    """Keep the model and the VAR in view. Where either is far from climatology throughout, that takes logarithms."""
    climatology = scores.baselines["climatology"]
    model, rival = (skill.over(climatology)[0].nan_to_num(1.0, 1.0) for skill in (scores, scores.baselines["var"]))
    both = torch.cat([model, rival])
    if min(model.max(), rival.max()) < _LOWEST_SCORE or model.min() > _HIGHEST_SCORE:
        ax.set(yscale="log", ylim=(max(float(both.min()), _ROUNDING) / 3, 3 * max(float(both.max()), 1.0)))
    else:
        ax.set_ylim(0, 1.15 * float(both.max().clamp(1, _HIGHEST_SCORE)))


def plot_correlation(ax: "Axes", scores: Verification, dt: float) -> "Axes":
    """Draw the correlation of the ensemble's mean with the outcome, averaged over the states."""
    for skill, style in _forecasters(scores):
        _draw_scores(ax, scores, dt, skill.correlation.nanmean(1), None, style)
    ax.set(ylabel="correlation with the outcome", ylim=(min(ax.get_ylim()[0], 0), 1.03))
    return ax


def plot_spread(ax: "Axes", scores: Verification, dt: float) -> "Axes":
    """Draw spread over error, which is 1 for an honest ensemble."""
    for skill, style in ((scores, _MODEL), (scores.baselines["var"], _RIVALS["var"])):
        _draw_scores(ax, scores, dt, skill.spread_ratio, skill.stderr.spread_ratio, style)
    ax.axhline(1, **_IDEAL)
    ax.set(ylabel="spread / error", ylim=(0, max(ax.get_ylim()[1], 1.5)))
    return ax


def plot_ranks(ax: "Axes", scores: Verification) -> "Axes":
    """Draw the model's rank histogram, pooled over leads and states, as multiples of a flat one."""
    counts = scores.ranks.sum((0, 1)).cpu().numpy()
    bins = np.array_split(np.arange(len(counts)), min(len(counts), MOST_RANK_BINS))
    heights = [counts[ranks].mean() / counts.mean() for ranks in bins]
    ax.bar([ranks.mean() for ranks in bins], heights, [0.9 * len(ranks) for ranks in bins], color=MODEL_COLOR)
    ax.axhline(1, **_IDEAL)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="members below the outcome", ylabel="frequency / flat", ylim=(0, max(ax.get_ylim()[1], 1.5)))
    return ax


def _forecasters(scores: Verification) -> list[tuple[Skill, dict[str, Any]]]:
    return [(scores, _MODEL), *((scores.baselines[name], style) for name, style in _RIVALS.items())]


def _draw_scores(
    ax: "Axes", scores: Verification, dt: float, values: Tensor, errors: Tensor | None, style: dict[str, Any]
) -> None:
    leads = dt * np.array(scores.leads)
    ax.plot(leads, values.cpu().numpy(), **style)
    if errors is not None:
        low, high = (values - errors).cpu().numpy(), (values + errors).cpu().numpy()
        ax.fill_between(leads, low, high, color=style["color"], alpha=0.15, linewidth=0)
    ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    ax.set(xlabel="lead", xlim=(0, 1.04 * leads.max()))
