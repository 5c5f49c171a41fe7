"""A hybrid trained with every default on each record, scored on what follows. Results on disk are not redone."""

import argparse
import copy
import json
import logging
import statistics
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer

import torch_spopinf as sp
from experiments.real_data import measures, records
from experiments.real_data.common import Study, autofit
from experiments.reporting import markdown_table, output_folder, write_report
from experiments.skill.__main__ import RECORDS, short_record
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

STEPS = 1000
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
CASES = RECORDS | {"lorenz96_coarse": lambda folder: records.two_scale(every=5)}
STARTS = ("unfitted", "autofit")


def run(study: Study, record: records.Record, start: str, seed: int) -> dict[str, Any]:
    """Train a hybrid, and return how it ended. An unfitted layer starts from what `autofit` gives for seed 0."""
    layer = study.fit(autofit, record, seed=seed if start == "autofit" else 0).model
    torch.manual_seed(seed)
    given = copy.deepcopy(layer) if start == "autofit" else sp.SPOpInfLayer(record.dim)
    model = sp.HybridSDE(given, sp.MLPClosure(record.dim))
    trainer, began = Trainer(max_steps=4 if study.quick else STEPS, **QUIET), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sp.SPOpInfWarning)
        trainer.fit(ClosureModule(model), TrajectoryDataModule(record.states, record.dt, missing="skip", seed=seed))
    seconds, midpoint = time.process_time() - began, sp.SPOpInfLayer(record.dim)
    midpoint.fit(record.states, record.dt, scheme="midpoint", missing="skip")
    ours = measures.verified(model, record, seed)
    return {
        "record": record.name,
        "start": measures.over(ours, measures.verified(layer, record, seed)),
        "midpoint": measures.over(ours, measures.verified(midpoint, record, seed)),
        "var": measures.over(ours, ours.baselines["var"]),
        "spread": float(ours.spread_ratio.log().mean().exp()),
        "variance": measures.ratios(measures.long_run(model, record), record)[1],
        "network": int(trainer.callback_metrics["kept_step"]) > 0,
        "warned": any(issubclass(warning.category, sp.SPOpInfWarning) for warning in caught),
        "seconds": seconds,
        "notes": model.notes,
    }


def row(runs: list[dict[str, Any]]) -> list[Any]:
    def span(key: str) -> str:
        values = [run[key] for run in runs]
        ends = (f"{end:.2f}" if end < 10 else f"{end:.0f}" for end in (min(values), max(values)))
        return "diverges" if any(value != value for value in values) else "–".join(dict.fromkeys(ends))

    kept, warned = (f"{sum(run[key] for run in runs)} of {len(runs)}" for key in ("network", "warned"))
    spans = map(span, ("start", "midpoint", "var", "spread", "variance"))
    return [runs[0]["record"], kept, *spans, warned, f"{max(run['seconds'] for run in runs):.0f} s"]


def main(arguments: list[str] | None = None) -> list[dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of public records")
    parser.add_argument("--records", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--quick", action="store_true", help="a few steps on a short made-up record")
    options = parser.parse_args(arguments)
    study = Study(options.data, options.quick, reuse=True)
    folder = output_folder("hybrid", "quick" if options.quick else "defaults")
    for seed, key, start in (
        [(0, "quick", "autofit")] if options.quick else product(options.seeds, options.records, STARTS)
    ):
        if not (path := folder / f"{key} {start} {seed}.json").exists():
            record = short_record() if options.quick else CASES[key](options.data).split()
            path.write_text(json.dumps(result := run(study, record, start, seed)), encoding="utf-8")
            print(start, seed, *row([result]), sep=" | ", flush=True)
    found = [
        [json.loads(path.read_text("utf-8")) for path in folder.glob(f"{key} *.json")] for key in ["quick", *CASES]
    ]
    header = ["Record", "Network kept", "Over its start", "Over the midpoint layer", "Over the VAR", "Spread / error"]
    table = markdown_table([*header, "Variance", "Warned", "Slowest"], [row(runs) for runs in found if runs])
    results = [result for runs in found for result in runs]
    median = f"The median spread over error is {statistics.median(result['spread'] for result in results):.2f}."
    write_report(output_folder("hybrid") / "defaults.md", {"Default training": f"{table}\n\n{median}"})
    return results


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")  # the table counts the package's warnings
    main()
