"""Stochastic Burgers: five reduced models driven by the full model's Wiener path, over eight seeds."""

import math
from collections import defaultdict

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import beside, fit, median_and_range, results_folder, run, save, seeds, simulate
from experiments.reporting import markdown_table, new_figure, number

DT, SUBSTEPS = 0.05, 50
STYLES = {
    "G-ROM": {"color": "tab:orange"},
    "G-ROM (σ)": {"color": "tab:orange", "linestyle": ":"},
    "OpInf": {"color": "tab:purple"},
    "OpInf (σ)": {"color": "tab:purple", "linestyle": ":"},
    "SPOpInf": {"color": "tab:blue"},
    "full model": {"color": "0.15"},
}


def main(quick: bool = False) -> dict[str, str]:
    equation, duration = sp.systems.StochasticBurgers(), 40.0 if quick else 1000.0
    amplitudes, path_errors = defaultdict(list), defaultdict(list)
    for seed in seeds(quick):
        folder = results_folder(quick) / "cache" / f"burgers_{seed}"
        full = equation.solve(duration, DT, substeps=SUBSTEPS, seed=seed, folder=folder)
        for rank in (2, 4, 6):
            reference = full.coefficients[:, :rank]
            sigma, paths = reduced_paths(equation.galerkin(rank), reference, full.increments_for(rank))
            amplitudes[rank].append(sigma)
            for name, path in paths.items():
                path_errors[name, rank].append(float(sp.analysis.path_error(path, reference)))
            if seed == 0 and rank in ((2,) if quick else (2, 4)):
                draw(equation, {"full model": reference, **paths}, quick)
    return {"Noise amplitudes": sigma_table(equation, amplitudes), **path_tables(path_errors)}


def reduced_paths(galerkin: sp.SPOpInfLayer, reference: Tensor, increments: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Train on the first half of `reference`. Return SPOpInf's σ, and each model's path, NaN once it is unstable."""
    training, rank = reference[: len(reference) // 2 + 1], reference.shape[1]
    plain, constrained = (fit(training, DT, rank, constraint) for constraint in (None, "energy"))
    limit = max(5 * float(reference.abs().max()), 0.5)  # the rule in the author's code

    def path(model: sp.SPOpInfLayer, noisy: bool) -> Tensor:
        states = simulate(model, reference[0], len(reference) - 1, DT, SUBSTEPS, increments=increments * noisy)
        return states.where((states.abs() <= limit).all(1, keepdim=True).cummin(0).values, torch.nan)

    models = [(galerkin, False), (galerkin, True), (plain, False), (plain, True), (constrained, True)]
    return constrained.sigma.detach(), {name: path(*model) for name, model in zip(STYLES, models, strict=False)}


def sigma_table(equation: sp.systems.StochasticBurgers, amplitudes: dict[int, list[Tensor]]) -> str:
    rows = []
    for rank, estimates in amplitudes.items():
        sigma, truth = torch.stack(estimates), equation.galerkin(rank).sigma.detach()
        forced, unforced = sigma[:, truth > 0], sigma[:, truth == 0]
        rows.append(
            [
                rank,
                ", ".join(map(number, sigma.mean(0))),
                beside(((sigma - truth).norm(dim=1) / truth.norm()).mean(), published.BURGERS_SIGMA_ERROR[rank]),
                f"{(forced / truth[truth > 0] - 1).abs().max():.2%}",
                (forced.amin(1) / unforced.amax(1)).min() if unforced.numel() else math.nan,
            ]
        )
    return markdown_table(["r", "Mean σ", "Mean e_σ", "Worst forced error", "Least forced / unforced"], rows)


def path_tables(path_errors: dict[tuple[str, int], list[float]]) -> dict[str, str]:
    counts, errors = [], []
    for name, paper in published.BURGERS_PATH_ERROR.items():
        stable = {rank: [error for error in path_errors[name, rank] if math.isfinite(error)] for rank in paper}
        total = f"{sum(map(len, stable.values()))} of {sum(len(path_errors[name, rank]) for rank in paper)}"
        counts.append([name, *map(len, stable.values()), total])
        errors.append([name, *(beside(median_and_range(stable[rank]), paper[rank]) for rank in paper)])
    header = ["Model", "r = 2", "r = 4", "r = 6"]
    return {
        "Runs that stay bounded": markdown_table([*header, "All"], counts),
        "Relative L² error of the bounded runs: median [range]": markdown_table(header, errors),
    }


def draw(equation: sp.systems.StochasticBurgers, paths: dict[str, Tensor], quick: bool) -> None:
    steps, rank = paths["full model"].shape
    stable = {name: path for name, path in paths.items() if path.isfinite().all()}
    figure, axes = new_figure(rank, 2, (5.0, 1.8), width_ratios=(3, 1))
    for i, (series, density) in enumerate(axes):
        for name, path in paths.items():
            sp.analysis.plot_series(series, path[::10], 10 * DT, i, name=f"a{i + 1}", label=name, **STYLES[name])
        extent = 1.1 * max(float(path[:, i].abs().max()) for path in stable.values())
        series.set_ylim(-extent, extent)
        for name, path in stable.items():
            settled, limits = path[steps // 20 :], (-extent, extent)
            sp.analysis.plot_density(density, settled, i, bins=40, limits=limits, name=f"a{i + 1}", **STYLES[name])
        # A model that comes to rest has a spike for a density, which would flatten the others.
        density.set_ylim(0, 2 * density.lines[0].get_ydata().max())
    unstable = ", ".join(name for name in paths if name not in stable) or "none"
    legend = {"loc": "outside upper center", "ncols": 6, "title": f"Unstable, and so without a density: {unstable}"}
    figure.legend(*axes[0, 0].get_legend_handles_labels(), **legend)
    save(figure, f"burgers_modes_r{rank}", quick)

    fields = {name: equation.field(path[::20]) for name, path in stable.items()}
    style = {"limit": float(fields["full model"].abs().max()), "extent": (0, (steps - 1) * DT, 0, equation.length)}
    figure, axes = new_figure(len(fields), 1, (8.0, 1.4), sharex=True)
    for ax, (name, field) in zip(axes.flat, fields.items(), strict=True):
        sp.analysis.plot_field(ax, field, **style).set_ylabel(f"{name}\nx")
    axes[-1, 0].set_xlabel("time")
    figure.colorbar(axes[0, 0].images[-1], ax=axes, label="u")
    save(figure, f"burgers_fields_r{rank}", quick)


if __name__ == "__main__":
    run(__doc__, {"burgers": main})
