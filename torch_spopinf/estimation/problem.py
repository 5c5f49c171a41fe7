"""A fit's inputs, moved into its frame."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.data.drives import checked_range
from torch_spopinf.data.record import Chunk, Record
from torch_spopinf.errors import DataError, wording
from torch_spopinf.estimation.frame import Frame
from torch_spopinf.estimation.options import ModelClass, Options
from torch_spopinf.estimation.quadrature import Quadrature, by_rule
from torch_spopinf.structure.constraints import EnergyConstraint, LinearConstraint, constraint_rows, energy_weight
from torch_spopinf.structure.drift import driven_drift, driven_jacobian
from torch_spopinf.structure.kinds import differenced
from torch_spopinf.structure.rows import Rows
from torch_spopinf.structure.signals import each_step, holding
from torch_spopinf.structure.terms import Terms

EXPLAINED = 1e-8  # a signal of which the others leave only this share gets terms that are mostly noise
RIDGE = 1e-13  # keeps the regression solvable when the states are collinear among themselves


class Step(NamedTuple):
    """Transitions, in the data's units."""

    start: Tensor  # (n, r)
    end: Tensor
    dt: Tensor  # (n,), or (1,) for all
    signals: Tensor | None = None  # (n, k)
    quadrature: Quadrature | None = None  # in the integral scheme, where a transition spans several steps


def require_room_for_fit(terms: Terms, device: torch.device) -> None:
    """Raise if the Gram matrix of these terms, with its factors, cannot fit in memory."""
    remedy = f"Keep fewer states{' or features' * bool(terms.library)}, or reduce them with {wording('POD', '--rank')}."
    require_memory(6 * 8 * terms.width**2, f"A fit of {terms.dim} states", remedy, device)


def may_shift(model: ModelClass, options: Options) -> bool:
    """Return whether a fit may move the origin to the middle of the data, which keeps its digits.

    A shift mixes each quadratic term into the lower ones, so these must all be free and carry no stated ridge.
    """
    terms = model.terms
    return (
        terms.has_constant
        and all(model.support[:, columns].all() for columns in (terms.linear, terms.forcing, terms.constant))
        and not (isinstance(model.constraint, LinearConstraint) or options.sparse)
        and (options.ridge is None or not as_finite(options.ridge, "ridge").any())
    )


