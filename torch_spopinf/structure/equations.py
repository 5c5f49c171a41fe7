"""A drift and its noise as readable text."""

from collections.abc import Sequence

from torch import Tensor

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.structure.terms import Terms

WIDTH = 110


def state_names(names: Sequence[str] | None, dim: int) -> list[str]:
    """Return the given names, or ``a0, a1, ...``."""
    if names is not None and len(names) != dim:
        raise SPOpInfError(f"The model has {dim} states but {len(names)} names. Give one name a state.")
    return [f"a{i}" for i in range(dim)] if names is None else list(names)


def format_equations(
    coefficients: Tensor, noise: Tensor, names: Sequence[str] | None, digits: int, extra: str = ""
) -> str:
    """Return one equation a state, leaving out the coefficients that are zero.

    Args:
        coefficients: Shape ``(r, p)``, the constant included.
        noise: The matrix that multiplies the Wiener increments, ``(r, r)``.
        extra: The name of a further drift that has no formula, if there is one.
    """
    terms = Terms.of(coefficients)
    names = state_names(names, terms.dim)
    labels = terms.labels(names)
    order = [n for columns in reversed(terms.blocks.values()) for n in range(terms.width)[columns]]
    lines = []
    for i, (row, amplitudes) in enumerate(zip(coefficients.tolist(), noise.tolist(), strict=True)):
        drift = [_term(row[n], labels[n], digits) for n in order if row[n]]
        drift += [f"+ {extra}[{i}]"] if extra else []
        drift = drift or ["+ 0"]
        drift[0] = ("(-" if drift[0].startswith("-") else "(") + drift[0][2:]
        drift[-1] += ") dt"
        kicks = [_term(value, f"dW{k}", digits) for k, value in enumerate(amplitudes) if value]
        lines += _wrap(f"d {names[i]} =", drift + kicks)
    return "\n".join(lines)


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
