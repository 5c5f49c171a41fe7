"""Setting I: long-run statistics of independent ensembles of each true system and its fit."""

from dataclasses import replace

from torch import Tensor

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import MODEL_STYLE, TRUTH_STYLE, beside, fit_system, five_systems, run, save
from experiments.reporting import markdown_table, new_figure

# The length of each member, the burn-in before it, and the longest lag drawn.
WINDOWS = {
    published.DYAD: (4000, 20, 15),
    published.HOPF: (1500, 20, 10),
    published.L84: (2000, 50, 10),
    published.L96: (2000, 20, 5),
    published.CDV: (4000, 200, 200),
}
DT = 0.05


def main(quick: bool = False) -> dict[str, str]:
    rows = []
    for system in five_systems(quick):
        fitted = replace(system, model=fit_system(system, system.sample()))
        truth, model, control = (ensemble(s, seed, quick) for s, seed in [(system, 1), (fitted, 2), (system, 3)])
        if system.name == published.L96:  # the sites are alike, so they count as further members
            truth, model, control = (states.flatten(1)[..., None] for states in (truth, model, control))
        ours, floor = ([error.max() for error in sp.analysis.statistic_errors(x, truth)] for x in (model, control))
        rows.append([system.name, "SPOpInf", *map(beside, ours, published.LONG_RUN[system.name])])
        rows.append(["", "truth again", *floor])
        draw_marginals(system, truth, model, quick)
        if system.name == published.CDV:
            draw_joint_density(truth, model, quick)
    header = ["System", "Ensemble", "Δ mean / s", "Δs / s", "Δ skewness", "Δ kurtosis", "Δτ / τ"]
    return {"Largest error over components, against the truth": markdown_table(header, rows)}


def ensemble(system: sp.systems.System, seed: int, quick: bool) -> Tensor:
    length, burn_in, _ = (time / (20 if quick else 1) for time in WINDOWS[system.name])
    return system.sample(seed, duration=burn_in + length, transient=burn_in, dt=DT, members=3)


def draw_marginals(system: sp.systems.System, truth: Tensor, model: Tensor, quick: bool) -> None:
    names = ["all sites"] if system.name == published.L96 else system.model.names[: 1 if quick else None]
    lags = round(WINDOWS[system.name][2] / DT)
    figure, axes = new_figure(2, len(names), (max(2.3, 5 / len(names)), 2.2))
    for i, name in enumerate(names):
        for states, style in [(truth, TRUTH_STYLE), (model, MODEL_STYLE)]:
            sp.analysis.plot_density(axes[0, i], states, i, bins=50, name=name, **style)
            sp.analysis.plot_autocorrelation(axes[1, i], states, DT, i, lags=lags, name=name, **style)
    axes[1, 0].legend()
    figure.suptitle(system.name)
    save(figure, "statistics_" + system.name.lower().replace("–", "_").replace("-", ""), quick)


def draw_joint_density(truth: Tensor, model: Tensor, quick: bool) -> None:
    figure, axes = new_figure(1, 2, (3.6, 3.0), sharex=True, sharey=True)
    limits = [(float(truth[..., i].min()), float(truth[..., i].max())) for i in (0, 3)]
    peak = float(sp.analysis.joint_density(truth, (0, 3), 40, limits)[1].max())
    for ax, title, states in zip(axes.flat, ["truth", "SPOpInf"], [truth, model], strict=True):
        sp.analysis.plot_joint_density(ax, states, (0, 3), bins=40, limits=limits, names=("x1", "x4"), vmax=peak)
        ax.set_title(title)
    figure.colorbar(axes[0, 0].images[-1], ax=axes, label="density")
    save(figure, "charney_devore_joint_density", quick)


if __name__ == "__main__":
    run(__doc__, {"long_run": main})
