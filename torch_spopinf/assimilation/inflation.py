"""Widening an ensemble before an analysis, by as much as the earlier innovations call for."""

import torch
from torch import Tensor

LEARNING = 0.1  # the share of each analysis's call for inflation that lasts
MOST_LASTING = 3.0  # added to the factor on the variance; more would take long to unlearn after one outlier


class Inflation:
    """The factor on each region's variance is ``1 + (1 + surprise) / members + lasting``.

    The middle term is what the finite-size filter (Bocquet, 2011) takes for the sampling error of the last analysis,
    and it recovers a lost truth. The last sums the surprises, and so makes up for a model that understates its error.
    Both vanish as the members grow. A `fixed` factor on the spread replaces all that.
    """

    def __init__(self, members: int, regions: int, fixed: float | None, device: torch.device) -> None:
        self.members, self.adapts, self.widens = members, fixed is None, fixed != 1
        self.lasting = torch.zeros(regions, dtype=torch.float64, device=device)
        self.factor = self.lasting + (fixed or 1.0) ** 2

    def go_on_from(self, earlier: "Inflation") -> None:
        """Take over what an earlier pass has learned, if it had the same regions."""
        if self.adapts and earlier.adapts and earlier.lasting.shape == self.lasting.shape:
            self.lasting, self.factor = earlier.lasting.clone(), earlier.factor.clone()

    def learn(self, surprise: Tensor) -> None:
        if self.adapts:
            call = surprise / self.members
            self.lasting = torch.add(self.lasting, call.clamp(max=1), alpha=LEARNING).clamp(0, MOST_LASTING)
            self.factor = (self.lasting + call + (1 + 1 / self.members)).clamp(min=1)
