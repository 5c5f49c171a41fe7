"""The command line that the studies share."""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch_spopinf as sp
from experiments.reporting import output_folder, write_report


@dataclass(frozen=True)
class Study:
    """The folder of public records, and how to run."""

    data: Path
    quick: bool = False
    reuse: bool = False

    def folder(self, *parts: str) -> Path:
        return output_folder("inputs", *["quick"] * self.quick, *parts)

    def model(self, name: str, fit: Callable[[], Any]) -> Any:
        """Return what `fit` returns and save it; or with `reuse`, what an earlier run saved."""
        path = self.folder("models") / f"{name}.safetensors"
        if not (self.reuse and path.exists()):
            fit().save(path)
        return sp.load(path)


def run(name: str, description: str | None, sections: Callable[[Study], dict[str, str]]) -> None:
    """Parse the command line, and print and save the `sections` of a report."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="?", type=Path, default="../shared/data", help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that the script runs")
    parser.add_argument("--reuse", action="store_true", help="load the models that an earlier run saved")
    study = Study(**vars(parser.parse_args()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.SPOpInfWarning)  # autofit repeats them in its notes
        warnings.filterwarnings("ignore", module="XRO")
        write_report(study.folder() / f"{name}.md", sections(study))
