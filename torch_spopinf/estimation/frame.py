"""The variables that a fit works in: states shifted and scaled into [-1, 1]."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.errors import DataError
from torch_spopinf.structure.kinds import Kind, differenced
from torch_spopinf.structure.lattice import at_every_site
from torch_spopinf.structure.library import Products
from torch_spopinf.structure.signals import Signals
from torch_spopinf.structure.terms import Terms

ROUNDING = 1e-14
SAMPLE = 1024  # states from which a library's features get their scale


class FramedLibrary(Kind):
    """A library as a function of the frame's states, with its features less their `offset` and over their `unit`."""

    def __init__(self, library: Kind, record: Record, center: Tensor, scale: Tensor, shift: bool) -> None:
        self.library = library.to(record.device)
        self.size = library.size
        self.center = center
        self.scale = scale
        sample = record.sample(SAMPLE)
        assert sample is not None
        values = library.features(sample.states[0])
        ends = record.gather(torch.stack([values.amin(0), values.amax(0)])).flatten(0, 1)
        require_finite_features(ends)
        self.offset = (ends.amin(0) / 2 + ends.amax(0) / 2) * shift
        unit = (ends - self.offset).abs().amax(0)
        self.unit = unit.where(unit > ROUNDING * self.offset.abs(), self.offset.abs().where(self.offset != 0, 1))

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return self.at(self.center + self.scale * states)

    def at(self, states: Tensor) -> Tensor:
        """Return the features of states in the data's own variables."""
        return (self.library.features(states) - self.offset) / self.unit

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        if isinstance(self.library, Products):
            return self.library.derivatives(self.center + self.scale * states) * (self.scale / self.unit[:, None])
        rows = states.reshape(-1, len(self.scale))
        return differenced(self.features, rows, torch.ones_like(self.scale)).view(*states.shape[:-1], self.size, -1)


def require_finite_features(values: Tensor) -> None:
    if not values.isfinite().all():
        raise DataError("The features are NaN or infinite somewhere on the data. Check them on x, or rescale it.")


@dataclass(frozen=True)
class Frame:
    """The change of variables ``z = (a - center) / scale``, and the like for the signals. Time keeps its unit.

    The centre and the scale have one entry for each channel, which holds at every site. A dense model is one site.
    """

    terms: Terms
    center: Tensor
    scale: Tensor
    varies: Tensor  # false for a component that is constant to rounding
    signal_center: Tensor  # (k,)
    signal_scale: Tensor

    @classmethod
    def around(cls, record: Record, terms: Terms, shift: bool, energy: Tensor | None) -> Self:
        """Return the frame of a record.

        Args:
            record: The data.
            terms: The model's terms, in the data's variables.
            shift: Whether the model stays in its class when the origin moves.
            energy: The diagonal of a conserved energy's weight. It makes the components comparable, so that one which
                is mere rounding beside the others is not blown up to their size.
        """
        middle = record.highest / 2 + record.lowest / 2  # halving first cannot overflow
        half_range = record.highest / 2 - record.lowest / 2
        size = middle.abs() + half_range

        # The size that each component would have if it held as much energy as the largest.
        unit = torch.ones_like(size) if energy is None else energy.rsqrt()
        largest = unit * (size / unit).max()
        negligible = size <= (0 if energy is None else ROUNDING * largest)
        varies = (half_range > ROUNDING * size) & ~negligible

        scale = half_range.where(varies, size) if shift else size
        scale = scale.where(~negligible, largest.where(largest > 0, 1))
        if not shift:
            center = torch.zeros_like(middle)
        elif terms.signals:  # a signal's forcing, which shrinkage may act on, is then that on the mean state
            center = mean_and_spread(record)[0].where(varies, middle)
        else:
            center = middle
        library = terms.library and FramedLibrary(terms.library, record, center, scale, shift)
        signal_center, signal_scale = _signal_frame(record, terms.signals, shift)
        return cls(terms.with_library(library), center, scale, varies, signal_center, signal_scale)

    def states(self, states: Tensor) -> Tensor:
        """Return states ``(..., r)`` in the frame."""
        center, scale = (at_every_site(part, states.shape[-1]) for part in (self.center, self.scale))
        return (states - center) / scale

    def signals(self, signals: Tensor | None) -> Tensor | None:
        """Return signals ``(..., k)`` in the frame."""
        return None if signals is None else (signals - self.signal_center) / self.signal_scale

    @property
    def library(self) -> FramedLibrary | None:
        return self.terms.library if isinstance(self.terms.library, FramedLibrary) else None

    @property
    def units(self) -> Tensor:
        """``(p,)``: the size in the data's units of a feature that is 1 in the frame."""
        return self.terms.sizes(
            at_every_site(self.scale, self.terms.dim), self.signal_scale, self.library.unit if self.library else None
        )

    def restore(self, coefficients: Tensor) -> Tensor:
        """Return coefficients ``(..., r, p)`` of the frame in the data's variables."""
        return self.scale[:, None] * self.restore_features(coefficients)

    def restore_features(self, coefficients: Tensor) -> Tensor:
        """Rewrite functions of ``z``, given by their coefficients ``(..., p)``, as functions of ``a``."""
        terms = self.terms
        origin = -at_every_site(self.center, self.terms.dim)
        signal_origin = -self.signal_center
        coefficients = coefficients / self.units
        # A shift leaves the products and the library alone; the rest are the slopes and the value at a = 0, w = 0.
        restored = coefficients.clone()
        restored[..., terms.linear] = coefficients @ terms.affine_derivatives(origin, signal_origin)
        if terms.has_constant:
            at_origin = terms.sizes(origin, signal_origin, -self.library.offset if self.library else None)
            restored[..., terms.constant] = coefficients @ at_origin[:, None]
        if terms.signals:
            each = torch.ones_like(signal_origin).diag()
            slopes = terms.features(origin.expand(len(each), -1), each, terms.driven)
            restored[..., terms.forcing] = coefficients[..., terms.driven] @ slopes.T
        return restored


def _signal_frame(record: Record, signals: Signals, shift: bool) -> tuple[Tensor, Tensor]:
    """Return the centre and the scale that bring the inputs into [-1, 1], where the waves already are."""
    center = record.lowest.new_zeros(signals.count)
    scale = torch.ones_like(center)
    if signals.inputs:
        assert record.input_range is not None
        lowest, highest = record.input_range
        middle = highest / 2 + lowest / 2
        spread = highest / 2 - lowest / 2
        size = middle.abs() + spread
        unit = spread.where(spread > ROUNDING * size, size) if shift else size
        center[: signals.inputs] = middle * shift
        scale[: signals.inputs] = unit.where(unit > 0, 1)
    return center, scale
