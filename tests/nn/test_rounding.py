"""A model warns when fewer digits spoil its drift, and only then."""

import warnings

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.errors import quietly

DT = 0.05
KINDS = {
    "layer": lambda layer, x: layer,
    "hybrid": lambda layer, x: sp.HybridSDE(layer, sp.MLPClosure(3, 4)),
    "memory": lambda layer, x: sp.MemoryModel(layer, 1).fit(x, DT),
}


@pytest.fixture(scope="module")
def record():
    return sp.systems.lorenz84().model.simulate(np.ones(3), 1000, DT, 5, seed=0)


def fitted(x, kind="layer", **form):
    with quietly():
        layer = sp.SPOpInfLayer(x.shape[1], **form)
        layer.fit(x, DT, scheme="midpoint", u=np.sin(np.arange(len(x)))[:, None] if layer.inputs else None)
        return KINDS[kind](layer, x)


@pytest.mark.parametrize("kind", KINDS)
def test_float32_far_from_the_origin_warns(record, kind):
    model = fitted(record + 1e4, kind)
    with pytest.warns(sp.SPOpInfWarning, match="Far from the origin.*less their mean") as caught:
        model.float()
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("change", "form"),
    [
        (lambda x: x + 10, {}),
        (lambda x: x * 1e8, {}),
        (lambda x: x, {"inputs": 1, "period": 1.0}),
        (lambda x: torch.cat([x, torch.full((len(x), 1), 5.0)], dim=1), {}),
    ],
    ids=["small offset", "large unit", "signals", "constant state"],
)
def test_float32_that_keeps_the_drift_is_silent(record, change, form):
    x = change(record)
    layer, signals = fitted(x, **form), {"u": [0.0], "t": 0.0} if form else {}
    drift = layer(x, **signals)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        layer.float()
    assert (layer(x.float(), **signals) - drift).norm() < 1e-3 * drift.norm()
