"""The variables that a fit works in: states shifted and scaled into [-1, 1]."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.structure.terms import Terms

ROUNDING = 1e-14


@dataclass(frozen=True)
class Frame:
    """The change of variables ``z = (a - center) / scale``. Time keeps its unit."""

    terms: Terms
    center: Tensor
    scale: Tensor
    varies: Tensor  # false for a component that is constant to rounding

    @classmethod
    def around(cls, record: Record, terms: Terms, shift: bool, energy: Tensor | None) -> Self:
        """Return the frame of a record.

        Args:
            shift: Whether the model stays in its class when the origin moves.
            energy: The diagonal of a conserved energy's weight. It makes the components comparable, so that one which
                is mere rounding beside the others is not blown up to their size.
        """
        middle, spread = record.highest / 2 + record.lowest / 2, record.highest / 2 - record.lowest / 2
        size = middle.abs() + spread
        unit = torch.ones_like(size) if energy is None else energy.rsqrt()
        largest = unit * (size / unit).max()
        negligible = size <= (0 if energy is None else ROUNDING * largest)
        varies = (spread > ROUNDING * size) & ~negligible
        scale = (spread.where(varies, size) if shift else size).where(~negligible, largest.where(largest > 0, 1))
        return cls(terms, middle if shift else torch.zeros_like(middle), scale, varies)

    def states(self, states: Tensor) -> Tensor:
        """Return states ``(..., r)`` in the frame."""
        return (states - self.center) / self.scale

    def restore(self, coefficients: Tensor) -> Tensor:
        """Return coefficients ``(..., r, p)`` of the frame in the data's variables."""
        return self.scale[:, None] * self.restore_features(coefficients)

    def restore_features(self, coefficients: Tensor) -> Tensor:
        """Rewrite polynomials in ``z``, given by their coefficients ``(..., p)``, as polynomials in ``a``."""
        terms, origin = self.terms, -self.center
        coefficients = coefficients / terms.features(self.scale)
        # A shift leaves the quadratic terms alone; the rest are the slope and the value at a = 0.
        return terms.join(
            quadratic=coefficients[..., terms.quadratic],
            linear=coefficients @ terms.slopes(origin),
            constant=coefficients @ terms.features(origin)[:, None],
        )
