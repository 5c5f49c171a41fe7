"""The table of features and responses on a lattice, with a column for each site of each transition."""

import torch
from torch import Tensor

from torch_spopinf.estimation.lattices import LatticeProblem
from torch_spopinf.estimation.problem import Step
from torch_spopinf.structure.lattice import Offset, at_every_site
from torch_spopinf.structure.stencil import difference


def tabulate(problem: LatticeProblem, step: Step, out: Tensor | None = None) -> Tensor:
    """Return ``(p + channels, n * sites)``. Products that differ by a shift are windows on one field of products."""
    terms, frame, lattice = problem.terms, problem.frame, problem.terms.lattice
    reach, members = terms.neighbourhood.reach, terms.neighbourhood.members
    if step.quadrature is not None:
        snapshots = step.quadrature.states
    else:
        snapshots = torch.stack([step.start] if problem.options.scheme == "euler" else [step.start, step.end])
    padded = lattice.padded(lattice.fields(frame.states(snapshots)), 3 * reach).unbind(2)
    origin, fields = (0,) * len(lattice.shape), dict[tuple[int, int, Offset], Tensor]()

    def time_average(values: Tensor) -> Tensor:
        if step.quadrature is None:
            return values.mean(0)
        return step.quadrature.mean(values.flatten(2)).view(values.shape[1:])

    def product(first: int, second: int, apart: Offset) -> Tensor:
        if (key := (first, second, apart)) not in fields:
            left, right = lattice.window(padded[first], origin, reach), lattice.window(padded[second], apart, reach)
            fields[key] = time_average(left * right)
        return fields[key]

    table = step.start.new_empty(terms.width + problem.dim, len(step.start) * lattice.sites) if out is None else out
    rows, means = table.view(len(table), -1, *lattice.shape), list(map(time_average, padded))
    for row, (j, k) in zip(rows[terms.quadratic], terms.pairs, strict=True):
        (first, here), (second, there) = members[j], members[k]
        row.copy_(lattice.window(product(first, second, difference(there, here)), here))
    for row, (channel, offset) in zip(rows[terms.linear], members, strict=True):
        row.copy_(lattice.window(means[channel], offset))
    rows[terms.constant] = 1
    responses = (step.end - step.start) / step.dt[:, None]
    if (known := problem.known_over(step)) is not None:
        responses = responses - known
    rows[terms.width :] = lattice.fields(responses / at_every_site(frame.scale, lattice.dim)).transpose(0, 1)
    return table
