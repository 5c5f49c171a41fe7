"""The whole fit from snapshots, against opinf, PySINDy and the paper's own linear algebra."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import torch_spopinf as sp
from experiments.benchmark.timing import (
    DT,
    HEADER,
    Settings,
    coefficients,
    compare,
    lorenz96_record,
    race,
    relative_difference,
)
from experiments.reporting import markdown_table


def main(settings: Settings) -> str:
    rows = _against_opinf(settings, 6, settings.size(200_000, 2000), (8, 2))
    rows += _against_opinf(settings, settings.size(30, 8), settings.size(40_000, 2000), (3, 1), dense_target=15)
    rows.append(_against_pysindy(settings, settings.size(10, 4), settings.size(40_000, 2000)))
    return markdown_table(HEADER, rows)


def fit(x: torch.Tensor, constraint: Any = "energy", **options: Any) -> sp.SPOpInfLayer:
    layer = sp.SPOpInfLayer(x.shape[1], constraint, device=x.device)
    layer.fit(x, DT, **options)
    return layer


def _against_opinf(
    settings: Settings, dim: int, count: int, targets: tuple[float, float], dense_target: float | None = None
) -> list[list[str]]:
    import opinf

    record = lorenz96_record(dim, count)
    x, states = record.to(settings.device), np.ascontiguousarray(record.numpy().T)  # each gets the layout it prefers

    def theirs(solver: Any) -> Any:
        return opinf.models.ContinuousModel("cAH", solver=solver).fit(states[:, :-1], np.diff(states) / DT)

    contenders = {
        "ours": lambda: fit(x),
        "opinf, default solver": lambda: theirs(None),
        "opinf, normal equations": lambda: theirs(opinf.lstsq.TikhonovSolver(1e-6 * np.ones(width), method="normal")),
    }
    width = (dim + 1) * (dim + 2) // 2
    if dense_target:
        contenders["the paper's dense solve"] = lambda: dense_algorithm(record.numpy())
    times, work = race(settings, contenders, rounds=9), f"Constrained fit, r = {dim}, N = {count:,}"
    free = coefficients(fit(x, constraint=None))  # opinf solves the problem without the constraint
    rows = []
    for (peer, timing), target in zip(list(times.items())[1:], (*targets, dense_target), strict=False):
        if peer.startswith("opinf"):
            difference = relative_difference(free, coefficients(sp.interop.from_opinf(timing.value)))
        else:
            difference = relative_difference(coefficients(times["ours"].value), timing.value)
        rows.append(compare(work, peer, times["ours"], timing, target, difference))
    return rows


def _against_pysindy(settings: Settings, dim: int, count: int) -> list[str]:
    import pysindy

    record = lorenz96_record(dim, count)
    x, states, rows = record.to(settings.device), record.numpy(), energy_rows(dim).toarray()

    rows = rows.reshape(len(rows), dim, -1).transpose(0, 2, 1).reshape(len(rows), -1)  # feature after feature

    def theirs(**options: Any) -> np.ndarray:
        optimizer = pysindy.ConstrainedSR3(
            constraint_lhs=rows,
            constraint_rhs=np.zeros(len(rows)),
            constraint_order="feature",
            equality_constraints=True,
            **options,
        )
        model = pysindy.SINDy(optimizer, pysindy.PolynomialLibrary(2))
        return model.fit(states[:-1], t=DT, x_dot=np.diff(states, axis=0) / DT).coefficients()

    times = race(settings, {"ours": lambda: fit(x), "theirs": theirs})
    # With no threshold SR3 is least squares with equal weights, which is the first round of our fit.
    first_round = coefficients(fit(x, ridge=0, max_iter=1, solver="direct"))
    difference = relative_difference(first_round, theirs(reg_weight_lam=0, tol=1e-10, max_iter=100))
    work = f"Constrained fit, r = {dim}, N = {count:,}"
    return compare(work, "PySINDy, constrained SR3", times["ours"], times["theirs"], None, difference)


def energy_rows(dim: int) -> scipy.sparse.csr_array:
    """Return G for coefficients ordered as `coefficients` orders them, equation after equation."""
    products = list(combinations_with_replacement(range(dim), 2))
    row = {monomial: n for n, monomial in enumerate(combinations_with_replacement(range(dim), 3))}
    width = 1 + dim + len(products)
    entries = [
        (row[tuple(sorted((i, *pair)))], i * width + 1 + dim + n) for i in range(dim) for n, pair in enumerate(products)
    ]
    return scipy.sparse.csr_array((np.ones(len(entries)), tuple(zip(*entries, strict=True))), (len(row), dim * width))


def dense_algorithm(x: np.ndarray) -> np.ndarray:
    """Algorithm 1 as the paper describes it: a Cholesky factor an equation, and one of the multipliers' matrix."""
    dim, (j, k) = x.shape[1], np.triu_indices(x.shape[1])
    table, y = np.hstack([np.ones((len(x) - 1, 1)), x[:-1], x[:-1, j] * x[:-1, k]]), np.diff(x, axis=0) / DT
    gram, cross, squares, width = table.T @ table, y.T @ table, (y**2).sum(0), table.shape[1]
    rows = energy_rows(dim)
    own_rows = [rows[:, i * width : (i + 1) * width] for i in range(dim)]
    touched = [np.flatnonzero(block.sum(1)) for block in own_rows]
    variances, theta = np.ones(dim), np.zeros_like(cross)
    for _ in range(100):
        factors = [scipy.linalg.cho_factor(gram / variance + 1e-8 * np.eye(width)) for variance in variances]

        def solve(force: np.ndarray, factors: list[Any] = factors) -> np.ndarray:
            return np.stack([scipy.linalg.cho_solve(*pair) for pair in zip(factors, force, strict=True)])

        matrix = np.zeros((rows.shape[0],) * 2)
        for factor, block, used in zip(factors, own_rows, touched, strict=True):
            matrix[np.ix_(used, used)] += block[used] @ scipy.linalg.cho_solve(factor, block[used].T.toarray())
        free = solve(cross / variances[:, None])
        multipliers = scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix, overwrite_a=True), rows @ free.ravel())
        before, theta = theta, free - solve((rows.T @ multipliers).reshape(dim, width))
        variances = (squares - (theta * (2 * cross - theta @ gram)).sum(1)) / len(y)
        if np.linalg.norm(theta - before) <= 1e-8 * np.linalg.norm(theta):
            break
    return theta
