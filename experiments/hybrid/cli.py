"""What the hybrid experiments share: their options, and training what a YAML file describes through LightningCLI."""

import argparse
import time
import warnings
from pathlib import Path

from lightning.pytorch.cli import LightningCLI

from experiments.reporting import output_folder
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

FOLDER = Path(__file__).parent


def parse(description: str, arguments: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """Return the experiment's own options, and the rest of the command line, which is LightningCLI's."""
    parser = argparse.ArgumentParser(
        description=description, epilog="Other options, such as --trainer.max_steps=100, amend the YAML."
    )
    parser.add_argument("--seeds", type=int, default=3, help="the number of seeds, at least two")
    parser.add_argument("--quick", action="store_true", help="run every stage on little data, as a check of the code")
    options, rest = parser.parse_known_args(arguments)
    if options.seeds < 2:
        parser.error("a spread over seeds takes at least two")
    options.seeds = 2 if options.quick else options.seeds
    return options, ["--trainer.max_steps=2", *rest] if options.quick else rest


def train(
    data: type[TrajectoryDataModule], configs: list[str], seed: int, arguments: list[str]
) -> tuple[LightningCLI, float]:
    """Train the model of the YAML files, as amended by `arguments`. Return the CLI, and the CPU seconds it took."""
    files = [f"--config={FOLDER / name}.yaml" for name in configs]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")  # it is meant for exactly this
        cli = LightningCLI(
            ClosureModule,
            data,
            args=[*files, f"--seed_everything={seed}", f"--data.seed={seed}", *arguments],
            trainer_defaults={"default_root_dir": str(output_folder("hybrid"))},
            auto_configure_optimizers=False,
            run=False,
        )
    started = time.process_time()
    cli.trainer.fit(cli.model, cli.datamodule)
    return cli, time.process_time() - started
