"""One chunked pass from the transitions to the sums that a fit needs.

With features ``l``, responses ``y = (a' - a) / dt - known drift`` and each transition weighted by its ``dt``, these are
``sum dt l l^T``, ``sum dt y l^T`` and ``sum dt y y^T``. The features exist one chunk at a time, one to a row.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.estimation.lattices import LatticeProblem
from torch_spopinf.estimation.moments import stencils
from torch_spopinf.estimation.problem import Problem, Step
from torch_spopinf.estimation.quadrature import Quadrature
from torch_spopinf.integration.jit import has_kernels

SLICES = 8
LATTICE_ROWS = 4  # times as many at once on a lattice, where each feature is a call of its own
CACHED_STATES = 50  # up to here the kernel that keeps the whole table is the quicker one on two threads
LONG_RECORD, CACHED_WORK = 10_000, 1e8  # the transitions, and the operations N p^2, that repay the former's set-up
BANDED_TERMS = 300  # fewer make too few bands to beat torch's product, or to share among threads
BANDED_WORK = 5e9  # the operations N p^2 from which the bands repay loading numba within a few fits


class Residuals(NamedTuple):
    """The sums that involve the residuals ``e = y - theta l``; at ``theta = 0``, the responses."""

    cross: Tensor  # (r, p)
    squares: Tensor  # (r, r)


def accumulate(problem: Problem) -> tuple[Tensor, Residuals]:
    """Return the Gram matrix, the constant feature included, and the sums of the responses."""
    width = problem.terms.whole.width
    if _worth_compiling(problem) and has_kernels():
        from torch_spopinf.estimation.moments import banded, compiled  # numba takes a while to import

        sums = (compiled if _table_stays_in_cache(problem) else banded).product_sums(problem)
    else:
        sums = problem.zeros(width + problem.dim, width + problem.dim)
        for table, weight in _tables(problem):
            add_upper_product(sums, table, weight)
        sums.triu_().add_(sums.triu(1).T)
    problem.record.total(sums)
    return sums[:width, :width], Residuals(sums[width:, : problem.width].clone(), sums[width:, width:].clone())


def state_statistics(problem: Problem, gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the record's duration, and the mean and covariance of its states, from the whole Gram matrix."""
    terms = problem.terms.whole
    duration = gram[terms.constant, terms.constant].squeeze()
    mean = gram[terms.constant, terms.linear][0] / duration
    return duration, mean, gram[terms.linear, terms.linear] / duration - mean[:, None] * mean


