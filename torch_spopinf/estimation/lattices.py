"""A fit on a lattice: every site of every transition is one row, and the equations are those of one site."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor
from torch.nn.functional import conv1d, conv2d, pad

from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import pooled
from torch_spopinf.estimation.frame import Frame
from torch_spopinf.estimation.options import ModelClass, Options
from torch_spopinf.estimation.problem import Problem, may_shift, require_room_for_fit, totals
from torch_spopinf.structure.constraints import energy_weight
from torch_spopinf.structure.lattice import Neighbourhood, at_every_site
from torch_spopinf.structure.stencil import Stencil, noise_neighbourhood, plain_noise


@dataclass(frozen=True)
class LatticeProblem(Problem):
    """Its likelihood takes the sites as independent. Where they are not, `coupling` keeps the fit consistent."""

    kernel: Tensor  # (channels, m): the noise is this on the neighbours' increments, times each channel's amplitude
    correlation: (
        Tensor  # (channels, channels, *offsets): of a site's noise with that within the stencil's reach or more
    )

    @classmethod
    def build(cls, record: Record, model: ModelClass, options: Options) -> Self:
        terms = model.stencil
        assert terms is not None
        require_room_for_fit(terms, record.device)
        channels = terms.lattice.channels
        sites = terms.lattice.sites
        weight = energy_weight(model.constraint, channels, record.device).diagonal()
        # The zeros beyond the ends of an axis fix the origin.
        shift = all(terms.lattice.periodic) and may_shift(model, options)
        frame = Frame.around(pooled(record, channels), terms, shift, weight if terms.energy else None)
        rows = terms.rows(model.support.to(record.device), weight, frame.scale)
        count, log_dt = totals(record, options)
        kernel = plain_noise(terms, weight)
        correlation = autocorrelation(kernel, noise_neighbourhood(terms))
        return cls(record, model, options, frame, rows, count * sites, log_dt * sites, kernel, correlation)

    def on_support(self, support: Tensor) -> Self:
        weight = energy_weight(self.model.constraint, self.dim, self.record.device).diagonal()
        return replace(self, rows=self.terms.rows(support, weight, self.frame.scale))

    @property
    def terms(self) -> Stencil:
        assert self.model.stencil is not None
        return self.model.stencil

    @property
    def noise_neighbourhood(self) -> Neighbourhood:
        return noise_neighbourhood(self.terms)

    def coupling(self, variances: Tensor) -> Tensor:
        """A site's noise comes with that of its correlated neighbours, which moves their features too."""
        seen = self.terms.neighbourhood
        amplitude = variances.sqrt()
        beyond = self.correlation.shape[-1] // 2 - seen.reach
        correlation = pad(self.correlation, [-beyond] * (2 * len(seen.lattice.shape))).flatten(1)
        return (correlation * at_every_site(amplitude, seen.size) / amplitude[:, None]).T * self.frame.varies

    def drift(self, coefficients: Tensor, signals: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        polynomial = self.terms.drift(coefficients)
        center, scale = (at_every_site(part, self.record.dim) for part in (self.frame.center, self.frame.scale))
        if (known := self.known) is None:
            return polynomial
        return lambda states: polynomial(states) + known(center + scale * states) / scale


def autocorrelation(kernel: Tensor, around: Neighbourhood) -> Tensor:
    """Return the covariance ``(channels, channels, *offsets)`` of a kernel's noise with that up to twice as far off."""
    axes = len(around.lattice.shape)
    taps = kernel.view(len(kernel), len(kernel), *[2 * around.reach + 1] * axes)
    return (conv1d if axes == 1 else conv2d)(taps, taps, padding=2 * around.reach)
