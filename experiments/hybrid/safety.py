"""Default training on real records: does it end at least as well as it began, or say what was lost?"""

import argparse
import copy
import logging
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer

import torch_spopinf as sp
from experiments.real_data import records
from experiments.reporting import markdown_table, output_folder, write_report
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

STEPS = 1000  # on ENSO, where an epoch is one step, this is as long as a default Trainer runs
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
WARNINGS = {"ends as it began": "start kept", "forecasts worse": "forecasts worse", "long run worse": "long run worse"}


def cases(folder: Path, quick: bool) -> dict[str, tuple[records.Record, bool]]:
    """Return each case's record, and whether its layer comes from `autofit` or is left to `ClosureModule`."""
    if quick:
        x = sp.systems.lorenz84().model.simulate([1.0, 1, 1], 400, 0.05, seed=0).double()
        return {"Lorenz-84": (records.Record("Lorenz-84", x, 0.05, x, lead=2).split(), False)}
    enso, wake = records.enso(folder).split(), records.wake(folder, list(range(1, 10))).split()
    return {
        "ENSO, from autofit": (enso, True),
        "ENSO, unfitted layer": (enso, False),
        "Wake, from autofit": (wake, True),
        "Gyres, from autofit": (records.gyre_records(quick, ranks=(10,))[0], True),
    }


def automatic_layer(record: records.Record) -> sp.SPOpInfLayer:
    """Return the record's `autofit`, which is kept on disk."""
    path = output_folder("hybrid", "cache") / f"{record.name.split(',')[0].lower()}-{record.dim}.safetensors"
    if not path.exists():
        sp.autofit(record.states, record.dt).save(path)
    return sp.load(path)


def energy_score(model: Any, record: records.Record) -> float:
    """Return the score at the record's lead, on time that neither training nor validation has seen."""
    return float(sp.verify(model, record.held_out, record.dt, [record.lead], starts=100).energy_score)


def run(record: records.Record, automatic: bool, seed: int, steps: int) -> dict[str, Any]:
    """Train a hybrid with every default, and return how it ended."""
    data = TrajectoryDataModule(record.states, record.dt, seed=seed)
    data.setup()
    start = automatic_layer(record) if automatic else sp.SPOpInfLayer(record.dim)
    if not automatic:
        start.fit(data.record)  # as `ClosureModule` would, but here a copy of the start can be kept
    torch.manual_seed(seed)
    model, trainer = sp.HybridSDE(copy.deepcopy(start), sp.MLPClosure(record.dim)), Trainer(max_steps=steps, **QUIET)
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sp.SPOpInfWarning)
        trainer.fit(ClosureModule(model), data)
    seconds, said = time.process_time() - started, " ".join(str(warning.message) for warning in caught)
    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    return {
        "Seed": seed,
        "Step kept": int(metrics["kept_step"]),
        "Loss, start": metrics["start_val_loss"],
        "Loss, kept": metrics["best_val_loss"],
        "Loss, last": metrics.get("val_loss", torch.nan),
        "Variance, start": metrics["start_variance_ratio"],
        "Variance, kept": metrics["variance_ratio"],
        "Score ratio": metrics["forecast_ratio"],
        "Score ratio, unseen": energy_score(model, record) / energy_score(start, record),
        "Warnings": ", ".join(name for phrase, name in WARNINGS.items() if phrase in said) or "none",
        "CPU seconds": round(seconds),
    }


def main(arguments: list[str] | None = None) -> list[dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of public records")
    parser.add_argument("--seeds", type=int, default=3, help="the number of seeds")
    parser.add_argument("--steps", type=int, default=STEPS, help="the number of training steps")
    parser.add_argument("--quick", action="store_true", help="run on little made-up data, as a check of the code")
    options, rows = parser.parse_args(arguments), []
    seeds, steps = (1, 2) if options.quick else (options.seeds, options.steps)
    for name, (record, automatic) in cases(options.data, options.quick).items():
        for seed in range(seeds):
            rows.append({"Case": name} | run(record, automatic, seed, steps))
            print(*rows[-1].values(), flush=True)
    table = markdown_table(list(rows[0]), [list(row.values()) for row in rows])
    write_report(output_folder("hybrid") / "safety.md", {"Default training on real records": table})
    return rows


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    main()
