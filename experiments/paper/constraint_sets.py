"""Charney–DeVore under the right constraints, under two wrong ones as well, and under none."""

import torch

from experiments.paper import published
from experiments.paper.common import beside, errors, fit, five_systems, run, seeds
from experiments.reporting import markdown_table, mean_and_spread


def main(quick: bool = False) -> dict[str, str]:
    system = five_systems(quick)[-1]
    records = [system.sample(seed) for seed in seeds(quick)[:4]]
    rows = []
    for name, constraint in {"pruned": system.constraint, "full": "energy", "none": None}.items():
        models = [fit(record, system.dt, system.dim, constraint, system.forcing) for record in records]
        quadratic, linear, residual, _ = torch.stack([errors(system, model) for model in models]).T
        *spreads, paper_residual = published.CONSTRAINT_SETS[name]
        cells = map(beside, map(mean_and_spread, (quadratic, linear)), (f"{m:.3f} ± {s:.3f}" for m, s in spreads))
        rows.append([name, *cells, beside(residual.max(), paper_residual)])
    return {"Constraint sets": markdown_table(["Constraints", "e_B", "e_C", "e_G on the compatible rows"], rows)}


if __name__ == "__main__":
    run(__doc__, {"constraint_sets": main})
