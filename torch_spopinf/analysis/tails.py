"""The extreme values of a long run, beside those of a record."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.analysis.skill import jackknife

LEVEL = 0.005  # the share of the values beyond each of the two quantiles that are compared
BLOCKS = 10  # stretches of the record, which are left out in turn to find the sampling error
FEWEST_VALUES = 1000  # with fewer, under five lie beyond a quantile
MOST_VALUES = 2_000_000  # of a run or a record that are looked at, in all the states together
SIGNIFICANT = 3.0  # standard errors
NOTICEABLE = 0.25  # standard deviations


class Tails(NamedTuple):
    """The 0.5% and 99.5% quantiles ``(2, r)``, as distances from the mean in standard deviations.

    The run and the record are each standardised by their own moments, so a wrong variance is not reported twice.

    Attributes:
        run: The quantiles of the model's long run.
        record: The quantiles of the data.
        standard_error: The sampling error of the data's quantiles, from leaving out one stretch at a time.
    """

    run: Tensor
    record: Tensor
    standard_error: Tensor

    @classmethod
    def of(cls, run: Tensor, record: Tensor) -> Self | None:
        """Compare states ``(n, r)``, with the record's in the order of time. Return None if either has too few."""
        run, record = (states[:: max(states.numel() // MOST_VALUES, 1)].cpu().double() for states in (run, record))
        if min(len(run), len(record)) < FEWEST_VALUES or not run.isfinite().all():
            return None
        blocks = record.tensor_split(BLOCKS)
        replicates = [_quantiles(torch.cat(blocks[:left_out] + blocks[left_out + 1 :])) for left_out in range(BLOCKS)]
        return cls(_quantiles(run), _quantiles(record), jackknife(torch.stack(replicates)))

    @property
    def agree(self) -> bool:
        """Whether no quantile is off by a distance that is both noticeable and beyond the sampling error."""
        return bool(self._excess().max() <= 0)

    def describe(self, names: list[str]) -> str:
        """Return a sentence on the tail that is furthest off, given the names of the states."""
        if self.agree:
            return "Its tails, at the 0.5% and 99.5% quantiles, agree with the record's within their sampling error."
        side, state = divmod(int(self._excess().argmax()), len(names))
        ours, theirs, error = (float(values[side, state]) for values in self)
        return (
            f"The {('lower', 'upper')[side]} tail of {names[state]} is too {'short' if ours < theirs else 'long'}: its "
            f"{('0.5%', '99.5%')[side]} quantile lies {ours:.2f} standard deviations from the mean, and the record's "
            f"{theirs:.2f} (standard error {error:.2f})."
        )

    def _excess(self) -> Tensor:
        allowed = (SIGNIFICANT * self.standard_error).clamp(min=NOTICEABLE)
        return ((self.run - self.record).abs() - allowed).nan_to_num(-1.0)  # a constant state has no tails


def _quantiles(states: Tensor) -> Tensor:
    scores = ((states - states.mean(0)) / states.std(0)).T.contiguous()
    beyond = round(LEVEL * len(states)) + 1
    return torch.stack([(sign * scores).topk(beyond).values[:, -1] for sign in (-1, 1)])
