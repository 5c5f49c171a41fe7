"""A plausible past for a state that comes without one.

A memory's weights are large and cancel on a true past, so a made-up one, such as a state at rest, would give a kick
that a lightly damped model never forgets. A stretch of the record that ends nearby is moved to end at the state.
Inputs count as further states here, so a past comes with the inputs that led to it.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory, require_room_for_members
from torch_spopinf.data.record import Record
from torch_spopinf.estimation.memory.factors import ridge_solutions
from torch_spopinf.integration.stepper import PAST_COPIES
from torch_spopinf.structure.signals import Drive

KEPT = 32  # stretches
SAMPLE = 2048  # stretches from which the slopes are found
RIDGE = 1e-6  # a state far off the data's thin directions must not get a wild past


class Analogues(NamedTuple):
    stretches: Tensor  # (time, KEPT, r): the last is the record's end
    slopes: Tensor  # (time, r, r): how each earlier state changes with the last, by regression

    @classmethod
    def of(cls, record: Record, length: int) -> Self:
        """Take stretches of `length` snapshots, or the longest there are. Shards all take those of one of them."""
        found = min(length, max(len(run.states) for run in record.runs))
        sample = record.sample(SAMPLE, found)
        assert sample is not None
        states = with_inputs(torch.stack(sample.states), sample.drive)
        stretches = states[:, torch.linspace(0, states.shape[1] - 1, KEPT, device=record.device).long()]
        end = next(run for run in record.runs[::-1] if len(run.states) >= found).cut(
            slice(-found, None), slice(-1, None)
        )
        stretches[:, -1:] = with_inputs(end.states, end.drive)
        parts = stretches, _slopes(states - states.mean(1, keepdim=True))
        shard = int(record.gather(stretches.new_tensor(found)).argmax())
        return cls(*(record.gather(_padded(part, length))[shard] for part in parts))

    def history(self, states: Tensor, length: int) -> Tensor:
        """Return a past ``(length, members, r)`` that ends at `states` ``(members, r)``."""
        # Each state is compared with every stretch, and then gets a past of states and of residuals.
        require_room_for_members(states.numel() * 8 * 2 * (KEPT + PAST_COPIES * (length - 1)), states.device)
        ends = self.stretches[-1]
        spread = ends.std(0)
        spread = spread.where(spread > 0, 1)
        nearest = ((states.detach()[:, None] - ends) / spread).square().sum(-1).argmin(1)
        past = self.stretches[:-1, nearest] + (states - ends[nearest]) @ self.slopes[:-1]
        history = torch.cat([past, states[None]])
        return _padded(history, length)


def require_room_for_lag(lag: int, dim: int) -> None:
    """Raise if the analogues of a memory that looks so far back cannot fit in memory, beside those that a fit finds."""
    require_memory(3 * 8 * lag * dim * (KEPT + dim), f"A memory of {lag:,} steps", "Use shorter lags.")


def with_inputs(states: Tensor, drive: Drive) -> Tensor:
    """Return states ``(..., r)`` with their inputs appended, if they have any."""
    return states if drive.inputs is None else torch.cat([states, drive.inputs.to(states)], dim=-1)


def _padded(history: Tensor, length: int) -> Tensor:
    """Return the end of a history, at rest before it began. Only a network ever looks back that far."""
    return torch.cat([history[:1].expand(max(length - len(history), 0), -1, -1), history[-length:]])


def _slopes(anomalies: Tensor) -> Tensor:
    weights = ridge_solutions(anomalies[-1], anomalies.transpose(0, 1).flatten(1), anomalies.new_tensor([RIDGE]))[0]
    return weights.unflatten(1, (len(anomalies), -1)).transpose(0, 1)
