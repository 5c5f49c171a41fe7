"""A fit's inputs, moved into its frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.data.record import Record
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.frame import Frame
from torch_spopinf.estimation.options import ModelClass, Options
from torch_spopinf.structure.constraints import EnergyConstraint, LinearConstraint, constraint_rows, energy_weight
from torch_spopinf.structure.drift import drift_function, jacobian
from torch_spopinf.structure.rows import Rows
from torch_spopinf.structure.terms import Terms


@dataclass(frozen=True)
class Problem:
    """The record, the model class and the options, with the constraint's rows in the frame."""

    record: Record
    model: ModelClass
    options: Options
    frame: Frame
    rows: Rows
    count: int  # transitions, in all processes
    log_dt: float  # the sum of log dt over them

    @classmethod
    def build(cls, record: Record, model: ModelClass, options: Options) -> Self:
        dim, terms, support = record.dim, model.terms, model.support.to(record.device)
        remedy = "Keep fewer states, or reduce them with POD."
        require_memory(6 * 8 * terms.width**2, f"A fit of {dim} states", remedy, record.device)
        # A shift mixes each quadratic term into the lower ones, so these must all be free and carry no stated ridge.
        shift = (
            terms.has_constant
            and bool(support[:, terms.linear].all() & support[:, terms.constant].all())
            and not (isinstance(model.constraint, LinearConstraint) or options.sparse)
            and (options.ridge is None or not as_finite(options.ridge, "ridge").any())
        )
        energy = energy_weight(model.constraint, dim, record.device).diagonal()
        frame = Frame.around(record, terms, shift, energy if isinstance(model.constraint, EnergyConstraint) else None)
        totals = torch.stack([record.lowest.new_tensor(record.count()), record.sum_over_steps(torch.log)])
        record.total(totals)
        rows = constraint_rows(model.constraint, support, frame.scale)
        return cls(record, model, options, frame, rows, int(totals[0]), float(totals[1]))

    def on_support(self, support: Tensor) -> Self:
        """Return the same problem with the coefficients outside `support` held at zero."""
        return replace(self, rows=constraint_rows(self.model.constraint, support, self.frame.scale))

    @property
    def dim(self) -> int:
        return self.record.dim

    @property
    def terms(self) -> Terms:
        return self.model.terms

    @property
    def width(self) -> int:
        """The number of coefficients in one equation."""
        return self.terms.width

    @property
    def energy(self) -> Tensor:
        """The weight of the constraint's energy in the frame, ``(r, r)``, with 1 as its largest entry."""
        scale = self.frame.scale / self.frame.scale.max()
        weight = scale[:, None] * energy_weight(self.model.constraint, self.dim, scale.device) * scale
        return weight / weight.max()

    @property
    def known(self) -> Callable[[Tensor], Tensor] | None:
        """The known drift in the data's variables, if there is one."""
        return None if self.model.known_vector is None and self.model.known_function is None else self._known

    def drift(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the whole drift in the frame, the known part included."""
        polynomial = drift_function(self.terms.unpack(coefficients))
        return polynomial if self.known is None else lambda states: polynomial(states) + self._known_in_frame(states)

    def jacobian(self, coefficients: Tensor, states: Tensor) -> Tensor:
        """Return its Jacobian at states ``(n, r)``. A known function is differenced, so it need not be torch's."""
        slopes = jacobian(self.terms.unpack(coefficients), states)
        if self.model.known_function is None:
            return slopes
        nudges = 1e-3 * torch.ones_like(self.frame.scale).diag()  # large enough for a float32 network
        columns = [self._known_in_frame(states + nudge) - self._known_in_frame(states - nudge) for nudge in nudges]
        return slopes + torch.stack(columns, dim=-1) / 2e-3

    def zeros(self, *shape: int) -> Tensor:
        return self.frame.scale.new_zeros(shape)

    def _known_in_frame(self, states: Tensor) -> Tensor:
        return self._known(self.frame.center + self.frame.scale * states) / self.frame.scale

    def _known(self, states: Tensor) -> Tensor:
        vector, function = self.model.known_vector, self.model.known_function
        drift = (self.zeros(self.dim) if vector is None else vector.to(states)).expand_as(states)
        return drift if function is None else drift + function(states)


def require_finite(sums: Tensor) -> None:
    """Raise if sums over checked data are not finite, which leaves two possible causes."""
    if not sums.isfinite().all():
        raise DataError(
            "The known drift is NaN or infinite somewhere on the data, or dt is so small that the rates of change "
            "overflow. Check the known drift on x, and the unit of time."
        )
