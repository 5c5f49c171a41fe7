"""The snapshot matrix behind a POD: read in chunks, centred, scaled and decomposed."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_tensor, check_flag
from torch_spopinf.data.alignment import aligned
from torch_spopinf.data.gaps import FILL, missing_limit
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.labels import is_series
from torch_spopinf.data.xarrays import grid_of, time_first
from torch_spopinf.errors import DataError, warn, wording

_CHUNK_VALUES = 2**22
_POWER_PASSES = 4
_FEW_SNAPSHOTS = 0.1  # the share that may be skipped before points are given up in their place


def all_snapshots(snapshots: Any, trajectories: bool | None) -> tuple[Tensor, Any, Grid | None]:
    """Return the fields ``(time, *field_shape)`` of one run or of a list, the first run as given, and its grid."""
    runs = list(snapshots) if _is_list_of_runs(snapshots, trajectories) else [snapshots]
    arrays = [run.states if is_series(run) else time_first(run) for run in runs]
    grids = [(run.grid if is_series(run) else None) or grid_of(array) for run, array in zip(runs, arrays, strict=True)]
    fields = [as_tensor(array, "snapshots").detach() for array in arrays]
    if len(fields) == 1:
        return fields[0], arrays[0], grids[0]
    if len(shapes := {tuple(each.shape[1:]) for each in fields}) > 1:
        raise DataError(f"The runs have fields of different shapes, {sorted(shapes)}. Give each as (time, ...).")
    for number, grid in enumerate(grids[1:], 1):
        if grid is not None and grids[0] is not None:
            rows = aligned(fields[number].flatten(1), grid, grids[0], fields[0][0].flatten(), f"snapshots[{number}]")
            fields[number] = rows.reshape(fields[number].shape)
    return torch.cat(fields), arrays[0], grids[0]


def _is_list_of_runs(snapshots: Any, trajectories: bool | None) -> bool:
    is_list = isinstance(snapshots, list | tuple) and len(snapshots) > 0
    if trajectories is not None:
        check_flag(trajectories, "trajectories, unless it is None,")
        if trajectories and not is_list:
            raise DataError("trajectories=True takes a list of runs, each (time, ...). For an array, pass list(array).")
        return bool(trajectories)
    if not is_list:
        return False
    if any(map(is_series, snapshots)):
        return True
    shapes = {tuple(getattr(item, "shape", ())) for item in snapshots}
    if min(map(len, shapes)) < 2:  # rows of numbers are single snapshots
        return False
    if len(shapes) == 1:
        warn(
            f"snapshots is a list of {len(snapshots)} arrays of shape {shapes.pop()}, and each was read as one field. "
            "If each is a run in time, pass trajectories=True. If not, trajectories=False avoids this warning."
        )
        return False
    return True


def in_chunks(fields: Tensor) -> Iterator[Tensor]:
    """Yield float64 copies ``(some times, points)`` of fields ``(time, ...)``, with NaN for every missing value."""
    for block in fields.split(max(1, _CHUNK_VALUES // max(1, fields.shape[1:].numel()))):
        block = block.flatten(1).to(torch.float64, copy=True)
        if block.numel() and not all(bound.abs() < FILL for bound in block.aminmax()):
            block = block.where(block.abs() < missing_limit(block.detach().reshape(-1, 1, 1)), torch.nan)
        yield block


class SnapshotMatrix:
    """The matrix ``Y = (X - mean) * factor`` of the complete snapshots, which is never held whole.

    A point that is missing in every snapshot, such as land in an ocean field, has a NaN mean and is zero in Y.
    """

    def __init__(self, snapshots: Tensor, center: bool, missing: str) -> None:
        self.snapshots = snapshots
        self.points = snapshots.shape[1:].numel()
        self.factor = torch.ones(self.points, dtype=torch.float64, device=snapshots.device)
        absences = torch.zeros_like(self.factor, dtype=torch.int64)
        gaps = []
        for block in in_chunks(snapshots):
            absent = block.isnan()
            absences += absent.sum(0)
            gaps.append(absent.sum(1))
        self.masked = absences == len(snapshots)
        self.complete = torch.cat(gaps) == self.masked.sum()
        if missing == "mask" and self.complete.double().mean() < 1 - _FEW_SNAPSHOTS:
            self.masked, self.complete = _most_values(snapshots, absences)
        self.given_up = self.masked & (absences < len(snapshots))
        self.count = int(self.complete.sum())
        if self.masked.all() or self.count == 0:
            raise DataError("No snapshot is complete. Fill the missing values, or mask those points at all times.")
        if self.count < len(snapshots) and missing == "raise":
            raise DataError(
                f"snapshots[{int((~self.complete).nonzero()[0])}] holds NaN, infinity or a fill value at a point that "
                "other snapshots have. Pass missing='skip' to leave out such snapshots."
            )
        self.mean = torch.zeros_like(self.factor).masked_fill(self.masked, torch.nan)
        if center:
            # Summing departures from one snapshot makes the mean of a constant point exact.
            self.mean = next(in_chunks(snapshots[int(self.complete.nonzero()[0])][None]))[0]
            self.mean = self.mean.masked_fill(self.masked, torch.nan)
            self.mean = self.mean + sum(block.sum(0) for block in self) / self.count

    def __iter__(self) -> Iterator[Tensor]:
        start = 0
        for block in in_chunks(self.snapshots):
            complete = self.complete[start : start + len(block)]
            start += len(block)
            block = block if complete.all() else block[complete]
            yield block.sub_(self.mean).mul_(self.factor).nan_to_num_(0.0)

    def squares(self, metric: Tensor | None) -> Tensor:
        """Return each point's share of the total energy ``trace(Y W Yᵀ)``, shape ``(points,)``."""
        return sum(((block * weighted(block, metric)).sum(0) for block in self), torch.zeros_like(self.factor))

    def random_mixtures(self, count: int, seed: int) -> Tensor:
        """Return `count` random combinations of the rows. They are Gaussian, with the covariance of the rows."""
        generator = torch.Generator().manual_seed(seed)
        mixtures = self.factor.new_zeros(count, self.points)
        for block in self:
            weights = torch.randn(len(block), count, generator=generator, dtype=torch.float64, device="cpu")
            mixtures.addmm_(weights.T.to(block), block)
        return mixtures / self.count**0.5

    def decompose(self, metric: Tensor | None, sketch: int | None, seed: int) -> tuple[Tensor, Tensor]:
        """Return singular values ``(k,)`` and modes ``(k, points)`` that are orthonormal under `metric`.

        With `sketch=None` the result is exact. Otherwise it comes from a randomized subspace of that size
        (Halko, Martinsson and Tropp, 2011).
        """
        rows = sketch or min(self.count, self.points)
        remedy = wording("Use method='randomized' with a smaller rank", "Lower --rank") + ", or coarsen the fields."
        require_memory(32.0 * rows * self.points, "This POD", remedy, self.factor.device)
        if sketch is None:
            _, values, subspace = torch.linalg.svd(_compress(iter(self)), full_matrices=False)
            if metric is None:
                return values, subspace
            subspace = _orthonormal(subspace, metric)
        else:
            subspace = self._leading_subspace(metric, sketch, seed)
        dual = weighted(subspace, metric)
        _, values, rotation = torch.linalg.svd(_compress(block @ dual.T for block in self), full_matrices=False)
        return values, rotation @ subspace

    def _leading_subspace(self, metric: Tensor | None, size: int, seed: int) -> Tensor:
        device = self.factor.device
        generator = torch.Generator(device).manual_seed(seed)
        subspace = torch.randn(size, self.points, generator=generator, dtype=torch.float64, device=device)
        with progress("POD", _POWER_PASSES * self.count, "snapshots") as bar:
            for _ in range(_POWER_PASSES):
                dual, image = weighted(subspace, metric), torch.zeros_like(subspace)
                for block in self:
                    image.addmm_(dual @ block.T, block)
                    bar.update(len(block))
                subspace = _orthonormal(image, metric)
        return subspace


