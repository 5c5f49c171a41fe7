"""Setting I: operators and noise recovered from one record of each system, and paths under the same noise."""

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import (
    METHODS,
    MODEL_STYLE,
    TRUTH_STYLE,
    beside,
    errors,
    fit,
    fit_system,
    five_systems,
    run,
    save,
)
from experiments.reporting import markdown_table, new_figure, number

PATH_WINDOWS = {published.DYAD: 200, published.HOPF: 60, published.L84: 60, published.L96: 20, published.CDV: 400}


def main(quick: bool = False) -> dict[str, str]:
    operators, noise, paths, sections = [], [], [], {}
    figure, axes = new_figure(5, 1, (9, 1.6))
    for system, ax in zip(five_systems(quick), axes.flat, strict=True):
        record, paper = system.sample(), published.RECOVERY[system.name]
        models = {method: fit_system(system, record, method) for method in METHODS}
        for method, model in models.items():
            operators.append([system.name, method, *map(beside, errors(system, model)[:3], paper[method])])
        sparse = fit(record, system.dt, system.dim, system.constraint, system.forcing, sparse=True)
        operators.append([system.name, "SPOpInf, sparse", *errors(system, sparse)[:3]])
        model = models["SPOpInf"]
        amplitudes = ", ".join(number(sigma, 4) for sigma in model.sigma.detach())
        noise.append([system.name, amplitudes, beside(errors(system, model)[3], paper["SPOpInf"][3])])

        steps = round(PATH_WINDOWS[system.name] / system.dt / (10 if quick else 1))
        truth, path = (m.simulate(record[-1], steps, system.dt, method="euler", seed=1) for m in (system.model, model))
        paths.append([system.name, number(steps * system.dt), sp.analysis.path_error(path, truth)])
        for states, style in [(truth, TRUTH_STYLE), (path, MODEL_STYLE)]:
            sp.analysis.plot_series(ax, states, system.dt, name=f"{system.name}\n{system.model.names[0]}", **style)

        if system.name == published.HOPF:
            sections["Burgers–Hopf complex coefficients"] = complex_table(model, system.model)
        if system.name == published.CDV:
            residuals = map(sp.analysis.energy_residual, (system.model, model))
            cells = map(beside, residuals, published.CDV_ENERGY_RESIDUAL.values())
            sections["Charney–DeVore total energy residual"] = markdown_table(["Truth", "SPOpInf"], [list(cells)])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save(figure, "same_noise_paths", quick)
    return {
        "Operator errors": markdown_table(["System", "Method", "e_B", "e_C", "e_G"], operators),
        "Noise amplitudes": markdown_table(["System", "Estimated σ", "e_σ"], noise),
        **sections,
        "Paths under the same noise": markdown_table(["System", "Window", "Relative L² error"], paths),
    }


def complex_table(model: sp.SPOpInfLayer, truth: sp.SPOpInfLayer) -> str:
    ours, true = map(sp.systems.burgers_hopf_coefficients, (model, truth))
    rows = []
    for (equation, modes), value in ours.items():
        exact, paper = true[equation, modes], published.HOPF_COEFFICIENTS[equation, modes]
        term = " ".join(f"u{k}" if k > 0 else f"ū{-k}" for k in modes)
        values = [f"{exact.imag:g}i" if exact.imag else f"{exact.real:g}", f"{value:.3f}".replace("j", "i")]
        rows.append([f"u{equation}", term, *values, beside(abs(value - exact), abs(paper - exact))])
    return markdown_table(["Equation", "Term", "True", "Recovered", "Error"], rows)


if __name__ == "__main__":
    run(__doc__, {"recovery": main})
