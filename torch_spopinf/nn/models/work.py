"""How much work a model on a lattice takes in the torch loop, by which forecasts, long runs and batches are sized.

The work is counted and not timed, so that no result depends on the machine. Its unit is one multiplication in a
convolution, of which one CPU core does about 2e10 in a second.
"""

import math

from torch import nn

from torch_spopinf.integration.sde import STAGES
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import has_kernel
from torch_spopinf.nn.networks.convolutions import ConvClosure

CALL_WORK = 1e7  # what torch spends between the operations of one evaluation of the drift
SITE_WORK = 1000  # a layer's own linear terms
PRODUCT_WORK = 2500  # a term that takes Fourier transforms, as a user's solver is assumed to


def drift_work(model: Model, members: int) -> float:
    """Return the work of one evaluation of the drift. It is zero for a dense model and for one that a kernel runs."""
    if model.lattice is None or has_kernel(model):
        return 0.0
    layer = find_layer(model)
    parts = model.named_parts()
    products = ("known drift" in parts) + sum(
        len(getattr(layer, name, ())) for name in ("raw_advection", "raw_features")
    )
    closure = parts.get("closure")
    weights = sum(each.numel() for each in closure.parameters()) if isinstance(closure, nn.Module) else 0
    uses = model.sites if _is_convolutional(closure) else 1
    per_member = model.dim * (SITE_WORK + PRODUCT_WORK * products) + uses * weights
    return CALL_WORK + members * per_member


def affordable_steps(model: Model, members: int, substeps: int, budget: float) -> float:
    """Return how many steps so many members can take within a budget of work. It is infinite for a cheap model."""
    substeps = getattr(model, "_parts", substeps)  # a memory has its own
    work = STAGES["rk4"] * substeps * drift_work(model, members)
    return budget / work if work else math.inf


def _is_convolutional(module: object) -> bool:
    parts = module.modules() if isinstance(module, nn.Module) else ()
    return any(isinstance(part, ConvClosure | nn.Conv1d | nn.Conv2d) for part in parts)
