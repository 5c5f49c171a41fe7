"""Models of every built-in kind, whose networks all act."""

from functools import cache

import numpy as np
import torch

import torch_spopinf as sp
from tests import driven
from tests import reference as ref

SEEN = {"inputs": driven.INPUTS, "period": driven.PERIOD}
DOUBLE = {"dtype": torch.float64}
FULL = np.tril(np.full((3, 3), 0.4))


def stirred(network):
    """A new network answers zero."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.copy_(0.3 * torch.randn(parameter.shape, generator=generator))
    return network


@cache
def record():
    return driven.record(400)


def remembering(base, lags, network=None, **options):
    x, u = record()
    model = sp.MemoryModel(base, lags, network and stirred(network))
    base.stepper = "torch"
    return model.fit(x[::4], 4 * ref.DT, u=u[::4] if base.inputs else None, **options)


def hybrid(**options):
    closure = sp.DissipativeClosure(3, 5, weight=np.eye(3) + 0.1, center=[1, 0, 0], **SEEN | options)
    return sp.HybridSDE(
        driven.true_layer(sigma=FULL), stirred(closure), stirred(sp.StateDependentNoise(3, 4, **options))
    )


def trained_layer():
    """Its raw parameters are off the constraint, as an optimizer leaves them."""
    layer = ref.true_layer(3, known_drift=[1.0, 0.0, -1.0])
    with torch.no_grad():
        layer.raw_quadratic += 0.5
    return layer


MODELS = {
    "layer": trained_layer,
    "one state": lambda: sp.SPOpInfLayer.from_operators([[[0.0]]], [[-0.3]], [0.1], 0.7),
    "driven layer": lambda: driven.true_layer(sigma=FULL),
    "hybrid": lambda: hybrid(**DOUBLE),
    "float32 hybrid": lambda: sp.HybridSDE(ref.true_layer(3), stirred(sp.MLPClosure(3, 6))),
    "conservative": lambda: sp.HybridSDE(
        ref.true_layer(3), stirred(sp.DissipativeClosure(3, 4, conservative=True, **DOUBLE))
    ),
    "no lags": lambda: remembering(driven.true_layer(), []),
    "memory": lambda: remembering(ref.true_layer(3), 2, guard=False),
    "driven memory": lambda: remembering(driven.true_layer(), [1, 3]),
    "perceptron": lambda: remembering(hybrid(**DOUBLE), 1, sp.MemoryMLP(3, 5, **SEEN | DOUBLE)),
    "ring": lambda: remembering(driven.true_layer(), 1, sp.MemoryRing(3, 4, reach=1, **SEEN | DOUBLE)),
    "recurrent": lambda: remembering(driven.true_layer(), 2, sp.MemoryGRU(3, 4, warm_up=2, **SEEN | DOUBLE)),
    "float32 cold recurrent": lambda: remembering(ref.true_layer(3), 1, sp.MemoryGRU(3, 4, warm_up=0)),
}
