"""The fits and the command line that the experiments share."""

import argparse
import json
import re
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch_spopinf as sp
from experiments.real_data.records import Record
from experiments.reporting import output_folder, write_report


class Fit(NamedTuple):
    """A model, the CPU seconds that it took, and whether the package warned about it."""

    model: Any
    seconds: float
    warned: bool


@dataclass(frozen=True)
class Study:
    """The settings of one run.

    Attributes:
        data: The folder of public records.
        reuse: Whether to load the models that an earlier run saved, in place of fitting them again.
    """

    data: Path
    quick: bool = False
    reuse: bool = False

    def folder(self, *parts: str) -> Path:
        return output_folder("real_data", *["quick"] * self.quick, *parts)

    def fit(self, method: Callable[..., Any], record: Record, **options: Any) -> Fit:
        """Return ``method(record, **options)``, timed and saved."""
        chosen = {name: value for name, value in options.items() if value}
        label = f"{record.name} {len(record.states)} {method.__name__} {chosen}"
        path = self.folder("models") / f"{'_'.join(re.findall('[a-z0-9]+', label.lower()))}.safetensors"
        facts = path.with_suffix(".json")
        if self.reuse and facts.exists():
            return Fit(sp.load(path), *json.loads(facts.read_text(encoding="utf-8")))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sp.SPOpInfWarning)
            start = time.process_time()
            model = method(record, **options)
        warned = any(issubclass(warning.category, sp.SPOpInfWarning) for warning in caught)
        fit = Fit(model, time.process_time() - start, warned)
        model.save(path)
        facts.write_text(json.dumps(fit[1:]), encoding="utf-8")
        return fit


def autofit(record: Record, seed: int = 0) -> sp.SPOpInfLayer:
    return sp.autofit(record.states, record.dt, missing="skip", seed=seed)


def autofit_memory(record: Record, seed: int = 0) -> sp.MemoryModel:
    return sp.autofit(record.states, record.dt, missing="skip", seed=seed, closure="memory")


def papers_estimator(record: Record) -> sp.SPOpInfLayer:
    """Return the default fit: forward differences under the energy constraint, with an inferred forcing."""
    layer = sp.SPOpInfLayer(record.dim)
    layer.fit(record.states, record.dt, missing="skip")
    return layer


def run(description: str | None, experiments: dict[str, Callable[[Study], dict[str, str]]]) -> None:
    """Parse the command line, run the `experiments`, and write the tables that each returns."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", nargs="?", type=Path, default="../shared/data", help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that the script runs")
    parser.add_argument("--reuse", action="store_true", help="load the models that an earlier run saved")
    study = Study(**vars(parser.parse_args()))
    for name, experiment in experiments.items():
        start, path = time.process_time(), study.folder() / f"{name}.md"
        with warnings.catch_warnings():  # the tables report divergence and lost variance
            warnings.simplefilter("ignore", sp.SPOpInfWarning)
            write_report(path, experiment(study))
        print(f"Wrote {path} in {time.process_time() - start:.0f} s of CPU time.\n", flush=True)
