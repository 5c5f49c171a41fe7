"""A bounded fit of every record, and an ensemble started far outside the data."""

import math
import time
from typing import NamedTuple

import torch

import torch_spopinf as sp
from experiments.real_data import measures
from experiments.real_data.common import Study, run
from experiments.real_data.records import Record, gyre_records, public_records
from experiments.reporting import markdown_table

MEMBERS, DISTANCE = 1000, 100
STAGE = 100  # the steps taken before their length is chosen anew
HORIZON = 1000  # in steps of the record
MOST_STEPS, MOST_WORK = 20_000, 1e8  # the work is the steps times r³


class Return(NamedTuple):
    """How the far ensemble fared. `amplitude` is its largest |a| at the end, over the record's."""

    first_step: float
    horizon: float
    diverged: int
    amplitude: float


def bounded_fit(record: Record) -> tuple[sp.SPOpInfLayer, sp.FitResult]:
    layer = sp.SPOpInfLayer(record.dim)
    return layer, layer.fit(record.states, record.dt, scheme="midpoint", missing="skip", bounded=True)


@torch.no_grad()
def safe_step(model: sp.SPOpInfLayer, amplitude: float) -> float:
    """Return the inverse of a bound on the Jacobian's norm within `amplitude`. RK4 is stable up to 2.6 times that."""
    slopes = (model.quadratic + model.quadratic.mT).flatten(0, 1)
    return 1 / float(torch.linalg.matrix_norm(model.linear, 2) + amplitude * torch.linalg.matrix_norm(slopes, 2))


def start_far_away(model: sp.SPOpInfLayer, record: Record, most_steps: int = MOST_STEPS) -> Return:
    """Follow members from random directions, at `DISTANCE` times the record's largest |a|, as long as is affordable."""
    generator = torch.Generator().manual_seed(0)
    states = torch.randn(MEMBERS, record.dim, dtype=torch.float64, generator=generator)
    states *= DISTANCE * record.amplitude / states.norm(dim=1, keepdim=True)
    steps, reach = [], DISTANCE * record.amplitude
    for _ in range(int(min(most_steps, MOST_WORK / record.dim**3)) // STAGE):
        steps.append(min(safe_step(model, reach), record.dt))
        states = model.simulate(states, 1, STAGE * steps[-1], substeps=STAGE, seed=generator)[-1]
        reach = float(states.norm(dim=1).max())
        if not math.isfinite(reach) or STAGE * sum(steps) >= HORIZON * record.dt:
            break
    return Return(steps[0], STAGE * sum(steps), MEMBERS - len(measures.present(states)), reach / record.amplitude)


def main(study: Study) -> dict[str, str]:
    fits, returns = [], []
    for record in public_records(study.data, study.quick) + gyre_records(study.quick):
        start = time.process_time()
        model, result = bounded_fit(record)
        seconds, certificate = time.process_time() - start, model.certificate()
        ball = certificate.rate, certificate.center.norm() / record.amplitude, certificate.radius / record.amplitude
        ratios = measures.ratios(measures.long_run(model, record), record)
        fits.append([record.name, *ball, result.likelihood_given_up / result.transitions, *ratios, f"{seconds:.1f} s"])
        returns.append([record.name, *start_far_away(model, record, STAGE if study.quick else MOST_STEPS)])
    return {
        "Bounded fits": markdown_table(
            ["Record", "Rate", "Centre", "Radius", "Likelihood given up", "Energy", "Variance", "Fit"], fits
        ),
        "Starts far from the data": markdown_table(
            ["Record", "First step", "Horizon", "Diverged", "Largest final amplitude"], returns
        ),
    }


if __name__ == "__main__":
    run(__doc__, {"bounded": main})
