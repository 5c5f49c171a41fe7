"""Cutting a record into batches of windows."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, end_to_end
from torch_spopinf.data.spread import mean_and_covariance, mean_and_spread
from torch_spopinf.structure.signals import NO_DRIVE, Drive

WHOLE_COVARIANCE = 512  # states. More belong to a lattice, where nothing may cost as their square.


class Windows(NamedTuple):
    """A batch for a loss: stretches of consecutive snapshots, with the statistics of the data that they come from.

    Attributes:
        states: The snapshots, ``(window, batch, r)``.
        dt: The steps between them, ``(window - 1, batch)``.
        mean: The mean of the data, ``(r,)``.
        covariance: Their covariance, ``(r, r)``. Beyond 512 states it is only its diagonal.
    """

    states: Tensor
    dt: Tensor
    mean: Tensor
    covariance: Tensor

    @property
    def variance(self) -> Tensor:
        """The variance of each state in the data, ``(r,)``."""
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()

    @property
    def spread(self) -> Tensor:
        """A unit for each state, ``(r,)``. It is the standard deviation, unless the state is constant."""
        spread = self.variance.sqrt()
        return spread.where(spread > 0, self.mean.abs().where(self.mean != 0, 1))

    @property
    def drive(self) -> Drive:
        """The inputs ``(window, batch, m)`` and the times ``(window, batch)``. Each is None unless it is served."""
        return NO_DRIVE


class _DrivenFields(NamedTuple):
    states: Tensor
    dt: Tensor
    mean: Tensor
    covariance: Tensor
    drive: Drive


class DrivenWindows(_DrivenFields, Windows):  # type: ignore[misc]
    """`Windows` with a `drive`. Without one, a batch still unpacks into its four fields."""

    __slots__ = ()


class WindowLoader:
    """Serves every window of a record once a pass, in random order, in `batches` batches of nearly equal size.

    The order depends only on the seed and on the number of batches served, so that number is all a resumed run needs.

    Args:
        seed: That of the order, which processes that divide one record must share.
        share: Process ``i`` of ``n`` takes every ``n``-th window: ``(i, n)``.
        shuffle: Whether each pass has an order of its own.
        in_order: Whether the windows come in the order of time instead.
        timed: Whether the windows carry their times, if the record has them.
    """

    def __init__(
        self,
        record: Record,
        window: int,
        batches: int,
        seed: int,
        share: tuple[int, int],
        shuffle: bool,
        in_order: bool = False,
        timed: bool = False,
    ) -> None:
        self.in_order = in_order
        self.batches = batches
        self.seed = seed
        self.share = share
        self.shuffle = shuffle
        self.served = 0
        if record.dim <= WHOLE_COVARIANCE:
            self.mean, self.covariance = mean_and_covariance(record)
        else:
            self.mean, spread = mean_and_spread(record)
            self.covariance = spread.square()
        self.lags = torch.arange(window, device=record.device)[:, None]
        steps = []
        opens = []
        for run in record.runs:  # laid end to end, a member at a time
            times, members = run.states.shape[:2]
            step = self.mean.new_zeros(times, members)
            step[:-1] = run.dt
            steps.append(step.T.flatten())
            opens.append((torch.arange(times, device=record.device) <= times - window).repeat(members))
        self.steps = torch.cat(steps)
        self.starts = torch.cat(opens).nonzero()[:, 0]
        self.states, drive = end_to_end(record.runs)
        self.drive = drive if timed else Drive(drive.inputs)

    @property
    def dataset(self) -> Tensor:
        """One entry a window, by which Lightning's search for a batch size knows where to stop."""
        return self.starts

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[Windows]:
        order = None
        self.served *= self.shuffle
        for _ in range(self.batches):
            number, position = divmod(self.served, self.batches)
            if order is None or position == 0:
                order = self._order(number)
            self.served += 1
            yield self._windows(order[position] + self.lags)

    def state_dict(self) -> dict[str, int]:
        return {"served": self.served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.served = state["served"]

    def _windows(self, rows: Tensor) -> Windows:
        def taken(values: Tensor, rows: Tensor = rows) -> Tensor:  # several times as fast as indexing
            return values.index_select(0, rows.flatten()).unflatten(0, rows.shape).double()

        fields = taken(self.states), taken(self.steps, rows[:-1]), self.mean, self.covariance
        if self.drive.inputs is None and self.drive.times is None:
            return Windows(*fields)
        return DrivenWindows(*fields, self.drive.map(taken))

    def _order(self, number: int) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed((self.seed * 1_000_003 + number) % 2**63)
        shuffled = torch.randperm(len(self.starts), generator=generator, device="cpu").to(self.starts.device)
        starts = self.starts if self.in_order else self.starts[shuffled]
        rank, processes = self.share
        return starts[rank::processes].tensor_split(self.batches)
