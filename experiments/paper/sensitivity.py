"""Setting I against the sampling interval, the length of the record, and observation noise."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import METHODS, beside, errors, fit_system, five_systems, run, save, seeds
from experiments.reporting import markdown_table, new_figure

STRIDES = (1, 2, 4, 10, 20, 40)
LENGTHS = (100, 150, 200, 300, 500, 700, 1000)
NOISE_LEVELS = (1e-4, 1e-3, 1e-2)
CURVES = ("e_B, OpInf", "e_B, SPOpInf", "e_σ")


def main(quick: bool = False) -> dict[str, str]:
    systems = five_systems(quick)
    strides, lengths = (STRIDES[-2:], LENGTHS[:2]) if quick else (STRIDES, LENGTHS)
    by_interval, by_length, by_noise = {}, {}, {}
    for system in systems:
        duration = 20 * system.duration if system.name == published.L84 else None
        intervals, prefixes, noisy = [], [], []
        for seed in seeds(quick)[: 1 if quick else None]:
            record = system.sample(seed, duration=duration)
            intervals.append([compare(system, record, stride) for stride in strides])
            prefixes.append([compare(system, record[: round(length / system.dt) + 1]) for length in lengths])
            noisy.append(observe(system, record, seed))
        by_interval[system.name], by_length[system.name] = np.mean(intervals, 0).T, np.mean(prefixes, 0).T
        by_noise[system.name] = np.mean(noisy, 0).T

    steps = [stride * systems[0].dt for stride in strides]
    paper_intervals = {name: np.array(rows)[:, -len(steps) :] for name, rows in published.SAMPLING_INTERVAL.items()}
    paper_lengths = {name: np.array(rows)[:, : len(lengths)] for name, rows in published.RECORD_LENGTH.items()}
    draw([("Δt", steps, by_interval, paper_intervals), ("T", lengths, by_length, paper_lengths)], quick)
    return {
        "Sampling interval": sweep_table("Δt", steps, by_interval, paper_intervals),
        "Record length": sweep_table("T", lengths, by_length, paper_lengths),
        "Observation noise": noise_table(by_noise),
    }


def compare(system: sp.systems.System, record: Tensor, every: int = 1) -> list[float]:
    """Return the three `CURVES` of one training set."""
    plain, constrained = (errors(system, fit_system(system, record, method, every)).tolist() for method in METHODS)
    return [plain[0], constrained[0], constrained[3]]


def observe(system: sp.systems.System, record: Tensor, seed: int) -> list[list[float]]:
    """Return e_B, the mean of σ̂/σ, and that predicted by σ̂² = σ² + 2σ_obs²/Δt, without noise and at each level."""
    # The second word of the seed keeps the observation errors independent of the noise that drove the record.
    draws = torch.from_numpy(np.random.default_rng([seed, 1]).standard_normal(record.shape))
    sigma, rows = system.model.sigma.detach(), []
    for level in (0, *NOISE_LEVELS):
        spread = level * record.std(0)
        model = fit_system(system, record + spread * draws)
        predicted = (sigma**2 + 2 * spread**2 / system.dt).sqrt()
        ratios = [float((estimate / sigma).mean()) for estimate in (model.sigma.detach(), predicted)]
        rows.append([float(errors(system, model)[0]), *ratios])
    return rows


def sweep_table(variable: str, values: Sequence[float], ours: dict, paper: dict) -> str:
    rows = [
        [name if i == 0 else "", curve, *map(beside, ours[name][i], paper[name][i])]
        for name in ours
        for i, curve in enumerate(CURVES)
    ]
    ratios = np.array([ours[name] / paper[name] for name in ours])
    table = markdown_table(["System", variable, *(f"{value:g}" for value in values)], rows)
    extremes = f"from {ratios.min():.2f} to {ratios.max():.2f}"
    return f"{table}\n\nOurs over the paper's: median {np.median(ratios):.2f}, {extremes}."


def noise_table(ours: dict) -> str:
    rows = []
    for name, (quadratic, measured, predicted) in ours.items():
        growth, ratio = ([f"{value:.3f}" for value in row] for row in published.OBSERVATION_NOISE[name])
        rows.append([name, "e_B(ε) / e_B(0)", *map(beside, (f"{v:.3f}" for v in quadratic[1:] / quadratic[0]), growth)])
        rows.append(["", "σ̂ / σ", *map(beside, (f"{value:.3f}" for value in measured[1:]), ratio)])
        rows.append(["", "predicted", *(f"{value:.3f}" for value in predicted[1:])])
    return markdown_table(["System", "ε", *(f"{level:g}" for level in NOISE_LEVELS)], rows)


def draw(sweeps: list[tuple[str, Sequence[float], dict, dict]], quick: bool) -> None:
    figure, axes = new_figure(2, 2, (4.2, 2.9))
    for row, (variable, values, ours, paper) in zip(axes, sweeps, strict=True):
        for ax, curve in zip(row, (1, 2), strict=True):
            for i, name in enumerate(ours):
                ax.loglog(values, ours[name][curve], color=f"C{i}", label=name)
                ax.loglog(values, paper[name][curve], "o", color=f"C{i}", fillstyle="none")
            ax.set(xlabel=variable, ylabel=CURVES[curve])
    legend = {"loc": "outside upper center", "ncols": 5, "title": "Lines are ours, circles the paper's"}
    figure.legend(*axes[0, 0].get_legend_handles_labels(), **legend)
    save(figure, "sensitivity", quick)


if __name__ == "__main__":
    run(__doc__, {"sensitivity": main})
