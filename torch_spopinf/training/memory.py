"""How `ClosureModule` sets about a `MemoryModel`: only its network is trained, and on forecasts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.long_run import LongRuns
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.memory import MemoryModel
from torch_spopinf.training.losses import EnergyScore, Likelihood, LongRunStatistics
from torch_spopinf.training.memory_losses import MemoryForecasts, MemoryStatistics

CLIMATE_WEIGHT = 0.2  # enough to stop a drift; with more, the ensemble's noise drowns the forecasts' gradient
STRIDES = 10  # the default horizon, in strides of the long run: two or three times the states' memory
COARSE_HORIZON = 4  # steps, where two lose half the correlation; longer leads would add nothing but noise
LONGEST_HORIZON = 40  # steps, since the cost of a training step grows with them
HORIZONS_IN_RECORD = 40  # so that the default validation part holds several


def default_loss(model: MemoryModel, horizon: int = STRIDES) -> dict[Any, float]:
    """Inputs end with a window, so a model that has them learns from its forecasts alone."""
    return {MemoryForecasts(horizon): 1.0} | ({} if model.inputs else {MemoryStatistics(horizon): CLIMATE_WEIGHT})


def default_horizon(model: MemoryModel, record: Record) -> int:
    """Return how many steps ahead a network should be taught to look. All shards agree on it."""
    runs = LongRuns(Climate.of(replace(record, sharded=False), model), seed=0)
    wanted = min(STRIDES * runs.stride, LONGEST_HORIZON) if model.inputs or runs.remembers(2) else COARSE_HORIZON
    room = max(len(run.states) for run in record.runs) // 3
    horizon = max(min(wanted, room, record.count() // HORIZONS_IN_RECORD), 1)
    return int(record.gather(record.lowest.new_tensor(horizon)).min())


def memory_loss(loss: Any) -> dict[Any, float]:
    """Return the losses that a user named, each in its form for a memory."""
    weights = loss if isinstance(loss, Mapping) else {loss: 1.0}
    return {_for_memory(term): weight for term, weight in weights.items() if weight != 0}


def check_layer_mode(layer_mode: str) -> None:
    if layer_mode in ("noise", "refit"):
        raise SPOpInfError("A memory holds only for the base that it was fitted on. Leave out layer_mode.")


def prepare(model: MemoryModel, record: Record) -> None:
    """Fit the memory unless it is fitted, and see that the record has its step."""
    if model.dt is None:
        model.fit(record)
    even = at_one_step(record, "A memory")
    if even.count() < record.count():
        raise SPOpInfError("The time stamps skip some snapshots. Put a row of NaN at each gap, and pass dt.")
    model.suggest_substeps(None, even.dt)  # refuses another step


def _for_memory(term: Any) -> Any:
    if term == "likelihood" or isinstance(term, Likelihood):
        raise SPOpInfError(
            "The likelihood of one step teaches a memory's network to forecast worse. Leave out loss, or combine "
            '"energy_score" and "statistics".'
        )
    if isinstance(term, EnergyScore):
        return MemoryForecasts(term.horizon, term.members, starts=term.starts)
    if isinstance(term, LongRunStatistics):
        return MemoryStatistics(term.horizon, term.members)
    return {"energy_score": MemoryForecasts(), "statistics": MemoryStatistics()}.get(term, term)
