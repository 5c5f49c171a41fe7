"""Fit each model to each record, and score it on what follows. Results that are already on disk are not redone."""

import argparse
import json
import logging
import statistics
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch

import torch_spopinf as sp
from experiments.real_data import measures, records
from experiments.real_data.common import Study
from experiments.real_data.records import Record
from experiments.reporting import markdown_table, number, output_folder, write_report
from experiments.skill import models
from experiments.skill.polynomial import Polynomial
from torch_spopinf.analysis.skill import Skill

RECORDS = {
    "gyres5": lambda folder: records.gyre_records(False, (5,))[0],
    "gyres10": lambda folder: records.gyre_records(False, (10,))[0],
    "gyres20": lambda folder: records.gyre_records(False, (20,))[0],
    "lorenz96": lambda folder: records.two_scale(),
    "mjo": records.mjo,
    "enso": records.enso,
    "wake": lambda folder: records.wake(folder, list(range(1, 10))),
    "kuramoto": records.kuramoto,
    **{key: partial(records.measured, key=key) for key in records.MEASURED},
}


def measure(study: Study, name: str, record: Record, seed: int) -> dict[str, Any]:
    model, seconds, warned = study.fit(models.AUTOMATIC[name], record, seed=seed)
    verified = measures.verified(model, record, seed)
    result = {
        "over": {rival: measures.over(verified, skill) for rival, skill in verified.baselines.items()},
        "spread": verified.spread_ratio.tolist(),
        "variance": measures.ratios(measures.long_run(model, record), record)[1],
        "network": getattr(model, "network", None) is not None,
    }
    if record.name.startswith("Lorenz-96"):
        trial = measures.hindcasts(record)
        ensembles = Polynomial.fit(record.states, record.dt).forecast(trial.history, trial.leads, 16, seed)
        result["over"]["polynomial"] = measures.over(verified, Skill.of(ensembles, trial.cases))
    return {"record": record.name, "model": name, "seed": seed, "seconds": seconds, "warned": warned} | result


def row(runs: list[dict[str, Any]]) -> list[Any]:
    spreads = [ratio for run in runs for ratio in run["spread"]]
    kept = f" ({sum(run['network'] for run in runs)} kept)" if runs[0]["model"] == "Neural memory" else ""
    return [
        runs[0]["model"] + kept,
        ", ".join(number(run["over"]["var"]) for run in runs),
        statistics.fmean(run["over"]["climatology"] for run in runs),
        f"{min(spreads):.2f}–{max(spreads):.2f}",
        ", ".join(f"{run['variance']:.2f}".replace("nan", "diverges") for run in runs),
        sum(run["warned"] for run in runs),
        f"{max(run['seconds'] for run in runs):.0f} s",
    ]


def tables(results: dict[str, dict[str, list[dict[str, Any]]]]) -> dict[str, str]:
    rows, baseline = [], []
    for by_model in results.values():
        for n, runs in enumerate(by_model.values()):
            rows.append(["" if n else runs[0]["record"], *row(runs)])
            if "polynomial" in runs[0]["over"]:
                baseline.append([runs[0]["model"], ", ".join(number(run["over"]["polynomial"]) for run in runs)])
    header = ["Record", "Model", "Over the VAR", "Over climatology", "Spread / error", "Variance", "Warned", "Slowest"]
    return {
        "Every model on every record": markdown_table(header, rows),
        "Against the usual closure of Lorenz-96": markdown_table(["Model", "Over the baseline"], baseline),
    }


def on_disk(folder: Path, keys: list[str]) -> dict[str, dict[str, list[dict[str, Any]]]]:
    results: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for key, name in product(keys, models.NAMES):
        for path in sorted(folder.glob(f"{key} {name} [0-9]*.json")):
            results.setdefault(key, {}).setdefault(name, []).append(json.loads(path.read_text(encoding="utf-8")))
    return results


def main(arguments: list[str] | None = None) -> dict[str, dict[str, list[dict[str, Any]]]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of public records")
    parser.add_argument("--records", nargs="*", choices=RECORDS, default=list(RECORDS))
    parser.add_argument("--models", nargs="*", choices=models.NAMES, default=models.NAMES)
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--quick", action="store_true", help="one layer and one memory of a short made-up record")
    options = parser.parse_args(arguments)
    study, folder = Study(options.data, options.quick, reuse=True), output_folder("skill", *["quick"] * options.quick)
    cases = [("quick", 0, name) for name in models.NAMES[:2]] if options.quick else []
    for key, seed, name in cases or product(options.records, options.seeds, options.models):
        if not (path := folder / f"{key} {name} {seed}.json").exists():
            record = short_record() if options.quick else RECORDS[key](options.data).split()
            path.write_text(json.dumps(result := measure(study, name, record, seed)), encoding="utf-8")
            print(record.name, seed, *row([result]), sep=" | ", flush=True)
    results = on_disk(folder, ["quick", *RECORDS])
    write_report(folder / "skill.md", tables(results))
    return results


def short_record() -> Record:
    x = sp.SPOpInfLayer.from_operators(torch.zeros(1, 1, 1), [[-1.0]], sigma=1.0).simulate([0.0], 600, 0.2, seed=0)
    return Record("Relaxation", x.double(), 0.2, x.double(), lead=2, leads=(1, 2)).split()


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")  # the table counts the package's warnings
    main()