def feature_statistics(gram: Tensor, columns: slice) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of some features, from the whole Gram matrix."""
    mean = gram[-1, columns] / gram[-1, -1]
    return mean, (gram.diagonal()[columns] / gram[-1, -1] - mean.square()).clamp(min=0)


def library_derivatives(problem: Problem) -> Tensor:
    """Return the sum ``(k, r)`` of ``dt`` times the library's derivatives, averaged over both ends of each step."""
    library = problem.frame.library
    frame = problem.frame
    assert library is not None
    sums = problem.zeros(library.size, problem.dim)
    for ends, (dt,), _ in problem.record.chunks(chunk_size(problem) // problem.dim + 1):
        for states in ends:
            sums += torch.tensordot(dt.expand(len(states)) / 2, library.derivatives(frame.states(states)), dims=1)
    problem.record.total(sums)
    return sums


def measure_residuals(problem: Problem, coefficients: Tensor) -> Residuals:
    """Return the sums of the residuals from the data, free of the cancellation in deriving them from the moments."""
    sums = Residuals(torch.zeros_like(coefficients), problem.zeros(problem.dim, problem.dim))
    for table, weight in _tables(problem):
        regressors = table[: problem.width]
        residuals = torch.addmm(table[-problem.dim :], coefficients, regressors, alpha=-1)
        sums.cross.addmm_(residuals, regressors.T, alpha=weight)
        sums.squares.addmm_(residuals, residuals.T, alpha=weight)
    problem.record.total(*sums)
    return sums


def tabulate(problem: Problem, step: Step, out: Tensor | None = None) -> Tensor:
    """Return the features above the responses of transitions ``(n, r)``, shape ``(p + r, n)``, with the constant."""
    if isinstance(problem, LatticeProblem):
        return stencils.tabulate(problem, step, out)
    if step.quadrature is not None:
        return _tabulate_windows(problem, step, step.quadrature, out)
    dim = problem.dim
    frame = problem.frame
    midpoint = problem.options.scheme != "euler"
    terms = problem.terms.whole
    start, end, dt, signals, _ = step
    table = start.new_empty(terms.width + dim, len(start)) if out is None else out
    states = table[terms.linear]
    responses = table[terms.width :]
    # Subtracting before scaling keeps the digits of a small increment.
    shrink = 1 / frame.scale[:, None]
    torch.sub(start.T, frame.center[:, None], out=states).mul_(shrink)
    torch.sub(end.T, start.T, out=responses).mul_(shrink)
    table[terms.constant] = 1
    if midpoint:  # the mean of z_j z_k over both ends is m_j m_k + h_j h_k, with m the midpoint and h half the step
        states.add_(responses, alpha=0.5)
    first = terms.quadratic.start
    for j in range(dim):
        block = torch.mul(states[j], states[j:], out=table[first : first + dim - j])
        if midpoint:
            block.addcmul_(responses[j], responses[j:], value=0.25)
        first += dim - j
    if (scaled := frame.signals(signals)) is not None:
        table[terms.driven] = terms.features(states.T, scaled, terms.driven).T
    if (library := frame.library) is not None:
        table[terms.further] = ((library.at(start) + library.at(end)) / 2 if midpoint else library.at(start)).T
    responses.mul_(1 / dt)
    if (known := problem.known_over(step)) is not None:
        responses.addcmul_(known.T, shrink, value=-1)
    return table


def _tabulate_windows(problem: Problem, step: Step, inside: Quadrature, out: Tensor | None) -> Tensor:
    """Return the table of the integral scheme: the time average of each feature, and the mean rate of change."""
    frame = problem.frame
    terms = problem.terms.whole
    table = step.start.new_empty(terms.width + problem.dim, len(step.start)) if out is None else out
    framed = inside._replace(states=frame.states(inside.states), signals=frame.signals(inside.signals))
    polynomial = slice(terms.linear.stop)
    table[polynomial] = framed.mean(terms.features(framed.states, None, polynomial)).T
    if framed.signals is not None:
        table[terms.driven] = framed.mean_in_steps(partial(terms.features, columns=terms.driven)).T
    if frame.library is not None:
        table[terms.further] = inside.mean(frame.library.at(inside.states)).T
    table[terms.constant] = 1
    rates = (step.end - step.start) / step.dt[:, None]
    if (known := problem.known_over(step)) is not None:
        rates = rates - known
    table[terms.width :] = (rates / frame.scale).T
    return table


def chunk_size(problem: Problem) -> int:
    """Return how many transitions to tabulate at once: a table that fits the cache, yet feeds a long matrix product."""
    entries = 1 << 19 if problem.record.device.type == "cpu" else 1 << 24
    rows = max(entries // (problem.width + problem.dim) // SLICES * SLICES, 2048)
    return rows if problem.sites == 1 else max(LATTICE_ROWS * rows // problem.sites, 1)


def add_upper_product(sums: Tensor, table: Tensor, weight: float) -> None:
    """Add ``weight * table @ table.T`` to the upper triangle of `sums`, leaving the rest undefined.

    Torch has no symmetric product, so bands of rows skip most of the lower triangle. A table of few rows gives threads
    too little to share that way, so its columns are dealt out instead.
    """
    if len(table) <= 96 and table.is_contiguous() and table.shape[1] % SLICES == 0:
        slices = table.view(len(table), SLICES, -1).transpose(0, 1)
        sums.add_(torch.bmm(slices, slices.mT).sum(0), alpha=weight)
        return
    band = max(64, len(table) // 16)
    for first in range(0, len(table), band):
        sums[first : first + band, first:].addmm_(table[first : first + band], table[first:].T, alpha=weight)


def _worth_compiling(problem: Problem) -> bool:
    """Whether a CPU shortcut applies, and the record is long enough to repay loading it."""
    if problem.record.device.type != "cpu" or problem.terms.library is not None or problem.sites > 1:
        return False
    if problem.options.scheme == "integral":  # the kernels know only single steps
        return False
    count = problem.record.count()
    if _table_stays_in_cache(problem):
        return count >= LONG_RECORD and count * problem.width**2 >= CACHED_WORK
    return problem.width >= BANDED_TERMS and count * problem.width**2 >= BANDED_WORK


def _table_stays_in_cache(problem: Problem) -> bool:
    """Whether this is a case for the kernel of few states, which knows only Euler's scheme and no signals."""
    return problem.dim <= CACHED_STATES and problem.options.scheme == "euler" and not problem.model.signals


def _tables(problem: Problem) -> Iterator[tuple[Tensor, float]]:
    """Yield each chunk's table, in one reused buffer, and the weight that its products still need."""
    record = problem.record
    rows = problem.terms.whole.width + problem.dim
    size = min(chunk_size(problem), record.count())
    buffer = record.lowest.new_empty(rows * size * problem.sites)
    with progress("Moments", record.count(), "snapshot") as bar:
        for step in problem.each_transition(size):
            table = tabulate(problem, step, buffer[: rows * len(step.start) * problem.sites].view(rows, -1))
            if record.even:
                steps = 1 if step.quadrature is None else len(step.quadrature.weights)
                yield table, steps * record.dt
            else:
                yield table.mul_(problem.row_steps(step.dt).sqrt()), 1.0
            bar.update(len(step.start))
