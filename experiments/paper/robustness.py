"""Setting I over eight realisations of the noise, with a test of each mean against the paper's."""

import torch
from scipy.stats import ttest_ind_from_stats
from torch import Tensor

import torch_spopinf as sp
from experiments.paper import published
from experiments.paper.common import METHODS, beside, errors, fit_system, five_systems, run, seeds
from experiments.reporting import markdown_table, mean_and_spread, number

MEASURES = {"e_B": 0, "e_C": 1, "e_σ": 3}


def main(quick: bool = False) -> dict[str, str]:
    rows, tests, wins = [], [], []
    for system in five_systems(quick):
        results = measure(system, seeds(quick))
        for method, samples in results.items():
            cells = ["–"] * len(MEASURES)
            for i, (name, paper) in enumerate(zip(MEASURES, published.ROBUSTNESS[system.name, method], strict=False)):
                values = samples[:, MEASURES[name]]
                cells[i] = beside(mean_and_spread(values), f"{number(paper[0])} ± {number(paper[1], 2)}")
                tests.append([system.name, method, name, *welch_test(values, *paper)])
            rows.append([system.name, method, *cells])
        wins.append([system.name, *(results["SPOpInf"] < results["OpInf"]).sum(0)[:2].tolist()])
    tests.sort(key=lambda test: test[-1])
    return {
        "Mean ± standard deviation over seeds": markdown_table(["System", "Method", *MEASURES], rows),
        f"The largest of the {len(tests)} differences from the paper": markdown_table(
            ["System", "Method", "Measure", "Standard errors", "p (Welch)"], tests[:3]
        ),
        "Seeds in which SPOpInf beats OpInf": markdown_table(["System", "e_B", "e_C"], wins),
    }


def measure(system: sp.systems.System, seeds: range) -> dict[str, Tensor]:
    """Return each method's errors, shape ``(seeds, 4)``."""
    records = [system.sample(seed) for seed in seeds]
    return {method: torch.stack([errors(system, fit_system(system, x, method)) for x in records]) for method in METHODS}


def welch_test(values: Tensor, mean: float, spread: float) -> tuple[float, float]:
    """Return the t statistic and p-value of our sample against the paper's eight seeds."""
    return ttest_ind_from_stats(float(values.mean()), float(values.std()), len(values), mean, spread, 8, False)


if __name__ == "__main__":
    run(__doc__, {"robustness": main})
