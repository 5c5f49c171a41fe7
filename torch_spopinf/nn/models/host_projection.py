"""A layer's projection onto its constraint, prepared once for the many small runs of the CPU kernels.

`Rows.project` takes some fifteen torch operations, and its gradient as many again. That would be a sixth of the time
of a small rollout. Here the same arithmetic is done in NumPy, as one node of the graph. It has only a first derivative,
which is all that a kernel's adjoint gives.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_spopinf.structure.rows import DenseRows, Rows


class HostProjection:
    """Maps the blocks of a layer's raw coefficients, on any device, to the projected float64 ``(r, p)`` on the CPU."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        if isinstance(rows, DenseRows):
            self.free = _on_host(rows.support)
            self.basis = _on_host(rows.basis)
            return
        self.free = _on_host(rows.free)
        self.groups = _on_host(rows.groups)
        self.weight = _on_host(rows.weight)
        self.inverse_weight = _on_host(rows.inverse_weight)
        self.sizes = np.append(_on_host(rows.sizes), np.inf)  # the last group holds the terms that feed no row

    def __call__(self, blocks: list[Tensor]) -> Tensor:
        return _Projected.apply(self, *(block.cpu() for block in blocks))

    def project(self, raw: ndarray) -> ndarray:
        """Do what `Rows.project` does."""
        return self._without_violation(np.where(self.free, raw, 0.0), transposed=False)

    def pull_back(self, gradient: ndarray) -> ndarray:
        """Take a gradient back through `project`, by applying its transpose."""
        return np.where(self.free, self._without_violation(gradient.copy(), transposed=True), 0.0)

    def _without_violation(self, values: ndarray, transposed: bool) -> ndarray:
        """Subtract, in place, the part of the values that the rows forbid."""
        if isinstance(self.rows, DenseRows):  # an orthogonal projection is its own transpose
            values -= ((self.basis @ values.ravel()) @ self.basis).reshape(values.shape)
            return values
        first, second = (self.inverse_weight, self.weight) if transposed else (self.weight, self.inverse_weight)
        quadratic = values[:, : self.groups.shape[1]]
        sums = np.bincount(self.groups.ravel(), _mix(first, quadratic).ravel(), len(self.sizes))
        quadratic -= _mix(second, (sums / self.sizes)[self.groups])
        return values


class _Projected(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, projection: HostProjection, *blocks: Tensor) -> Tensor:
        columns = [block.numpy(force=True).reshape(len(block), -1) for block in blocks]
        context.projection = projection
        context.shapes = [block.shape for block in blocks]
        context.set_materialize_grads(False)  # a second derivative comes by way of the torch loop, and not through here
        return torch.from_numpy(projection.project(np.concatenate(columns, axis=1, dtype=np.float64)))

    @staticmethod
    def backward(context: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return None, *[None] * len(context.shapes)
        whole = context.projection.pull_back(gradient.numpy(force=True))
        blocks = []
        first = 0
        for shape in context.shapes:
            width = shape.numel() // len(whole)
            blocks.append(torch.from_numpy(whole[:, first : first + width].reshape(shape).copy()))
            first += width
        return None, *blocks


def _on_host(tensor: Tensor) -> ndarray:
    return tensor.cpu().numpy()


def _mix(weight: ndarray, equations: ndarray) -> ndarray:
    return weight[:, None] * equations if weight.ndim == 1 else weight @ equations
