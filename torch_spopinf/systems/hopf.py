"""The three-mode truncated Burgers–Hopf system in real coordinates, and the map back to its complex coefficients."""

from collections.abc import Iterator
from itertools import product
from math import prod

import numpy as np

from torch_spopinf._tensors import as_finite
from torch_spopinf.errors import DataError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.systems._building import Term, build_system
from torch_spopinf.systems.system import System
from torch_spopinf.typing import ArrayLike

# (k, wavenumbers): the coefficient in the equation of u_k of a product of modes. Mode −k is the conjugate of mode k.
ComplexTerm = tuple[int, tuple[int, ...]]
_INTERACTIONS: dict[ComplexTerm, complex] = {
    (1, (-1, 2)): -1j,
    (1, (-2, 3)): -1j,
    (2, (1, 1)): -1j,
    (2, (-1, 3)): -2j,
    (3, (1, 2)): -3j,
}
_DAMPINGS: list[ComplexTerm] = [(k, (k,)) for k in (1, 2, 3)]


def burgers_hopf(*, damping: float = 0.5, sigma: ArrayLike = 0.5 / 2**0.5) -> System:
    """Build the truncated Burgers–Hopf system, in the six states (Re u₁, Im u₁, …, Im u₃).

    Args:
        damping: The rate of the linear damping.
        sigma: The amplitude of the noise of each real state, which is the paper's ``s / √2``.

    Returns:
        A `System`. Its defaults are those of the paper.
    """
    coefficients = {**_INTERACTIONS, **dict.fromkeys(_DAMPINGS, -damping)}
    terms = [term for place, value in coefficients.items() for term in _real_terms(place, value)]
    names = [f"{part} u{k}" for k in (1, 2, 3) for part in ("Re", "Im")]
    return build_system(
        "Burgers–Hopf", terms, sigma, [0.0] * 6, duration=1000.0, transient=20.0, initial_spread=0.1, names=names
    )


def burgers_hopf_coefficients(model: SPOpInfLayer) -> dict[ComplexTerm, complex]:
    """Convert a fit of the Burgers–Hopf system back to complex coefficients.

    Args:
        model: A layer with those six states.

    Returns:
        The five interactions and the three dampings that come nearest to the layer. The key ``(1, (-2, 3))`` is the
        coefficient of ``conj(u₂) u₃`` in the equation of ``u₁``, and ``(1, (1,))`` is that of ``u₁``.
    """
    operators = {1: as_finite(model.linear, "linear", "cpu"), 2: as_finite(model.quadratic, "quadratic", "cpu")}
    if len(operators[1]) != 6:
        raise DataError(f"The model has {len(operators[1])} states. Burgers–Hopf has 6: Re u1, Im u1, ..., Im u3.")

    def component(place: ComplexTerm, unit: complex) -> float:
        # The real patterns of different coefficients are orthogonal, so least squares is a projection on each.
        operator = operators[len(place[1])].numpy()
        pattern = np.zeros_like(operator)
        for equation, factors, value in _real_terms(place, unit):
            pattern[equation, *sorted(factors)] += value
        return float((operator * pattern).sum() / (pattern * pattern).sum())

    return {place: complex(component(place, 1), component(place, 1j)) for place in [*_INTERACTIONS, *_DAMPINGS]}


def _real_terms(place: ComplexTerm, coefficient: complex) -> Iterator[Term]:
    """Expand one complex term by writing each mode as Re ± i·Im."""
    equation, wavenumbers = place
    parts = [[(2 * abs(k) - 2, 1 + 0j), (2 * abs(k) - 1, 1j if k > 0 else -1j)] for k in wavenumbers]
    for choice in product(*parts):
        factors, value = tuple(state for state, _ in choice), coefficient * prod(unit for _, unit in choice)
        yield 2 * equation - 2, factors, value.real
        yield 2 * equation - 1, factors, value.imag
