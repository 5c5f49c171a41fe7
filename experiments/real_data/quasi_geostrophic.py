"""The climate of the quasi-geostrophic gyres: models fitted on t in [10, 50] and judged on [10, 80]."""

import statistics
from typing import NamedTuple

import torch_spopinf as sp
from experiments.paper.gyres import Gyres, load_gyres
from experiments.real_data import measures
from experiments.real_data.common import Study, autofit, papers_estimator, run
from experiments.real_data.records import Record, gyre_records
from experiments.reporting import markdown_table

MEMBERS = 32
LAGS = 50
CHEAP = 20  # the largest rank at which the calibrated midpoint fit is also shown


class Outcome(NamedTuple):
    """The squared error of the mean streamfunction, pooled and for the median member, and two more statistics."""

    error: float
    path_error: float
    variance: float
    autocorrelation: float


def calibrated_midpoint(record: Record) -> sp.SPOpInfLayer:
    layer = sp.SPOpInfLayer(record.dim)
    layer.fit(record.states, record.dt, scheme="midpoint")
    sp.calibrate(layer, record.states, record.dt)
    return layer


def measure(model: sp.SPOpInfLayer, record: Record, flow: Gyres) -> Outcome:
    """Judge paths that are each as long as the reference, after a spin-up of a quarter of that."""
    length = len(record.settled)
    paths = measures.simulate(model, record, measures.spaced(record.states, MEMBERS), length * 5 // 4)[-length:]
    return Outcome(
        flow.squared_error(paths.mean((0, 1))),
        statistics.median(flow.squared_error(mean) for mean in paths.mean(0)),
        measures.ratios(paths, record)[1],
        measures.autocorrelation_error(paths, record, LAGS),
    )


def main(study: Study) -> dict[str, str]:
    flow, rows = load_gyres(study.quick), []
    methods = {
        "Paper's estimator": papers_estimator,
        "Midpoint, `calibrate`": calibrated_midpoint,
        "`autofit`": autofit,
    }
    for record in gyre_records(study.quick):
        training = record.states
        floor = flow.squared_error(training.mean(0))
        own = measures.ratios(training, record)[1], measures.autocorrelation_error(training, record, LAGS)
        rows.append([record.dim, "Training data", floor, "–", *own, "–"])
        for name, method in list(methods.items())[: 1 if study.quick else None]:
            if method is calibrated_midpoint and record.dim > CHEAP:
                continue
            model, seconds, _ = study.fit(method, record)
            rows.append([record.dim, name, *measure(model, record, flow), f"{seconds:.1f} s"])
    header = ["r", "Model", "Error of the mean", "Median path", "Variance", "Autocorrelation error", "Fit"]
    return {"Quasi-geostrophic gyres": markdown_table(header, rows)}


if __name__ == "__main__":
    run(__doc__, {"quasi_geostrophic": main})
