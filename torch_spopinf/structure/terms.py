"""Which terms a drift has, and where each block of their coefficients sits.

A drift on ``r`` states is a matrix of *coefficients*, one row an equation, that multiplies the *features*
``[a_j a_k for j <= k, a_1 ... a_r, 1]``. A model without a constant lacks the last column. Nothing else counts columns.
"""

from typing import Self

import torch
from torch import Tensor

from torch_spopinf.structure.monomials import Operators, pair_count, pairs


class Terms:
    """The terms of each equation of a drift on `dim` states.

    Attributes:
        blocks: The columns of each kind of term, in order, also as attributes. A kind that the drift lacks has none.
        products: The number of quadratic terms in one equation.
        width: The number of all terms in one equation, ``p``.
    """

    def __init__(self, dim: int, has_constant: bool = True) -> None:
        self.dim, self.has_constant, self.products = dim, has_constant, pair_count(dim)
        self.blocks: dict[str, slice] = {}
        self.width = 0
        self.quadratic = self._add_block("quadratic", self.products)
        self.linear = self._add_block("linear", dim)
        self.constant = self._add_block("constant", int(has_constant))

    @classmethod
    def of(cls, coefficients: Tensor) -> Self:
        """Return the terms of coefficients, or of a support, ``(..., r, p)``."""
        dim, width = coefficients.shape[-2:]
        return cls(dim, width == cls(dim).width)

    @property
    def whole(self) -> "Terms":
        """The same terms with a constant. It comes last, so the others keep their columns."""
        return self if self.has_constant else Terms(self.dim)

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Return views of the blocks of values ``(..., p)``, by name."""
        return {name: values[..., columns] for name, columns in self.blocks.items()}

    def join(self, **blocks: Tensor) -> Tensor:
        """Return values ``(..., p)`` from blocks ``(..., n)``, with zeros for those left out. Undoes `split`."""
        like, parts = next(iter(blocks.values())), []
        for name, columns in self.blocks.items():
            if size := columns.stop - columns.start:
                parts.append(blocks[name] if name in blocks else like.new_zeros(*like.shape[:-1], size))
        return torch.cat(parts, dim=-1)

    def features(self, states: Tensor) -> Tensor:
        """Return the features of states ``(..., r)``, shape ``(..., p)``."""
        j, k = pairs(self.dim, states.device)
        products = states[..., j] * states[..., k]
        return self.join(quadratic=products, linear=states, constant=torch.ones_like(states[..., :1]))

    def slopes(self, state: Tensor) -> Tensor:
        """Return the derivative of the features at one state ``(r,)``, shape ``(p, r)``."""
        j, k = pairs(self.dim, state.device)
        eye = torch.eye(self.dim, dtype=state.dtype, device=state.device)
        return self.join(quadratic=state[k] * eye[:, j] + state[j] * eye[:, k], linear=eye).T

    def labels(self, names: list[str]) -> list[str]:
        """Return each feature in words, given the states' names. The constant's is empty."""
        products = [
            a + "^2" if j == k else f"{a} {b}" for j, a in enumerate(names) for k, b in enumerate(names) if j <= k
        ]
        return [*products, *names, *[""] * self.has_constant]

    def pack(self, operators: Operators) -> Tensor:
        """Return the coefficients ``(r, p)`` of operators whose quadratic tensor is upper-triangular."""
        quadratic, linear, constant = operators
        j, k = pairs(self.dim, linear.device)
        return self.join(quadratic=quadratic[:, j, k], linear=linear, constant=constant[:, None])

    def unpack(self, coefficients: Tensor) -> Operators:
        """Return the operators held in coefficients ``(r, p)``; the constant is zero where there is none."""
        dim = self.dim
        j, k = pairs(dim, coefficients.device)
        quadratic = coefficients.new_zeros(dim, dim * dim).index_copy(1, j * dim + k, coefficients[:, self.quadratic])
        constant = coefficients[:, self.constant.start] if self.has_constant else coefficients.new_zeros(dim)
        return Operators(quadratic.view(dim, dim, dim), coefficients[:, self.linear], constant)

    def _add_block(self, name: str, size: int) -> slice:
        self.blocks[name] = slice(self.width, self.width + size)
        self.width += size
        return self.blocks[name]
