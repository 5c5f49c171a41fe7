"""A drift and its noise as readable text."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.structure.signals import NO_SIGNALS, Signals
from torch_spopinf.structure.terms import Terms

WIDTH = 110


class Driving(NamedTuple):
    """What the equations of a model with signals need besides."""

    signals: Signals = NO_SIGNALS
    input_names: Sequence[str] | None = None
    seasonal_noise: Tensor | None = None  # (r, 2h): the waves' share in the log of each noise amplitude


UNDRIVEN = Driving()


def state_names(names: Sequence[str] | None, dim: int) -> list[str]:
    """Return the given names, or ``a0, a1, ...``."""
    if names is not None and len(names) != dim:
        raise SPOpInfError(f"The model has {dim} states but {len(names)} names. Give one name a state.")
    return [f"a{i}" for i in range(dim)] if names is None else list(names)


def channel_names(channels: int) -> list[str]:
    """Return ``u, v, w``, or for more than three ``u0, u1, ...``."""
    return list("uvw"[:channels]) if channels <= len("uvw") else [f"u{n}" for n in range(channels)]


def format_equations(
    terms: Terms,
    coefficients: Tensor,
    noise: Tensor,
    names: Sequence[str] | None,
    digits: int,
    extras: Sequence[str] = (),
    driving: Driving = UNDRIVEN,
    noise_name: str = "",
    heads: Sequence[str] | None = None,
    increments: Sequence[str] | None = None,
    subscripts: Sequence[str] | None = None,
) -> str:
    """Return one equation a state, leaving out the coefficients that are zero.

    Args:
        terms: The layout of the coefficients.
        coefficients: Shape ``(r, p)``, the constant included.
        noise: The matrix that multiplies the Wiener increments, ``(r, r)``.
        names: The names of the states.
        digits: The number of significant digits.
        extras: The names of further drifts that have no formula.
        driving: The inputs and the season, with their names.
        noise_name: The name of whatever stands in for the `noise`, if anything does.
        heads: The names of the equations, if they are not the states' own.
        increments: Likewise the names of the Wiener increments.
        subscripts: What picks each equation's part of an extra drift or a named noise. Default: its number.
    """
    names = state_names(names, terms.dim)
    labels, lines = terms.labels(names, driving.input_names), []
    blocks = (terms.constant, terms.forcing, terms.linear, terms.modulated, terms.quadratic, terms.further)
    order = [n for columns in blocks for n in range(terms.width)[columns]]
    heads = names if heads is None else heads
    increments = [f"dW{k}" for k in range(noise.shape[1])] if increments is None else increments
    for i, (row, amplitudes) in enumerate(zip(coefficients.tolist(), noise.tolist(), strict=True)):
        drift = [_term(row[n], labels[n], digits) for n in order if row[n]]
        part = f"[{i}]" if subscripts is None else f"_{subscripts[i]}"
        drift += [f"+ {extra}{part}" for extra in extras]
        drift = _bracketed(drift or ["+ 0"], "(")
        drift[-1] += " dt"
        kicks = [_term(value, label, digits) for label, value in zip(increments, amplitudes, strict=True) if value]
        kicks = [f"+ {noise_name}{part}"] if noise_name else _seasonal(kicks, driving, i, digits)
        lines += _wrap(f"d {heads[i]} =", drift + kicks)
    period = driving.signals.period
    return "\n".join(lines if period is None else [*lines, f"w = 2 pi / {period:.10g}"])


def _seasonal(kicks: list[str], driving: Driving, state: int, digits: int) -> list[str]:
    """Return the noise's terms times their seasonal factor, if they have one."""
    if not kicks or driving.seasonal_noise is None or not driving.seasonal_noise[state].any():
        return kicks
    waves = zip(driving.seasonal_noise[state].tolist(), driving.signals.labels()[driving.signals.inputs :], strict=True)
    return [*_bracketed([_term(value, wave, digits) for value, wave in waves], "+ exp("), *_bracketed(kicks, "(")]


def _bracketed(terms: list[str], opening: str) -> list[str]:
    terms = [opening + ("-" if terms[0].startswith("-") else "") + terms[0][2:], *terms[1:]]
    return [*terms[:-1], terms[-1] + ")"]


def _term(value: float, label: str, digits: int) -> str:
    return f"{'-' if value < 0 else '+'} {abs(value):.{digits}g} {label}".rstrip()


def _wrap(head: str, terms: list[str]) -> list[str]:
    """Break a long equation between its terms, never inside one."""
    lines = [f"{head} {terms[0]}"]
    for term in terms[1:]:
        if len(lines[-1]) + len(term) >= WIDTH:
            lines.append(" " * (len(head) + 1))
        lines[-1] += " " + term
    return lines
