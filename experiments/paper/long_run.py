"""Setting I: long-run statistics of independent ensembles of each true system and its fit."""

from dataclasses import replace

from scipy import signal
from torch import Tensor

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import MODEL_STYLE, TRUTH_STYLE, beside, fit_system, five_systems, run, save
from experiments.reporting import markdown_table, new_figure, number

# The length of each member, the burn-in before it, and the longest lag drawn.
WINDOWS = {
    published.DYAD: (4000, 20, 15),
    published.HOPF: (1500, 20, 10),
    published.L84: (2000, 50, 10),
    published.L96: (2000, 20, 5),
    published.CDV: (4000, 200, 200),
}
DT = 0.05
REGIME_NOISE = (0.02, 0.003)  # Charney–DeVore's σ in the paper, and one at which its two regimes stand apart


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
    header = ["System", "Ensemble", "Δ mean / s", "Δs / s", "Δ skewness", "Δ kurtosis", "Δτ / τ"]
    regimes = {sigma: regime_ensembles(sigma, quick) for sigma in REGIME_NOISE}
    draw_regimes(regimes, quick)
    return {
        "Largest error over components, against the truth": markdown_table(header, rows),
        "Regimes of Charney–DeVore": regime_table(regimes),
    }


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


def regime_ensembles(sigma: float, quick: bool) -> tuple[Tensor, Tensor]:
    """Return ensembles of Charney–DeVore at this noise, and of the fit to one record of it."""
    system = sp.systems.charney_devore(sigma=sigma)
    duration, members = (400, 2) if quick else (4200, 48)
    fitted = replace(system, model=fit_system(system, system.sample(duration=duration if quick else None)))
    truth, model = (
        s.sample(seed, duration=duration, dt=0.5, members=members) for s, seed in [(system, 1), (fitted, 2)]
    )
    return truth, model


def peaks(states: Tensor, component: int) -> list[float]:
    """Return where a component's density has a peak that stands out by a twentieth of the highest."""
    centers, density = (values[:, component] for values in sp.analysis.density(states, 40))
    return centers[signal.find_peaks(density.numpy(), prominence=float(density.max()) / 20)[0]].tolist()


def regime_table(regimes: dict[float, tuple[Tensor, Tensor]]) -> str:
    rows = [
        [str(sigma), *(", ".join(number(peak, 2) for peak in peaks(states, 3)) for states in ensembles)]
        for sigma, ensembles in regimes.items()
    ]
    return markdown_table(["σ", "Peaks of x₄, truth", "Peaks of x₄, SPOpInf"], rows)


def draw_regimes(regimes: dict[float, tuple[Tensor, Tensor]], quick: bool) -> None:
    figure, axes = new_figure(len(regimes), 3, (3.3, 2.8), sharey="row")
    for (*panels, marginal), (sigma, (truth, model)) in zip(axes, regimes.items(), strict=True):
        limits = [(float(truth[..., i].min()), float(truth[..., i].max())) for i in (0, 3)]
        peak = max(float(sp.analysis.joint_density(states, (0, 3), 50, limits)[1].max()) for states in (truth, model))
        for ax, states, style in zip(panels, [truth, model], [TRUTH_STYLE, MODEL_STYLE], strict=True):
            sp.analysis.plot_joint_density(ax, states, (0, 3), bins=50, limits=limits, names=("x1", "x4"), vmax=peak)
            ax.set_title(f"{style['label']}, σ = {sigma}")
            centers, density = sp.analysis.density(states[..., 3:4], 40)
            marginal.plot(density, centers, **style)
        figure.colorbar(panels[1].images[-1], ax=panels[1], label="density")
        marginal.set(xlabel="density of x4", ylim=limits[1])
    axes[0, 2].legend()
    save(figure, "charney_devore_joint_density", quick)


if __name__ == "__main__":
    run(__doc__, {"long_run": main})
