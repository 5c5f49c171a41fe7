"""Two-scale Lorenz-96, slow variables only: the layer, a network alone, the hybrid and the dissipative hybrid."""

import json
import math
import time
from typing import Any

import torch
from lightning import Trainer

import torch_spopinf as sp
from experiments.hybrid import scores
from experiments.hybrid.cli import parse, train
from experiments.hybrid.systems import two_scale_record
from experiments.reporting import markdown_table, mean_and_spread, new_figure, output_folder, write_report
from torch_spopinf.training import ClosureModule, EnergyScore, TrajectoryDataModule

MODELS = ("layer", "network", "hybrid", "dissipative")
RECORDS = {"long": 200.0, "short": 20.0}
HELD_OUT = 50.0
LEADS = (0.2, 0.5, 1.0)


class TwoScaleData(TrajectoryDataModule):
    """The first `duration` of a run of the full system. `held_out` is what follows the longest training record."""

    def __init__(
        self, duration: float = 200, dt: float = 0.005, batch_size: int = 256, seed: int = 0, scale: float = 1
    ):
        training = scale * max(duration, *RECORDS.values())
        record = two_scale_record(training + scale * HELD_OUT, dt, seed)
        self.x, self.held_out, self.dt = record[: round(scale * duration / dt)], record[round(training / dt) :], dt
        super().__init__(self.x, dt, batch_size=batch_size, seed=seed)


def widen_noise(model: sp.HybridSDE, data: TwoScaleData, steps: int) -> None:
    """Train the noise alone on rollouts. The missing term has memory, so one step understates what it adds up to."""
    for parameter in model.parameters():
        parameter.requires_grad_(parameter is model.layer.raw_noise)
    module = ClosureModule(
        model, EnergyScore(horizon=20, starts=16), layer_mode="noise", learning_rate=0.1, compare=False
    )
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    Trainer(max_steps=steps, logger=False, **quiet).fit(module, TrajectoryDataModule(data.x, data.dt, validation=0))


def run(name: str, record: str, seed: int, arguments: list[str], quick: bool) -> dict[str, Any]:
    """Train one model on one record, and return its scores."""
    started, scale = time.process_time(), 0.02 if quick else 1
    sizes = [f"--data.duration={RECORDS[record]}", f"--data.scale={scale}"]
    cli, _ = train(TwoScaleData, ["lorenz96", f"lorenz96_{name}"], seed, [*sizes, *arguments])
    model, data = cli.model.model, cli.datamodule
    x, dt, steps = data.held_out, data.dt, math.ceil(scale * max(LEADS) / data.dt)
    result = {"model": name, "record": record, "seed": seed, "one step": scores.one_step_error(model, x, dt)}
    result["narrow"] = scores.forecast_scores(model, x, dt, steps)
    widen_noise(model, data, 1 if quick else 50)
    result["wide"] = scores.forecast_scores(model, x, dt, steps)
    result |= scores.long_run_scores(model, x, 20 * scale)
    result |= {"residual": model.layer.constraint_residual(), "seconds": time.process_time() - started}
    return result | {"data density": [part.tolist() for part in scores.density(x)]}


def tables(results: list[dict[str, Any]]) -> dict[str, str]:
    """Return the report's sections: means and standard deviations over the seeds."""
    layer = {(each["record"], each["seed"]): each["one step"] for each in results if each["model"] == "layer"}

    def at(curve: list[float], lead: float) -> float:
        return curve[round(lead / max(LEADS) * (len(curve) - 1))]

    def table(columns: dict[str, Any]) -> str:
        rows = [
            [
                record,
                name,
                *(mean_and_spread(map(column, runs_of(results, record, name))) for column in columns.values()),
            ]
            for record in records_of(results)
            for name in MODELS
        ]
        return markdown_table(["Record", "Model", *columns], rows)

    def forecasts(noise: str) -> str:
        columns = {f"CRPS at {lead}": lambda run, lead=lead: at(run[noise]["crps"], lead) for lead in LEADS}
        return table(
            columns
            | {"Spread / error at 0.5": lambda run: at(run[noise]["spread"], 0.5) / at(run[noise]["error"], 0.5)}
        )

    one_step = {
        "Squared error": lambda run: run["one step"],
        "Share of the layer's": lambda run: run["one step"] / layer[run["record"], run["seed"]],
        "CPU seconds": lambda run: run["seconds"],
    }
    long_runs = {
        "Density distance": lambda run: run["density distance"],
        "Diverged, from the data": lambda run: run["diverged near"],
        "Diverged, from afar": lambda run: run["diverged far"],
    }
    return {
        "One step": table(one_step),
        "Forecasts with the likelihood's noise": forecasts("narrow"),
        "Forecasts with the noise trained on rollouts": forecasts("wide"),
        "Long runs": table(long_runs),
        "Largest constraint residual": f"{max(run['residual'] for run in results):.1e}",
    }


def records_of(results: list[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(each["record"] for each in results))


def runs_of(results: list[dict[str, Any]], record: str, name: str) -> list[dict[str, Any]]:
    return [each for each in results if (each["record"], each["model"]) == (record, name)]


def figure(results: list[dict[str, Any]]) -> Any:
    """Draw CRPS, spread and error against the lead, and the long-run density, as means over the seeds."""
    drawing, axes = new_figure(len(records_of(results)), 3, sharey="col")
    centers, data = torch.tensor([each["data density"] for each in results]).mean(0)
    for record, (left, middle, right) in zip(records_of(results), axes, strict=True):
        right.fill_between(centers, data, color="0.85")
        for n, name in enumerate(MODELS):
            runs = runs_of(results, record, name)
            crps, spread, error = torch.tensor([list(run["wide"].values()) for run in runs]).mean(0)
            leads = torch.linspace(0, max(LEADS), len(crps))
            left.plot(leads, crps, f"C{n}", label=name)
            middle.plot(leads, error, f"C{n}", leads, spread, f"C{n}--")
            right.plot(centers, torch.tensor([run["density"] for run in runs]).nanmean(0), f"C{n}")
        left.set(xlabel="lead", ylabel=f"CRPS, {record} record")
        middle.set(xlabel="lead", ylabel="error; spread dashed")
        right.set(xlabel="X", ylabel="density; data shaded")
    axes[0, 0].legend(frameon=False)
    return drawing


def main(arguments: list[str] | None = None) -> list[dict[str, Any]]:
    options, arguments = parse(__doc__, arguments)
    folder, results = output_folder("hybrid"), []
    for seed in range(options.seeds):
        for record in ["long"] if options.quick else RECORDS:
            for name in MODELS:
                results.append(run(name, record, seed, arguments, options.quick))
                (folder / "lorenz96.json").write_text(json.dumps(results), encoding="utf-8")
    figure(results).savefig(folder / "lorenz96.png", dpi=90)
    write_report(folder / "lorenz96.md", tables(results))
    return results


if __name__ == "__main__":
    main()