def _most_values(snapshots: Tensor, absences: Tensor) -> tuple[Tensor, Tensor]:
    """Return the points to mask and the snapshots that are then complete, such that the most values remain.

    The points that are missing most often go first. Once those missing k times or more are masked, a snapshot is
    complete if each point that it lacks is one of them.
    """
    always = len(snapshots)
    rarest = torch.cat([absences.where(block.isnan(), always).amin(1) for block in in_chunks(snapshots)])
    limits = torch.cat([absences[absences > 0], absences.new_tensor([always])]).unique()
    points = torch.searchsorted(absences.sort().values, limits)
    complete = always - torch.searchsorted(rarest.sort().values, limits)
    limit = limits[(points * complete).argmax()]
    return absences >= limit, rarest >= limit


def weighted(rows: Tensor, metric: Tensor | None) -> Tensor:
    """Return ``rows @ metric`` for a symmetric matrix that may be sparse, or None for the identity."""
    return rows if metric is None else (metric @ rows.T).T


def _orthonormal(rows: Tensor, metric: Tensor | None) -> Tensor:
    rows = torch.linalg.qr(rows.T).Q.T
    if metric is None:
        return rows
    root, failed = torch.linalg.cholesky_ex(weighted(rows, metric) @ rows.T)
    if failed:
        raise DataError("The matrix of weights is not positive definite. Pass a mass matrix, or one weight a point.")
    return torch.linalg.solve_triangular(root, rows, upper=False)


def _compress(blocks: Iterator[Tensor]) -> Tensor:
    """Return at most 2n rows with the singular values and right vectors of the stacked ``(·, n)`` blocks."""
    held: list[Tensor] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) > 2 * block.shape[1]:
            held = [torch.linalg.qr(torch.cat(held), mode="r").R]
    return torch.cat(held)
