"""Lorenz-84 trained on rollouts alone: does sigma stay at the truth?"""

import torch_spopinf as sp
from experiments.hybrid.cli import parse, train
from experiments.reporting import markdown_table, output_folder, write_report
from torch_spopinf.training import TrajectoryDataModule


class Lorenz84Data(TrajectoryDataModule):
    """The paper's training record."""

    def __init__(self, seed: int = 0) -> None:
        system = sp.systems.lorenz84()
        super().__init__(system.sample(seed), system.dt, seed=seed)


def main(arguments: list[str] | None = None) -> list[list[float]]:
    options, arguments = parse(__doc__, arguments)
    truth, rows = sp.systems.lorenz84().model.sigma.detach(), []
    for seed in range(options.seeds):
        cli, seconds = train(Lorenz84Data, ["rollouts"], seed, arguments)
        layer = cli.model.model.layer
        rows.append([seed, *(layer.sigma.detach() / truth).tolist(), layer.constraint_residual(), seconds])
    header = ["Seed", *(f"σ of {name} / truth" for name in "xyz"), "Constraint residual", "CPU seconds"]
    write_report(output_folder("hybrid") / "rollouts.md", {"Training on rollouts": markdown_table(header, rows)})
    return rows


if __name__ == "__main__":
    main()
