"""Choosing substeps where there are no data to go by, from a short run."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf.errors import quietly
from torch_spopinf.integration.substeps import MOST
from torch_spopinf.nn.models.model import Model, input_range_of
from torch_spopinf.nn.models.protocol import stepping_for
from torch_spopinf.structure.signals import NO_DRIVE, Drive

STEPS = 500
CAUTION = 4  # times the substeps that the start needs, since the run has yet to show where it goes


def default_start(model: Model) -> Tensor:
    """Return the end of the record, or else the origin."""
    return next(model.parameters()).new_zeros(model.dim) if model.initial_state is None else model.initial_state


def resolving_substeps(model: Model, start: Tensor, dt: float, drive: Drive = NO_DRIVE, method: str = "rk4") -> int:
    """Return enough substeps for the states that a run visits, unless it diverges anyway.

    Without a `drive`, the inputs stay in the middle of their range.
    """
    substeps = stepping_for(model, start[None], dt, method=method).substeps
    if model.discrete_time:
        return substeps
    steps = STEPS if drive.inputs is None else min(STEPS, len(drive.inputs) - 1)
    middle = {"u": input_range_of(model).nan_to_num(posinf=0, neginf=0).mean(0)} if model.inputs else {}
    driven: dict[str, Any] = middle | drive.at(slice(steps + 1)).from_start()
    if method == "exponential":
        driven["method"] = method
    with quietly():
        pilot = model.simulate(start, steps, dt, min(CAUTION * substeps, MOST), seed=0, **driven)
    if not torch.isfinite(pilot).all():
        return substeps
    return max(substeps, stepping_for(model, pilot, dt, method=method).substeps)
