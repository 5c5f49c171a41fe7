"""The model's noise for an ensemble, drawn so that it has no chance correlation with what the members hold.

An analysis would take such correlations for information, and a smoother sums their errors over its whole lag. Without
them, a linear model's mean and covariance come out almost exact (second-order exact sampling: Pham, 2001).
"""

import math

import torch
from torch import Tensor

from torch_spopinf.integration.stepper import State

MEMBERS_A_VALUE = 1.5  # for each that is kept uncorrelated, so that the noise still has directions to choose from
JITTER = 1e-8  # of a value's variance, which lets values that determine each other be factored


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=like.device).to(like.dtype)


def balanced_draws(count: int, held: State, generator: torch.Generator | None) -> Tensor:
    """Return standard normal draws ``(count, members, r)`` whose mean over the members is zero.

    As far as there are members for it, their sum also has its exact covariance, and none with the values `held`. Of
    those the first parts count first, and within a past ``(members, time, n)`` the newest.
    """
    members, dim = held[0].shape
    draws = normal((count, members, dim), held[0], generator)
    draws = draws - draws.mean(1, keepdim=True)
    if (room := int(members / MEMBERS_A_VALUE) - dim) < dim:
        return draws
    parts = [part.flip(1).flatten(1) if part.ndim > 2 else part for part in held if part is not None]
    total = draws.sum(0)
    exact = _orthonormal(torch.cat([torch.cat(parts, dim=1)[:, :room], total], dim=1).double(), dim)
    return draws + (math.sqrt(count * (members - 1)) * exact.to(total) - total) / count


def _orthonormal(values: Tensor, last: int) -> Tensor:
    """Return so many of the last columns that Gram-Schmidt makes of the anomalies of values ``(members, n)``."""
    columns = torch.nn.functional.normalize(values - values.mean(0), dim=0, eps=torch.finfo(values.dtype).tiny)
    identity = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    root = torch.linalg.cholesky_ex(torch.addmm(identity, columns.T, columns, beta=JITTER)).L
    return columns @ torch.linalg.solve_triangular(root.T, identity[:, -last:], upper=True)


class Rotation:
    """A random rotation among the members, which keeps their mean and covariance, and the first member.

    Without one, a square-root filter of a nonlinear model collapses into a cluster and an outlier, the more so the more
    members it has (Sakov and Oke, 2008). Random phases of a Fourier series along the members take no matrix.
    """

    def __init__(self, members: int, generator: torch.Generator | None, device: torch.device) -> None:
        self.kept = 1 + members % 2  # an odd number of the others has no wave whose phase is fixed
        angles = torch.rand((members - self.kept + 1) // 2, generator=generator, dtype=torch.float64, device=device)
        angles[0] = 0
        self.phases = torch.polar(torch.ones_like(angles), 2 * math.pi * angles)

    def __call__(self, state: State) -> State:
        return tuple(part if part is None or not part.numel() else self._rotated(part) for part in state)

    def _rotated(self, values: Tensor) -> Tensor:
        others = values[self.kept :].double()
        waves = torch.fft.rfft(others, dim=0) * self.phases.view(-1, *[1] * (values.ndim - 1))
        return torch.cat([values[: self.kept], torch.fft.irfft(waves, len(others), dim=0).to(values)])
