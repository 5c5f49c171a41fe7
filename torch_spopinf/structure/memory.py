"""The algebra of a memory: a linear correction of a base model's step, from past states and residuals.

With the base's noise-free flow ``Phi`` over one step, the residuals are ``e[n] = a[n + 1] - Phi(a[n])``. The memory's
*term* predicts ``e[n]`` from the regressors ``[1, a[n] - center, a[n - lag] - center ..., e[n - lag] ...]``. The
base's library may follow, at ``a[n]`` and at the first few lags. With signals, the *driven* regressors come last:
``[u[n] - their center, u[n - lag] - their center ..., waves[n]]``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.signals import NO_SIGNALS, Signals

FADED = 1.2  # the term fades to nothing between the data's largest Mahalanobis radius and this many times it


class Lags(NamedTuple):
    """How far back a memory on `dim` states looks, and where the weights of each regressor sit."""

    dim: int
    steps: tuple[int, ...]  # rising, from 1 up
    signals: Signals = NO_SIGNALS
    features: int = 0  # the size of the base's library
    feature_steps: int = 0  # how many of the present state and its lags enter through it
    neighbours: int = 1  # on a lattice, the sites that one sees. `dim` then counts its channels.
    conserving: bool = False  # whether the states there enter only by their differences

    @property
    def block(self) -> int:
        """The regressors that one state or residual gives."""
        return self.dim * self.neighbours

    @property
    def reach(self) -> int:
        return max(self.steps, default=0)

    @property
    def states(self) -> slice:
        """The columns of the present state, and then of one earlier state a lag. The constant's comes before them."""
        return slice(1, 1 + (1 + len(self.steps)) * self.block)

    @property
    def residuals(self) -> slice:
        return slice(self.states.stop, self.states.stop + len(self.steps) * self.block)

    @property
    def feature_lags(self) -> tuple[int, ...]:
        return (0, *self.steps)[: self.feature_steps]

    @property
    def further(self) -> slice:
        """The columns of the library, at each of the `feature_lags`."""
        return slice(self.residuals.stop, self.residuals.stop + len(self.feature_lags) * self.features)

    @property
    def driven(self) -> slice:
        """The columns of the present inputs, of the inputs at each lag, and of the waves."""
        size = (1 + len(self.steps)) * self.signals.inputs + self.signals.waves
        return slice(self.further.stop, self.further.stop + size)

    @property
    def width(self) -> int:
        return self.driven.stop

    def first(self, number: int) -> "Lags":
        return self._replace(steps=self.steps[:number])

    def join(self, constant: Tensor, states: Sequence[Tensor], residuals: Sequence[Tensor], *others: Tensor) -> Tensor:
        """Return regressors or weights ``(..., width)`` from a column ``(..., 1)``, blocks ``(..., r)`` and more."""
        return torch.cat([constant, *states, *residuals, *others], dim=-1)

    def split(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the constant ``(r, 1)`` and the blocks ``(n, r, r)`` of weights on the states and the residuals."""
        blocks = weights[:, 1 : self.residuals.stop].unflatten(1, (-1, self.block)).transpose(0, 1)
        return weights[:, :1], blocks[: 1 + len(self.steps)], blocks[1 + len(self.steps) :]

    def constrained(self, values: Tensor) -> Tensor:
        """Return regressors or weights ``(..., width)``, if `conserving` less each state's mean over the neighbours.

        The term is then a difference of fluxes. Any other would make the longest waves grow, or damp them.
        """
        if not self.conserving:
            return values
        first, states, rest = values.tensor_split([self.states.start, self.states.stop], dim=-1)
        states = states.unflatten(-1, (-1, self.neighbours))
        return torch.cat([first, (states - states.mean(-1, keepdim=True)).flatten(-2), rest], dim=-1)

    def driven_regressors(self, signals: Tensor, input_center: Tensor) -> Tensor:
        """Return those of each step but the first `reach`, from the signals of all of them, ``(time, batch, k)``."""
        inputs, waves = signals.tensor_split([self.signals.inputs], dim=-1)
        lagged = [inputs[self.reach - lag : len(inputs) - lag] - input_center for lag in (0, *self.steps)]
        return torch.cat([*lagged, waves[self.reach :]], dim=-1)

    def columns_in(self, wider: "Lags") -> list[int]:
        """Return where each regressor sits among those of a memory that has all these lags and more."""
        places, inputs = [wider.steps.index(lag) for lag in self.steps], self.signals.inputs
        firsts = [wider.states.start + self.block * (place + 1) for place in [-1, *places]]
        firsts += [wider.residuals.start + self.block * place for place in places]
        driven = [wider.driven.start + inputs * (place + 1) + n for place in [-1, *places] for n in range(inputs)]
        waves = range(wider.width - self.signals.waves, wider.width)
        further = [wider.further.start + self.features * wider.feature_lags.index(lag) for lag in self.feature_lags]
        states = (first + i for first in firsts for i in range(self.block))
        return [0, *states, *(first + i for first in further for i in range(self.features)), *driven, *waves]


class Guard(NamedTuple):
    """What keeps the term from acting far from the data, where nothing supports it."""

    whitening: Tensor  # (r, r): the data have ``|(a - center) @ whitening| <= 1``
    cap: Tensor  # (r,): the largest size of the term

    def taper(self, offsets: Tensor) -> Tensor:
        """Return the share ``(..., 1)`` of the term that acts at ``a - center``."""
        radius = (offsets @ self.whitening).norm(dim=-1, keepdim=True)
        return ((FADED - radius) / (FADED - 1)).clamp(0, 1)


class Memory(NamedTuple):
    """``a[n + 1] = Phi(a[n]) + term + noise @ dW``."""

    lags: Lags
    center: Tensor  # (r,)
    weights: Tensor  # (r, width)
    noise: Tensor  # (r, r), lower-triangular
    guard: Guard | None
    input_center: Tensor | None = None  # (m,), with signals
    seasonal_noise: Tensor | None = None  # (r, 2h), with signals: the noise is multiplied by exp(this @ waves)
    library: Kind | None = None  # the base's, if the memory uses it


def nudged(lags: Lags, weights: Tensor, nudge: Tensor) -> Tensor:
    """Return the weights of a memory whose every step also moves the state by ``nudge @ [1, a - center]``.

    Merely adding that to the term would not do: the memory would take each nudge for a trend, and on a smooth record
    amplify it a thousandfold. So the past moves along with the state, and the residuals leave the nudges out.
    """
    _, on_states, on_residuals = lags.split(weights)
    places = (0, *lags.steps)
    gains = torch.zeros_like(on_states)  # how the term responds to the nudge of the step that began at each place
    gains[0, :, lags.neighbours // 2 :: lags.neighbours].fill_diagonal_(1)
    gains[1:] -= on_residuals
    for k in range(1, len(places)):
        # Every state from this lag back has missed the nudges since the lag before, which are interpolated.
        missed, span = on_states[k:].sum(0), places[k] - places[k - 1]
        gains[k] += missed * (span + 1) / 2
        gains[k - 1] += missed * (span - 1) / 2
    each = torch.ones_like(gains[0, 0, : lags.neighbours])  # every neighbour is nudged alike
    forcing, growth = nudge[:, :1].contiguous(), nudge[:, 1:].contiguous()
    changes = gains @ torch.cat([torch.kron(forcing, each[:, None]), torch.kron(growth, each.diag())], dim=1)
    unchanged = torch.zeros_like(on_residuals).unbind(), torch.zeros_like(weights[:, lags.residuals.stop :])
    return weights + lags.join(changes[..., :1].sum(0), changes[..., 1:].unbind(), *unchanged)


def companion(lags: Lags, weights: Tensor, propagator: Tensor) -> Tensor:
    """Return the matrix that steps the past, latest first, of an unguarded memory on a linear flow, `propagator`."""
    _, on_states, on_residuals = lags.split(weights)
    blocks = weights.new_zeros(lags.reach + 1, lags.dim, lags.dim)
    blocks[0] = propagator + on_states[0]
    for lag, state, residual in zip(lags.steps, on_states[1:], on_residuals, strict=True):
        blocks[lag - 1] += residual
        blocks[lag] += state - residual @ propagator
    size = blocks.shape[0] * lags.dim
    shift = torch.eye(size - lags.dim, size, dtype=weights.dtype, device=weights.device)
    return torch.cat([blocks.transpose(0, 1).flatten(1), shift])


def damped(lags: Lags, weights: Tensor, propagator: Tensor, factor: float) -> Tensor:
    """Return the weights of such a memory without signals, with each of its modes multiplied by `factor`."""
    constant, on_states, on_residuals = lags.split(weights)
    powers = factor ** weights.new_tensor([0, *lags.steps])[:, None, None]
    on_flows = torch.cat([-propagator[None], powers[1:] * on_residuals @ propagator])
    states = factor * powers * on_states + (1 - factor) * on_flows
    return lags.join(constant, states.unbind(), (powers[1:] * on_residuals).unbind())


def at_rest(lags: Lags, weights: Tensor, offset: Tensor, residual: Tensor) -> Tensor:
    """Return weights whose constant makes ``center + offset``, where the base leaves this `residual`, a fixed point."""
    _, on_states, on_residuals = lags.split(weights)
    constant = residual - on_states.sum(0) @ offset - on_residuals.sum(0) @ residual
    return torch.cat([constant[:, None], weights[:, 1:]], dim=1)
