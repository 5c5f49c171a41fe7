"""Lorenz-84 with a known non-quadratic term and known state-dependent noise: are both recovered?"""

from itertools import product
from typing import Any

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.hybrid.cli import parse, train
from experiments.hybrid.systems import known_record, known_system
from experiments.reporting import markdown_table, new_figure, output_folder, write_report
from torch_spopinf.training import TrajectoryDataModule

CASES = {
    'Euler–Maruyama, `scheme="euler"`': ["--data.continuous=false", "--model.scheme=euler"],
    "Euler–Maruyama": ["--data.continuous=false"],
    "Continuous": [],
}


class KnownData(TrajectoryDataModule):
    """Paths of the known system that last `duration` in all."""

    def __init__(self, duration: float = 2000, dt: float = 0.01, seed: int = 0, continuous: bool = True) -> None:
        super().__init__(known_record(duration, dt, seed, continuous), dt, seed=seed)


def relative_error(values: Tensor, truth: Tensor) -> float:
    return float((values - truth).norm() / truth.norm())


@torch.no_grad()
def judge(model: sp.HybridSDE, layer: sp.SPOpInfLayer, states: Tensor) -> dict[str, float]:
    """Return the errors of the hybrid and of the closed-form layer at held-out states."""
    truth = known_system()
    before, after = (relative_error(each(states), truth(states)) for each in (layer, model))
    amplitude = truth.amplitude(states)
    return {
        "Drift error, layer": before,
        "Drift error, hybrid": after,
        "Ratio": after / before,
        "Noise error, layer": relative_error(layer.sigma, amplitude),
        "Noise error, hybrid": relative_error(model.amplitude(states), amplitude),
        "Constraint residual": model.layer.constraint_residual(),
    }


@torch.no_grad()
def figure(model: sp.HybridSDE, states: Tensor) -> Any:
    """Draw what is added to Lorenz-84's drift, and the noise amplitude, against the state that each depends on."""
    truth, (drawing, axes) = known_system(), new_figure(2, 3)
    for label, each, color in (("learned", model, "C0"), ("true", truth, "k")):
        rows = (
            ("added drift", each(states) - truth.layer(states), (0, 1, 1)),
            ("noise", each.amplitude(states), (0, 2, 2)),
        )
        for panels, (title, values, causes) in zip(axes, rows, strict=True):
            for i, (panel, cause) in enumerate(zip(panels, causes, strict=True)):
                panel.plot(states[:, cause], values[:, i], ".", color=color, markersize=1.5, label=label)
                panel.set(xlabel="xyz"[cause], ylabel=f"{title} of {'xyz'[i]}")
    for panel in axes[1]:
        panel.set_ylim(0, 0.6)
    axes[0, 1].legend(frameon=False, markerscale=6)
    return drawing


def main(arguments: list[str] | None = None) -> list[dict[str, Any]]:
    options, arguments = parse(__doc__, arguments)
    arguments = ["--data.duration=20", *arguments] if options.quick else arguments
    folder, results = output_folder("hybrid"), []
    for case, seed in [("Continuous", 0)] if options.quick else product(CASES, range(options.seeds)):
        states = known_record(20 if options.quick else 200, 0.01, 1000, case == "Continuous").flatten(0, 1)
        cli, seconds = train(KnownData, ["known"], seed, [*CASES[case], *arguments])
        layer = sp.SPOpInfLayer(3)
        layer.fit(cli.datamodule.record)
        results.append({"Record": case, "Seed": seed, **judge(cli.model.model, layer, states), "CPU seconds": seconds})
    figure(cli.model.model, states[::11]).savefig(folder / "known.png", dpi=90)
    write_report(
        folder / "known.md", {"Known system": markdown_table(list(results[0]), [list(row.values()) for row in results])}
    )
    return results


if __name__ == "__main__":
    main()
