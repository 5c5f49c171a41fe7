"""Further terms in closed form: three noisy oscillators, the wake's saturation, and the public records."""

import statistics
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.inputs.common import Study, run
from experiments.real_data.records import measured, public_records
from experiments.reporting import markdown_table

CUBIC = sp.Monomials(3)
DT, DURATION, SEEDS = 0.01, 200, 40


def sine(states: Tensor) -> Tensor:
    return states[:, :1].sin()


def oscillator(linear: Any, features: Any, operator: Any, sigma: float) -> sp.SPOpInfLayer:
    return sp.SPOpInfLayer.from_operators(
        np.zeros((2, 2, 2)), linear, sigma=sigma, features=features, feature_operator=operator
    )


def oscillators(study: Study) -> str:
    """Each seed is one record, fitted by the midpoint scheme with `sparse=True`."""
    systems = {
        "Van der Pol": oscillator([[0.0, 1], [-1, 2]], CUBIC, [[0.0, 0, 0, 0], [0, -2, 0, 0]], 0.3),
        "Duffing": oscillator([[0.0, 1], [1, -0.2]], CUBIC, [[0.0, 0, 0, 0], [-1, 0, 0, 0]], 0.3),
        "Pendulum": oscillator([[0.0, 1], [0, -0.2]], sine, [[0.0], [-1]], 0.4),
    }
    rows, seeds = [], 2 if study.quick else SEEDS
    for name, truth in systems.items():
        records = truth.simulate(torch.ones(seeds, 2, dtype=torch.float64), round(DURATION / DT), DT, 4, seed=0)
        fits = [_recovery(truth, x) for x in records.unbind(1)]
        values, exact, within = zip(*fits, strict=True)
        coefficient = f"{statistics.fmean(values):.3f} ± {statistics.stdev(values):.3f}"
        rows.append([name, float(truth.feature_operator.sum()), coefficient, f"{sum(exact)} of {seeds}", sum(within)])
    return markdown_table(["System", "True", "Fitted", "Exactly the true terms", "All within 3 errors"], rows)


def _recovery(truth: sp.SPOpInfLayer, x: Tensor) -> tuple[float, bool, bool]:
    layer = sp.SPOpInfLayer(2, features=truth.features)
    errors = layer.fit(x, DT, scheme="midpoint", sparse=True).stderr
    parts = [
        [getattr(source, name) for source in (layer, truth, errors)]
        for name in ("quadratic", "linear", "constant", "feature_operator")
    ]
    return (
        float(layer.feature_operator[truth.feature_operator != 0]),
        all(found.ne(0).equal(true.ne(0)) for found, true, _ in parts),
        all(((found - true).abs() <= 3 * error).all() for found, true, error in parts),
    )


def cycle(x: Tensor, dt: float) -> tuple[float, float]:
    """Return the mean radius and the angular frequency of a path in the plane."""
    return float(x.norm(dim=1).mean()), abs(np.diff(np.unwrap(np.arctan2(*x.T.numpy()))).mean()) / dt


def wake(study: Study) -> str:
    """Each model runs from 1% of the cycle's radius."""
    x, dt = sp.read_series(study.data / "vonkarman" / "vonKarman_a.dat").states[:, 1:3].double(), 0.1
    amplitude, frequency = cycle(x[-1000:], dt)
    models = {"Quadratic, midpoint": sp.SPOpInfLayer(2), "Cubic, midpoint": sp.SPOpInfLayer(2, features=CUBIC)}
    for layer in models.values():
        layer.fit(x, dt, scheme="midpoint")
    models |= {} if study.quick else {"Cubic, `autofit`": sp.autofit(x, dt, features=CUBIC)}
    rows = []
    for name, layer in models.items():
        found = cycle(layer.simulate([0.01 * amplitude, 0], 6000, substeps=2, seed=0)[-1000:], dt)
        rows.append([name, found[0] / amplitude, found[1] / frequency, "yes" if layer.boundedness().bounded else "no"])
    return markdown_table(["Model", "Amplitude over the data's", "Frequency", "Provably bounded"], rows)


def records(study: Study) -> str:
    """`autofit` on the first part of each record, with cubic terms on offer and without, verified on the rest."""
    rows, measures = [], ("bsiso", "energy_cascade", "sonic_anemometer")
    chosen = (
        [] if study.quick else [*public_records(study.data, False), *(measured(study.data, key) for key in measures)]
    )
    for record, closure in product([record.split() for record in chosen], (None, "memory")):
        models = [
            sp.autofit(record.states, record.dt, closure=closure, features=features, missing="skip")
            for features in (None, CUBIC)
        ]
        history = max(model.history_length for model in models)
        plain, cubic = (sp.verify(model, record.held_out, record.dt, record.leads, history=history) for model in models)
        kept = "yes" if getattr(models[1], "layer", models[1]).features else "no"
        rows.append([record.name, closure or "layer", kept, cubic.over(plain)[0].log().mean().exp()])
    return markdown_table(["Record", "Model", "Kept", "Energy score over that without"], rows)


def sections(study: Study) -> dict[str, str]:
    with torch.no_grad():
        return {part.__name__: part(study) for part in (oscillators, wake, records)}


if __name__ == "__main__":
    run("features", __doc__, sections)
