"""The diagonal of a drift's Jacobian, which sums to its divergence: in closed form for every built-in part."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torch_spopinf.nn.calling import as_rows
from torch_spopinf.nn.closures import HORIZON, DissipativeClosure, MLPClosure, StateNetwork
from torch_spopinf.nn.hybrid import HybridSDE, as_function, drift_under, is_plain, seen_by, value_and_slopes
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.nn.sde import full_precision
from torch_spopinf.structure.drift import drift_function, driven_drift
from torch_spopinf.structure.signals import holding

Sloped = tuple[Tensor, Tensor]  # values f_i and slopes d f_i / d a_i, each (n, r)
Probes = int | Tensor | None  # a number of random signs for each row, or the signs themselves


def drift_and_slopes(
    model: HybridSDE,
    states: Tensor,
    differentiate: Callable = value_and_slopes,
    probes: Probes = None,
    signals: Tensor | None = None,
) -> Sloped:
    """Return the drift at states ``(..., r)``, and each equation's slope in its own state, both in that shape.

    Only a user's own code is handed to `differentiate`, which works like `value_and_slopes`. With `probes`, a
    built-in network's slopes are estimated without bias from that many random directions, which is cheaper.
    Signs ``(n, r)`` in place of a number are one probe for each stretch of ``n`` rows. An `MLPClosure` is then probed
    on the first stretch alone, whose slopes stand for the others'.
    """
    rows, signals = states.reshape(-1, model.dim), as_rows(signals, states)

    def by_autograd(function: Callable) -> Sloped:
        values, jacobian = differentiate(function, rows)
        return values, jacobian.diagonal(dim1=-2, dim2=-1)

    def of_part(part: Any) -> Sloped:
        if _has_closed_form(part):
            seen = seen_by(part, model.signals, signals) if signals is not None and part.signals else None
            return _CLOSED_FORMS[type(part)](part, rows, probes, seen)
        return by_autograd(holding(as_function(part, rows.dtype, model.signals), signals))

    if model._overridden("forward") or model.layer._overridden("forward"):
        parts = [by_autograd(lambda points: drift_under(model, points, signals))]
    else:
        others = filter(callable, (model.layer.known_drift, model.closure))
        parts = [_of_polynomial(model.layer, rows, signals), *map(of_part, others)]
    values, slopes = (
        sum(terms[1:], terms[0]).to(states.dtype).reshape(states.shape) for terms in zip(*parts, strict=True)
    )
    return values, slopes


def is_built_in(model: HybridSDE) -> bool:
    """Whether every part of the drift has a closed form."""
    own = model._overridden("forward") or model.layer._overridden("forward") or callable(model.layer.known_drift)
    return not own and (model.closure is None or _has_closed_form(model.closure))


def has_built_in_network(model: HybridSDE) -> bool:
    """Whether the drift has a network that `drift_and_slopes` can probe."""
    return model.closure is not None and _has_closed_form(model.closure)


def _has_closed_form(part: Callable) -> bool:
    return type(part) in _CLOSED_FORMS and is_plain(part)


def _of_polynomial(layer: SPOpInfLayer, rows: Tensor, signals: Tensor | None) -> Sloped:
    """``d f_i / d a_i = C_ii + sum_k (B_iik + B_iki) a_k``, where the signals give each row its own ``C``."""
    terms, coefficients = layer._terms.whole, layer._whole_coefficients(rows.dtype)
    with full_precision(rows.device):
        operators = terms.frozen(coefficients, signals)
        rates = (operators.quadratic + operators.quadratic.mT).diagonal(dim1=0, dim2=1)
        drift = drift_function(operators)(rows) if signals is None else driven_drift(terms, coefficients)(rows, signals)
        return drift, torch.addmm(operators.linear.diagonal(dim1=-2, dim2=-1), rows, rates)


class _Pass(NamedTuple):
    """A perceptron's values at rows, and the factors of its Jacobian there: ``size W_L D_L ... W_1 D_1 W_0 entry``."""

    values: Tensor  # (n, r)
    size: Tensor  # (r,)
    weights: list[Tensor]
    gains: list[Tensor]  # the diagonals D, each (n, width)
    entry: Tensor  # (n, r): the slope of the standardisation

    @classmethod
    def of(cls, network: StateNetwork, rows: Tensor, signals: Tensor | None, sloped: int | None = None) -> "_Pass":
        """Return the pass, with the Jacobian's factors at the first `sloped` rows only if that is given."""
        first, *rest = layers = cast(list[nn.Linear], list(network.layers))
        scaled = ((rows - network.mean) / (HORIZON * network.spread)).to(first.weight.dtype).tanh()
        values, gains = linear(HORIZON * scaled, first.weight, first.bias), []
        values = values if signals is None else values + network._signal_entry(signals)
        for layer in rest:
            gate = values.sigmoid()
            active = values * gate
            gains.append(active[:sloped].lerp(gate.new_ones(()), gate[:sloped]))  # the slope of SiLU
            values = linear(active, layer.weight, layer.bias)
        entry = (1 - scaled[:sloped].square()) / network.spread
        return cls(values * network.size, network.size, [layer.weight for layer in layers], gains, entry)

    def slopes(self, probes: Probes, spread: Tensor) -> Tensor:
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


def _of_perceptron(closure: MLPClosure, rows: Tensor, probes: Probes, signals: Tensor | None) -> Sloped:
    sloped = len(probes) if isinstance(probes, Tensor) else None
    free = _Pass.of(closure, rows, signals, sloped)
    slopes = free.slopes(probes, closure.spread)
    return free.values, slopes if sloped is None else slopes.repeat(len(rows) // sloped, 1)


def _of_dissipative(closure: DissipativeClosure, rows: Tensor, probes: Probes, signals: Tensor | None) -> Sloped:
    """The quotient rule on ``tau = (v E - u R) / (E + 1)``, where ``E = u.Wu`` and ``R`` is what goes of ``v.Wu``."""
    free, core = _Pass.of(closure, rows, signals), closure._core()
    probes = probes.repeat(len(rows) // len(probes), 1) if isinstance(probes, Tensor) else probes
    offset = (rows - closure.center) / core
    normal, weighted = closure._weighted(offset), closure._weighted(free.values)
    energy, power = (offset * normal).sum(-1, keepdim=True), (free.values * normal).sum(-1, keepdim=True)
    removing = (power > 0) | closure.conservative
    removed, removed_slopes = power * removing, (free.pull_back(normal) + weighted / core) * removing
    values = (free.values * energy - offset * removed) / (energy + 1)
    slopes = free.slopes(probes, closure.spread) * energy + (free.values - values) * 2 * normal / core
    return values, (slopes - removed / core - offset * removed_slopes) / (energy + 1)


_CLOSED_FORMS: dict[type, Callable[..., Sloped]] = {MLPClosure: _of_perceptron, DissipativeClosure: _of_dissipative}