@dataclass(frozen=True)
class Problem:
    """The record, the model class and the options, with the constraint's rows in the frame."""

    record: Record
    model: ModelClass
    options: Options
    frame: Frame
    rows: Rows
    count: int  # observations, in all processes: transitions, or on a lattice their sites
    log_dt: float  # the sum of log dt over them

    @classmethod
    def build(cls, record: Record, model: ModelClass, options: Options) -> Self:
        terms = model.terms
        require_room_for_fit(terms, record.device)
        options.require_terms(model.signals)
        energy = None
        if isinstance(model.constraint, EnergyConstraint):
            energy = energy_weight(model.constraint, record.dim, record.device).diagonal()
        frame = Frame.around(record, terms, may_shift(model, options), energy)
        rows = constraint_rows(model.constraint, model.support.to(record.device), frame.scale, terms)
        count, log_dt = totals(record, options)
        return cls(record, model, options, frame, rows, count, log_dt)

    def on_support(self, support: Tensor) -> Self:
        """Return the same problem with the coefficients outside `support` held at zero."""
        return replace(self, rows=constraint_rows(self.model.constraint, support, self.frame.scale, self.terms))

    @property
    def dim(self) -> int:
        """The number of equations."""
        return len(self.frame.scale)

    @property
    def sites(self) -> int:
        """The observations that one transition gives."""
        return self.record.dim // self.dim

    @property
    def terms(self) -> Terms:
        """The model's terms, as functions of the frame's variables."""
        return self.frame.terms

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
    def input_range(self) -> Tensor:
        """``(2, m)``: the inputs over which a bound is to hold, in the frame."""
        inputs = self.model.signals.inputs
        given = self.options.input_range
        limits = self.record.input_range if given is None else checked_range(given, inputs, self.record.device)
        if limits is None:
            return self.zeros(2, 0)
        return (limits - self.frame.signal_center[:inputs]) / self.frame.signal_scale[:inputs]

    @property
    def known(self) -> Callable[..., Tensor] | None:
        """The known drift of states and signals in the data's variables, if there is one."""
        return None if self.model.known_vector is None and self.model.known_function is None else self._known

    def known_over(self, step: Step) -> Tensor | None:
        """Return the known drift as the scheme takes it: where the transitions start, or its mean over them."""
        if self.known is None:
            return None
        if (inside := step.quadrature) is not None:
            if inside.signals is not None:
                return inside.mean_in_steps(self.known)
            return inside.mean(torch.stack([self.known(states) for states in inside.states]))
        known = self.known(step.start, step.signals)
        return known if self.options.scheme == "euler" else (known + self.known(step.end, step.signals)) / 2

    def steps(self, chunk: Chunk) -> list[Step]:
        """Return the transitions between each two successive positions of a chunk's windows.

        In the integral scheme a whole window is one transition.
        """
        states = chunk.states
        signals = each_step(self.model.signals.over_steps(chunk.drive), len(chunk.dt))
        if self.options.scheme == "integral":
            inside = Quadrature.of(chunk, self.model.signals)
            return [Step(states[0], states[-1], chunk.dt.sum(0), signals[len(signals) // 2], inside)]
        return [Step(states[n], states[n + 1], dt, signals[n]) for n, dt in enumerate(chunk.dt)]

    def each_transition(self, size: int) -> Iterator[Step]:
        """Yield all the transitions that the scheme fits, at most `size` at a time."""
        for steps, part in _windows(self.record, self.options):
            for chunk in part.chunks(size, steps + 1):
                yield self.steps(chunk)[0]

    def sample(self, rows: int) -> Chunk:
        """Return transitions from all over the record, with about so many observations, or `rows` of a regression."""
        steps, part = max(_windows(self.record, self.options), key=lambda windows: windows[1].count())
        sample = part.sample(max(rows // self.sites, 1), steps + 1)
        assert sample is not None
        return sample

    def row_steps(self, dt: Tensor) -> Tensor:
        """Return the steps of transitions ``(n,)`` for each of their observations. One for all stays so."""
        return dt if len(dt) == 1 or self.sites == 1 else dt.repeat_interleave(self.sites)

    def coupling(self, variances: Tensor) -> Tensor:
        """Return how far a unit of each equation's noise moves each of the terms' variables, ``(m, r)``."""
        return self.frame.varies.to(variances).diag()

    def drift(self, coefficients: Tensor, signals: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """Return the whole drift in the frame, the known part included. The `signals` are in the data's units."""
        polynomial = holding(driven_drift(self.terms, coefficients), self.frame.signals(signals))
        if self.known is None:
            return polynomial
        return lambda states: polynomial(states) + self._known_in_frame(states, signals)

    def jacobian(self, coefficients: Tensor, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return its Jacobian at states ``(n, r)``. A known function is differenced, so it need not be torch's."""
        own = driven_jacobian(self.terms, coefficients, states, self.frame.signals(signals))
        if self.model.known_function is None:
            return own
        return own + differenced(holding(self._known_in_frame, signals), states, torch.ones_like(self.frame.scale))

    def zeros(self, *shape: int) -> Tensor:
        return self.frame.scale.new_zeros(shape)

    def _known_in_frame(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return self._known(self.frame.center + self.frame.scale * states, signals) / self.frame.scale

    def _known(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        vector = self.model.known_vector
        function = self.model.known_function
        drift = (self.zeros(self.record.dim) if vector is None else vector.to(states)).expand_as(states)
        return drift if function is None else drift + holding(function, signals)(states)


def _windows(record: Record, options: Options) -> list[tuple[int, Record]]:
    """Return the parts of a record, each with the steps that one of its transitions spans."""
    return by_rule(record) if options.scheme == "integral" else [(1, record)]


def totals(record: Record, options: Options) -> tuple[int, float]:
    """Return the number of transitions in all processes, and the sum of ``log dt`` over them."""
    sums = record.lowest.new_zeros(2)
    for steps, part in _windows(record, options):
        count = part.count(steps + 1)
        sums[0] += count
        sums[1] += part.sum_over_steps(torch.log) * (count / part.count()) + count * math.log(steps)
    record.total(sums)
    return int(sums[0]), float(sums[1])


def require_finite(sums: Tensor) -> None:
    """Raise if sums over checked data are not finite, which leaves two possible causes."""
    if not sums.isfinite().all():
        raise DataError(
            "The known drift is NaN or infinite somewhere on the data, or dt is so small that the rates of change "
            "overflow. Check the known drift on x, and the unit of time."
        )


def redundant_signals(problem: Problem, gram: Tensor) -> list[int]:
    """Return the signals that the states, the constant and the other signals explain, given the whole Gram matrix."""
    terms = problem.terms
    if not terms.signals:
        return []
    blocks = (terms.forcing, terms.linear, terms.constant)
    columns = [n for block in blocks for n in range(terms.width)[block]]
    products = gram[columns][:, columns] / gram[-1, -1]  # in the frame each column is at most about 1
    values, vectors = torch.linalg.eigh(products)
    left = 1 / (vectors.square() / (values.clamp(min=0) + RIDGE)).sum(1)[: terms.signals.count]
    inferred = problem.model.support[:, terms.forcing].any(0).to(left.device)
    return ((left < EXPLAINED) & inferred).nonzero()[:, 0].tolist()
