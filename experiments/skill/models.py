"""The three models of `autofit`, each with its defaults."""

from typing import Any

import torch_spopinf as sp
from experiments.real_data.common import autofit, autofit_memory
from experiments.real_data.records import Record


def autofit_neural(record: Record, seed: int = 0) -> Any:
    return sp.autofit(record.states, record.dt, missing="skip", seed=seed, closure="neural")


AUTOMATIC = {"Layer": autofit, "Memory": autofit_memory, "Neural memory": autofit_neural}
NAMES = tuple(AUTOMATIC)
