"""The losses of a discrete-time model, which has no likelihood to train on: its forecasts, with its climate held.

One step misleads here. A memory's network can gain over a nat a state and step by it, and forecast worse.
"""

from dataclasses import replace
from typing import Any

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.data.record import Record
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.losses import EnergyScore, LongRunStatistics

HORIZON, STARTS = 8, 96  # of a loss that is only named
STATISTICS_WEIGHT = 0.2  # enough to stop a drift; with more, the ensemble's noise drowns the forecasts' gradient
STRIDES = 10  # the default horizon, in the climate's strides: two or three times the states' memory
COARSE_HORIZON = 4  # steps, where two lose half the correlation; longer leads would add nothing but noise
LONGEST_HORIZON = 40  # steps, since the cost of a training step grows with them
HORIZONS_IN_RECORD = 40  # so that the default validation part holds several


def named_losses(horizon: int = HORIZON) -> dict[str, Any]:
    return {"energy_score": EnergyScore(horizon, starts=STARTS), "statistics": LongRunStatistics(horizon)}


def default_loss(model: Model, horizon: int = STRIDES) -> dict[Any, float]:
    """Inputs end with a window, so a model that has them learns from its forecasts alone."""
    forecasts, statistics = named_losses(horizon).values()
    return {forecasts: 1.0, statistics: 0.0 if model.inputs else STATISTICS_WEIGHT}


def default_horizon(model: Model, record: Record) -> int:
    """Return how many steps ahead a network should be taught to look. All shards agree on it."""
    climate = Climate.of(replace(record, sharded=False), model)
    wanted = min(STRIDES * climate.stride, LONGEST_HORIZON) if model.inputs or climate.remembers(2) else COARSE_HORIZON
    room = max(len(run.states) for run in record.runs) // 3
    horizon = max(min(wanted, room, record.count() // HORIZONS_IN_RECORD), 1)
    return int(record.gather(record.lowest.new_tensor(horizon)).min())
