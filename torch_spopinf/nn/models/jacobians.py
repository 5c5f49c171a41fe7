"""The diagonal of a drift's Jacobian, which sums to its divergence: in closed form for every built-in part."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torch_spopinf._devices import full_precision
from torch_spopinf.nn.calls.autodiff import value_and_jacobian
from torch_spopinf.nn.calls.builtin import is_built_in, is_plain
from torch_spopinf.nn.calls.calling import as_rows
from torch_spopinf.nn.models.hybrid import HybridSDE
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.sde import drift_under
from torch_spopinf.nn.networks.closures import HORIZON, DissipativeClosure, MLPClosure, StatePerceptron
from torch_spopinf.nn.networks.functions import as_function, seen_by
from torch_spopinf.structure.drift import drift_function, driven_drift
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.signals import holding

WithDiagonal = tuple[Tensor, Tensor]  # values f_i and derivatives d f_i / d a_i, each (n, r)
Probes = int | Tensor | None  # a number of random signs for each row, or the signs themselves


def drift_and_diagonal(
    model: HybridSDE,
    states: Tensor,
    differentiate: Callable = value_and_jacobian,
    probes: Probes = None,
    signals: Tensor | None = None,
    spread: Tensor | None = None,
) -> WithDiagonal:
    """Return the drift at states ``(..., r)``, and the diagonal of its Jacobian, both in that shape.

    Only a user's own code is handed to `differentiate`, which works like `value_and_jacobian`. With `probes`, a
    built-in network's diagonal is estimated without bias from that many random directions, which is cheaper.
    Signs ``(n, r)`` in place of a number are one probe for each stretch of ``n`` rows. An `MLPClosure` is then probed
    on the first stretch alone, whose diagonal stands for the others'. With the states' `spread`, such signs probe a
    user's code too.
    """
    rows = states.reshape(-1, model.dim)
    signals = as_rows(signals, states)

    def by_autograd(function: Callable) -> WithDiagonal:
        if spread is None or not isinstance(probes, Tensor):
            values, jacobian = differentiate(function, rows)
            return values, jacobian.diagonal(dim1=-2, dim2=-1)
        signs = probes.repeat(len(rows) // len(probes), 1)
        values, products = differentiate(function, rows, (signs / spread)[:, None])
        return values, products[:, 0] * signs * spread

    def of_part(part: Any) -> WithDiagonal:
        if is_built_in(part, *_CLOSED_FORMS):
            seen = seen_by(part, model.signals, signals) if signals is not None and part.signals else None
            return _CLOSED_FORMS[type(part)](part, rows, probes, seen)
        return by_autograd(holding(as_function(part, rows.dtype, model.signals), signals))

    if not (is_plain(model) and is_plain(model.layer)):
        parts = [by_autograd(lambda points: drift_under(model, points, signals))]
    else:
        others = filter(callable, (model.layer.known_drift, model.closure))
        parts = [_of_polynomial(model.layer, rows, signals), *map(of_part, others)]
        if (library := model.layer._library) is not None:
            parts.append(_of_library(library, model.layer.feature_operator.to(rows.dtype), rows))
    values, diagonal = (
        sum(terms[1:], terms[0]).to(states.dtype).reshape(states.shape) for terms in zip(*parts, strict=True)
    )
    return values, diagonal


def has_closed_form(model: HybridSDE) -> bool:
    """Whether every part of the drift has one."""
    return model._drift_is_built_in()


def has_built_in_network(model: HybridSDE) -> bool:
    """Whether the drift has a network that `drift_and_diagonal` can probe."""
    return is_built_in(model.closure, *_CLOSED_FORMS)


def _of_polynomial(layer: SPOpInfLayer, rows: Tensor, signals: Tensor | None) -> WithDiagonal:
    """``d f_i / d a_i = C_ii + sum_k (B_iik + B_iki) a_k``, where the signals give each row its own ``C``."""
    terms = layer._terms.whole
    coefficients = layer._whole_coefficients(rows.dtype)
    if terms.library is not None:
        blocks = terms.split(coefficients)
        terms = terms.with_library(None)
        coefficients = terms.join(**blocks)
    with full_precision(rows.device):
        operators = terms.frozen(coefficients, signals)
        rates = (operators.quadratic + operators.quadratic.mT).diagonal(dim1=0, dim2=1)
        drift = drift_function(operators)(rows) if signals is None else driven_drift(terms, coefficients)(rows, signals)
        return drift, torch.addmm(operators.linear.diagonal(dim1=-2, dim2=-1), rows, rates)


def _of_library(library: Kind, operator: Tensor, rows: Tensor) -> WithDiagonal:
    with full_precision(rows.device):
        return library.features(rows) @ operator.T, (library.derivatives(rows) * operator.T).sum(1)


class _Pass(NamedTuple):
    """A perceptron's values at rows, and the factors of its Jacobian there: ``size W_L D_L ... W_1 D_1 W_0 entry``."""

    values: Tensor  # (n, r)
    size: Tensor  # (r,)
    weights: list[Tensor]
    gains: list[Tensor]  # the diagonals D, each (n, width)
    entry: Tensor  # (n, r): the slope of the standardisation

    @classmethod
    def of(cls, network: StatePerceptron, rows: Tensor, signals: Tensor | None, probed: int | None = None) -> "_Pass":
        """Return the pass, with the Jacobian's factors at the first `probed` rows only if that is given."""
        first, *rest = layers = cast(list[nn.Linear], list(network.layers))
        scaled = ((rows - network.mean) / (HORIZON * network.spread)).to(first.weight.dtype).tanh()
        values = linear(HORIZON * scaled, first.weight, first.bias)
        gains = []
        values = values if signals is None else values + network._signal_entry(signals)
        for layer in rest:
            gate = values.sigmoid()
            active = values * gate
            gains.append(active[:probed].lerp(gate.new_ones(()), gate[:probed]))  # the slope of SiLU
            values = linear(active, layer.weight, layer.bias)
        entry = (1 - scaled[:probed].square()) / network.spread
        return cls(values * network.size, network.size, [layer.weight for layer in layers], gains, entry)

    def estimate(self, probes: Probes, spread: Tensor) -> Tensor:
        """Return the Jacobian's diagonal ``(n, r)``, or Hutchinson's estimate of it in standardised states."""
        if probes is None:
            return self.diagonal()
        if isinstance(probes, Tensor):
            return self.pull_back(probes / spread) * (probes * spread)
        signs = self.entry.new_empty(probes, *self.entry.shape).bernoulli_() * 2 - 1
        return (self.pull_back(signs / spread) * signs * spread).mean(0)

    def diagonal(self) -> Tensor:
        first, *middle, last = self.weights
        if not middle:
            return self.gains[0] @ (first * last.T) * self.entry * self.size
        # Folding the weights together first leaves one product with the rows, where r tangents would take several.
        folded = first.T[:, None] * middle[0]
        if len(middle) == 1:
            tangents = linear(self.gains[0], (folded * last[..., None]).flatten(0, 1)).unflatten(1, last.shape)
        else:
            tangents = linear(self.gains[0], folded.flatten(0, 1)).unflatten(1, last.shape)
            for gain, weight in zip(self.gains[1:-1], middle[1:], strict=True):
                tangents = linear(tangents * gain[:, None], weight)
            tangents = tangents * last
        return (self.gains[-1][:, None] @ tangents.mT)[:, 0] * self.entry * self.size

    def pull_back(self, directions: Tensor) -> Tensor:
        """Return ``directions @ Jacobian`` for directions ``(..., n, r)``."""
        directions = (directions * self.size).to(self.weights[0].dtype)
        for gain, weight in zip(reversed(self.gains), reversed(self.weights[1:]), strict=True):
            directions = directions @ weight * gain
        return directions @ self.weights[0] * self.entry


