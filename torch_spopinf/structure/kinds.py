"""A kind of term: one block of a drift's features, with their derivatives and their labels."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.structure.monomials import pair_count, pairs

NUDGE = 1e-3  # of a state's size: a difference that a float32 network resolves


class Kind:
    """`size` functions of states ``(..., r)`` and of the signals ``(..., k)`` beside them, if the model has any."""

    size: int

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return their values, ``(..., size)``."""
        raise NotImplementedError

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return their derivatives along the states, ``(..., size, r)``. By default they depend on none."""
        return states.new_zeros(*states.shape[:-1], self.size, states.shape[-1])

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        """Return each in words, given the names of the states and of the signals."""
        raise NotImplementedError

    def to(self, device: torch.device) -> Self:
        """Return the kind with any tensors of its own on a device."""
        return self


class Quadratic(Kind):
    """``a_j a_k`` for ``j <= k``."""

    def __init__(self, dim: int) -> None:
        self.size = pair_count(dim)

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        j, k = pairs(states.shape[-1], states.device)
        return states[..., j] * states[..., k]

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        j, k = pairs(states.shape[-1], states.device)
        eye = identity(states)
        return states[..., k, None] * eye[j] + states[..., j, None] * eye[k]

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return [f"{a}^2" if k == 0 else f"{a} {b}" for j, a in enumerate(states) for k, b in enumerate(states[j:])]


class Linear(Kind):
    """``a_j``."""

    def __init__(self, dim: int) -> None:
        self.size = dim

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return states

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return identity(states).expand(*states.shape, -1)

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return list(states)


class Forcing(Kind):
    """``w_n``, for the signals from `first` to before `stop`."""

    def __init__(self, first: int, stop: int) -> None:
        self.columns = slice(first, stop)
        self.size = stop - first

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        assert signals is not None
        return signals[..., self.columns].to(states.dtype).expand(*states.shape[:-1], -1)

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return list(signals[self.columns])


class Modulated(Kind):
    """``w_n a_j``, for each signal of a `forcing` in turn."""

    def __init__(self, dim: int, forcing: Forcing) -> None:
        self.forcing = forcing
        self.size = dim * forcing.size

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return (self.forcing.features(states, signals)[..., None] * states[..., None, :]).flatten(-2)

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return (self.forcing.features(states, signals)[..., None, None] * identity(states)).flatten(-3, -2)

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return [f"{signal} {state}" for signal in self.forcing.labels(states, signals) for state in states]


class Constant(Kind):
    """1, whose label is empty."""

    def __init__(self, present: bool) -> None:
        self.size = int(present)

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return torch.ones_like(states[..., : self.size])

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return [""] * self.size


def identity(states: Tensor) -> Tensor:
    return torch.eye(states.shape[-1], dtype=states.dtype, device=states.device)


def differenced(function: Callable[[Tensor], Tensor], states: Tensor, sizes: Tensor | None = None) -> Tensor:
    """Return a Jacobian ``(n, m, r)`` at states ``(n, r)`` by central differences, so the function need not be torch's.

    The steps are a small share of the states' `sizes`, by default their largest.
    """
    sizes = states.abs().amax(0) if sizes is None else sizes
    steps = NUDGE * sizes.where(sizes > 0, 1)
    columns = [function(states + nudge) - function(states - nudge) for nudge in steps.diag()]
    return (torch.stack(columns, dim=-1) / (2 * steps)).nan_to_num(0, 0, 0)
