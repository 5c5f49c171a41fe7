"""Looking at a model in the middle of its training."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from torch_spopinf.data.record import Record
from torch_spopinf.nn.hybrid import HybridSDE


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Switch off dropout and the like, and afterwards put each submodule back in the mode that it had."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


@torch.no_grad()
def measure(model: HybridSDE, record: Record) -> dict[str, float]:
    """Return the mean noise amplitude, the constraint's residual and the closure's share of the drift on a record."""
    sample = record.sample(1024)
    assert sample is not None
    states = sample.states[0].to(model.layer.fitted.device)
    with evaluating(model):
        drift, quadratic, amplitude = model(states), model.layer(states), model.amplitude(states)
    closure, layer = (drift - quadratic).norm(dim=0), quadratic.norm(dim=0)
    return {
        "sigma": float(amplitude.square().mean(0).sqrt().mean()),
        "constraint_residual": model.layer.constraint_residual(),
        "closure_share": float((closure / (closure + layer)).nan_to_num().mean()),
    }