def _of_perceptron(closure: MLPClosure, rows: Tensor, probes: Probes, signals: Tensor | None) -> WithDiagonal:
    probed = len(probes) if isinstance(probes, Tensor) else None
    free = _Pass.of(closure, rows, signals, probed)
    diagonal = free.estimate(probes, closure.spread)
    return free.values, diagonal if probed is None else diagonal.repeat(len(rows) // probed, 1)


def _of_dissipative(closure: DissipativeClosure, rows: Tensor, probes: Probes, signals: Tensor | None) -> WithDiagonal:
    """The quotient rule on ``tau = (v E - u R) / (E + 1)``, where ``E = u.Wu`` and ``R`` is what goes of ``v.Wu``."""
    free = _Pass.of(closure, rows, signals)
    core = closure._core()
    probes = probes.repeat(len(rows) // len(probes), 1) if isinstance(probes, Tensor) else probes
    offset = (rows - closure.center) / core
    normal = closure._weighted(offset)
    weighted = closure._weighted(free.values)
    energy = (offset * normal).sum(-1, keepdim=True)
    power = (free.values * normal).sum(-1, keepdim=True)
    removing = (power > 0) | closure.conservative
    removed = power * removing
    removed_diagonal = (free.pull_back(normal) + weighted / core) * removing
    values = (free.values * energy - offset * removed) / (energy + 1)
    diagonal = free.estimate(probes, closure.spread) * energy + (free.values - values) * 2 * normal / core
    return values, (diagonal - removed / core - offset * removed_diagonal) / (energy + 1)


_CLOSED_FORMS: dict[type, Callable[..., WithDiagonal]] = {
    MLPClosure: _of_perceptron,
    DissipativeClosure: _of_dissipative,
}
