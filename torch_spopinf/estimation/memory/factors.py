"""Least squares from triangular factors.

The factor ``R`` of a table ``T = Q R`` stands for the table in every least-squares problem among its columns. Lags of a
smooth record are so nearly dependent that their Gram matrix would lose all its digits, where ``R`` keeps half.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.data.record import Record

ROWS = 4096  # factored at a time
DEPENDENT = 1e-12  # a direction of the normalised columns this much weaker than the strongest is rounding


def factor_in_folds(record: Record, tables: Iterable[Tensor], rows: int, width: int, folds: int) -> Tensor:
    """Return the factors ``(folds, width, width)`` of equal, consecutive parts of a table, over all shards.

    `tables` are this process's pieces ``(n, width)`` of the table, with `rows` rows in all.
    """
    require_room_for_factors(width, folds, record.device)
    waiting = [[record.lowest.new_zeros(width, width)] for _ in range(folds)]
    held = [0] * folds
    for fold, piece in _dealt(tables, [rows * n // folds for n in range(1, folds)]):
        waiting[fold].append(piece)
        held[fold] += len(piece)
        if held[fold] >= ROWS:
            waiting[fold], held[fold] = [merge(waiting[fold])], 0
    shards = record.gather(torch.stack([merge(pieces) for pieces in waiting]))
    return shards[0] if len(shards) == 1 else torch.stack([merge(fold) for fold in shards.unbind(1)])


def require_room_for_factors(width: int, folds: int, device: torch.device) -> None:
    """Raise if `factor_in_folds` cannot fit in memory."""
    require_memory(8 * width * (4 * folds * width + 4 * ROWS), "This memory", "Use fewer lags.", device)


def merge(tables: Iterable[Tensor]) -> Tensor:
    """Return the factor of tables, or of their factors, set one below the other."""
    return torch.linalg.qr(torch.cat(list(tables)), mode="r").R


def ridge_solutions(design: Tensor, responses: Tensor, ridges: Tensor) -> Tensor:
    """Return the weights ``(ridges, p, r)`` that regress `responses` ``(n, r)`` on `design` ``(n, p)``.

    Each ridge is a share of the Gram matrix's diagonal.
    """
    sizes = _sizes(design)
    left, values, right = torch.linalg.svd(design / sizes, full_matrices=False)
    gains = (values / (values.square() + ridges[:, None])).where(values > DEPENDENT * values[0], 0)
    return right.T @ (gains[..., None] * (left.T @ responses)) / sizes[:, None]


def freedom_used(design: Tensor, ridge: float) -> float:
    """Return the effective number of weights in one equation of that regression."""
    values = torch.linalg.svdvals(design / _sizes(design))
    return float((values.square() / (values.square() + ridge)).where(values > DEPENDENT * values[0], 0).sum())


def log_volume(squares: Tensor, floor: Tensor) -> Tensor:
    """Return the log-determinant of products ``(..., r, r)``, in units of a `floor` ``(r,)`` that is added to them."""
    root = floor.sqrt()
    return torch.linalg.eigvalsh(squares / root[:, None] / root).clamp(min=0).log1p().sum(-1)


def _sizes(design: Tensor) -> Tensor:
    sizes = design.norm(dim=0)
    return sizes.where(sizes > 0, 1)


def _dealt(tables: Iterable[Tensor], bounds: list[int]) -> Iterator[tuple[int, Tensor]]:
    """Yield the pieces of tables between the rows `bounds`, each with the number of its fold."""
    passed = 0
    for table in tables:
        pieces = table.tensor_split([max(bound - passed, 0) for bound in bounds])
        yield from ((fold, piece) for fold, piece in enumerate(pieces) if len(piece))
        passed += len(table)
