"""What the network of a `MemoryModel` is trained on: its forecasts, with its climate held.

The likelihood of one step misleads here. A network can gain over a nat a state and step by it, and forecast worse.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count
from torch_spopinf.analysis.scores import energy_score
from torch_spopinf.errors import DataError, quietly
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.memory import Past
from torch_spopinf.nn.memory import MemoryModel, advance, past_of
from torch_spopinf.structure.signals import Drive
from torch_spopinf.training.losses import DEEPEST_DIP, LOST_SCORE, SPIN_UP, RolloutLoss, drive_of, require_no_inputs
from torch_spopinf.training.rollout import REACH
from torch_spopinf.training.windows import Windows

LEADS = 4  # the horizon, half of it, and so on
EXACT = 1e-9  # in standard deviations: a score that cannot be bettered, which bounds its logarithm


class MemoryLoss(RolloutLoss):
    """A loss on paths from the histories at the start of a batch's windows."""

    def __init__(self, horizon: int, members: int) -> None:
        super().__init__(horizon, members, "rk4", 1)

    def _advance(self, model: MemoryModel, past: Past, batch: Windows, drive: Drive) -> tuple[Tensor, Tensor, Past]:
        """Return the path ``(horizon, members, r)``, the mask of its states that are not lost, and the last past."""
        with quietly():  # lost members are counted
            path, past = advance(
                model, past, self.horizon, seed=None, bounds=Bounds(batch.mean, REACH * batch.spread), drive=drive
            )
        alive = path[1:].isfinite().all(-1)
        self.diverged += int((~alive[-1]).sum()) if self.training else 0
        return path[1:].where(alive[..., None], batch.mean), alive, past

    def _arguments(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "members": self.members}


class MemoryForecasts(MemoryLoss):
    """The mean over four leads, up to `horizon`, of the log of the energy score of standardised states."""

    def __init__(self, horizon: int = 8, members: int = 4, *, starts: int = 96) -> None:
        super().__init__(horizon, members)
        self.starts = as_count(starts, "starts")

    @property
    def window(self) -> int:
        return self.horizon + 1

    def forward(self, model: MemoryModel, batch: Windows) -> Tensor:
        length, states = model.history_length, batch.states[:, : self.starts]
        if len(states) < length + self.horizon:
            raise DataError(f"The windows have {len(states)} snapshots. Give window={length + self.horizon}.")
        drive = drive_of(model, batch).at(slice(None), slice(self.starts))
        past = past_of(model, states[:length], self.members, drive)
        path, alive, _ = self._advance(
            model, past, batch, drive.map(lambda part: part.repeat_interleave(self.members, 1))
        )
        steps = sorted({math.ceil(self.horizon / 2**halvings) - 1 for halvings in range(LEADS)})
        ensembles, outcomes = path[steps].unflatten(1, (-1, self.members)), states[length:][steps]
        scores = energy_score(ensembles / batch.spread, outcomes / batch.spread) / math.sqrt(model.dim)
        scores = scores.where(alive[steps].unflatten(1, (-1, self.members)).all(-1), LOST_SCORE)
        return (scores.mean(1).clamp(min=0) + EXACT).log().mean()

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"starts": self.starts}


class MemoryStatistics(MemoryLoss):
    """The squared error of the long-run means and variances, from a running ensemble as in `LongRunStatistics`.

    It steers the training only. In validation it is zero, since its noise would drown the differences in forecasts.
    """

    window = 2

    def __init__(self, horizon: int = 8, members: int = 128) -> None:
        super().__init__(horizon, members)
        self._ensemble: Past | None = None
        self._clock: Tensor | None = None  # (1, members): the time at which each one's past begins

    def forward(self, model: MemoryModel, batch: Windows) -> Tensor:
        require_no_inputs(model)
        if not self.training:
            return batch.mean.new_zeros(())
        chosen = torch.arange(self.members, device=batch.states.device) % batch.states.shape[1]
        drive = drive_of(model, batch).at(slice(1), chosen)
        with torch.no_grad():
            fresh = past_of(model, batch.states[: model.history_length, chosen], drive=drive)
            for _ in range(SPIN_UP if self._ensemble is None else 0):
                self._run_on(model, fresh, drive.times, batch)
        path, alive = self._run_on(model, fresh, drive.times, batch)
        halves = ((path[-1] - batch.mean) / batch.spread).tensor_split(2)
        varies = batch.covariance.diagonal() / batch.spread.square()
        first, second = (torch.cat([half.mean(0), half.square().mean(0) - varies]) for half in halves)
        product = first @ second / model.dim
        return product.maximum(-2 * DEEPEST_DIP - product) + LOST_SCORE * (~alive[-1]).to(product.dtype).mean()

    def _run_on(self, model: MemoryModel, fresh: Past, times: Tensor | None, batch: Windows) -> tuple[Tensor, Tensor]:
        past, clock = (fresh, times) if self._ensemble is None else (self._ensemble, self._clock)
        path, alive, past = self._advance(model, past, batch, Drive(None, clock))
        self._ensemble = past.detached().where(alive[-1], fresh)
        if clock is not None and times is not None and model.dt is not None:
            self._clock = (clock + self.horizon * model.dt).where(alive[-1], times)
        return path, alive
