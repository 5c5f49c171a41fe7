"""Which states a model gets most wrong. Each is measured by its own spread, so a small one cannot hide."""

import math
from typing import Any, NamedTuple, Self

from torch import Tensor

from torch_spopinf.analysis.climate import CLOSE
from torch_spopinf.analysis.statistics import moments

SPREAD_FACTOR = 1.5  # a spread that is wrong by this factor is plain to see in a density
MEAN_SHIFT = 1.0  # and so is a mean that is this many standard deviations away


class Misfits(NamedTuple):
    """A run against a record, each ``(r,)``. Both are NaN for a state that is constant in the record.

    Attributes:
        spread_ratio: The standard deviation, run over record.
        mean_shift: The run's mean less the record's, in the record's standard deviations.
    """

    spread_ratio: Tensor
    mean_shift: Tensor

    @classmethod
    def of(cls, paths: Any, reference: Any) -> Self:
        ours, theirs = moments(paths), moments(reference)
        # A state may be all but constant. What is small beside both its mean and the record's spread is no misfit.
        floor = CLOSE * theirs.mean.abs().minimum(theirs.std.norm())
        spread = theirs.std.maximum(floor).where(theirs.std > 0, math.nan)
        return cls(ours.std.maximum(floor) / spread, (ours.mean - theirs.mean) / spread)

    def worst_first(self) -> list[int]:
        """Return all the states' indices."""
        return self._severity().argsort(descending=True, stable=True).tolist()

    def astray(self) -> list[int]:
        """Return the indices of the states whose spread or mean is beyond its limit, the worst first."""
        severity = self._severity()
        return [index for index in self.worst_first() if severity[index] > 1]

    def spread_is_astray(self, index: int) -> bool:
        """Whether a state's spread is beyond its limit, whatever its mean."""
        return bool(self._spread_severity()[index] > 1)

    def _severity(self) -> Tensor:
        return self._spread_severity().maximum(self._mean_severity()).nan_to_num(0.0)

    def _spread_severity(self) -> Tensor:
        return self.spread_ratio.log().abs() / math.log(SPREAD_FACTOR)

    def _mean_severity(self) -> Tensor:
        """Logarithmic as well, so that the two compare when both are large."""
        return self.mean_shift.abs().log1p() / math.log1p(MEAN_SHIFT)
