"""Which terms a drift has, and where each block of their coefficients sits.

A drift on ``r`` states is a matrix of *coefficients*, one row an equation, that multiplies the *features*
``[a_j a_k for j <= k, a_1 ... a_r, 1]``. A model without a constant lacks the last column. One with signals ``w`` has
``[w_n a_j for each modulator n, w_1 ... w_k]`` before it. Nothing else counts columns.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.structure.monomials import Operators, pair_count, pairs
from torch_spopinf.structure.signals import NO_SIGNALS, Signals


class DrivenOperators(NamedTuple):
    """The part of a drift that its ``m`` inputs and ``2h`` waves bring."""

    input_operator: Tensor  # (r, m)
    bilinear_operator: Tensor  # (m, r, r); zero unless the inputs are bilinear
    seasonal_forcing: Tensor  # (r, 2h)
    seasonal_linear: Tensor  # (2h, r, r)


class Terms:
    """The terms of each equation of a drift on `dim` states.

    Attributes:
        blocks: The columns of each kind of term, in order, also as attributes. A kind that the drift lacks has none.
        modulated: The columns in which a signal multiplies a state, followed by `forcing`, those of the signals alone.
            Together they are `driven`.
        products: The number of quadratic terms in one equation.
        width: The number of all terms in one equation, ``p``.
    """

    def __init__(self, dim: int, has_constant: bool = True, signals: Signals = NO_SIGNALS) -> None:
        self.dim, self.has_constant, self.products, self.signals = dim, has_constant, pair_count(dim), signals
        self.blocks: dict[str, slice] = {}
        self.width = 0
        self.quadratic = self._add_block("quadratic", self.products)
        self.linear = self._add_block("linear", dim)
        self.modulated = self.forcing = self.driven = slice(self.width, self.width)
        if signals:
            self.modulated = self._add_blocks(
                bilinear=signals.inputs * dim * signals.bilinear, seasonal_linear=signals.waves * dim
            )
            self.forcing = self._add_blocks(input=signals.inputs, seasonal_forcing=signals.waves)
            self.driven = slice(self.modulated.start, self.forcing.stop)
        self.constant = self._add_block("constant", int(has_constant))

    @classmethod
    def of(cls, coefficients: Tensor, signals: Signals = NO_SIGNALS) -> Self:
        """Return the terms of coefficients, or of a support, ``(..., r, p)``."""
        dim, width = coefficients.shape[-2:]
        return cls(dim, width == cls(dim, True, signals).width, signals)

    @property
    def whole(self) -> "Terms":
        """The same terms with a constant. It comes last, so the others keep their columns."""
        return self if self.has_constant else Terms(self.dim, True, self.signals)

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

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return the features of states ``(..., r)`` under signals ``(..., k)``, shape ``(..., p)``."""
        j, k = pairs(self.dim, states.device)
        products = states[..., j] * states[..., k]
        features = self.join(quadratic=products, linear=states, constant=torch.ones_like(states[..., :1]))
        if self.signals:
            assert signals is not None
            features[..., self.driven] = self.driven_features(states, signals)
        return features

    def driven_features(self, states: Tensor, signals: Tensor) -> Tensor:
        """Return the features in the `driven` columns."""
        signals = signals.to(states.dtype).expand(*states.shape[:-1], -1)
        modulated = signals[..., self.signals.modulators, None] * states[..., None, :]
        return torch.cat([modulated.flatten(-2), signals], dim=-1)

    def slopes(self, state: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return the derivative of the features along the states, at one state ``(r,)``, shape ``(p, r)``."""
        j, k = pairs(self.dim, state.device)
        eye = torch.eye(self.dim, dtype=state.dtype, device=state.device)
        slopes = self.join(quadratic=state[k] * eye[:, j] + state[j] * eye[:, k], linear=eye).T
        if self.signals:
            assert signals is not None
            slopes[self.modulated] = (signals[self.signals.modulators, None, None] * eye).flatten(0, 1)
        return slopes

    def labels(self, names: list[str], input_names: Sequence[str] | None = None) -> list[str]:
        """Return each feature in words, given the names of the states and the inputs. The constant's is empty."""
        products = [
            a + "^2" if j == k else f"{a} {b}" for j, a in enumerate(names) for k, b in enumerate(names) if j <= k
        ]
        signals = self.signals.labels(input_names)
        modulated = [f"{signal} {name}" for signal in signals[self.signals.modulators] for name in names]
        return [*products, *names, *modulated, *signals, *[""] * self.has_constant]

    def pack(self, operators: Operators, driven: DrivenOperators | None = None) -> Tensor:
        """Return the coefficients ``(r, p)`` of operators whose quadratic tensor is upper-triangular."""
        quadratic, linear, constant = operators
        j, k = pairs(self.dim, linear.device)
        blocks = {"quadratic": quadratic[:, j, k], "linear": linear, "constant": constant[:, None]}
        if driven is not None:
            blocks["input"], blocks["seasonal_forcing"] = driven.input_operator, driven.seasonal_forcing
            blocks["bilinear"] = driven.bilinear_operator.transpose(0, 1).flatten(1)
            blocks["seasonal_linear"] = driven.seasonal_linear.transpose(0, 1).flatten(1)
        return self.join(**blocks)

    def unpack(self, coefficients: Tensor) -> Operators:
        """Return the operators held in coefficients ``(r, p)``; the constant is zero where there is none."""
        dim = self.dim
        j, k = pairs(dim, coefficients.device)
        quadratic = coefficients.new_zeros(dim, dim * dim).index_copy(1, j * dim + k, coefficients[:, self.quadratic])
        constant = coefficients[:, self.constant.start] if self.has_constant else coefficients.new_zeros(dim)
        return Operators(quadratic.view(dim, dim, dim), coefficients[:, self.linear], constant)

    def unpack_driven(self, coefficients: Tensor) -> DrivenOperators:
        """Return the operators that `unpack` leaves out."""
        inputs, forcing, matrices = self.signals.inputs, coefficients[:, self.forcing], self._matrices(coefficients)
        if not self.signals.bilinear:
            matrices = torch.cat([matrices.new_zeros(inputs, self.dim, self.dim), matrices])
        return DrivenOperators(forcing[:, :inputs], matrices[:inputs], forcing[:, inputs:], matrices[inputs:])

    def frozen(self, coefficients: Tensor, signals: Tensor | None) -> Operators:
        """Return the operators under fixed signals ``(..., k)``, whose leading axes the lower two operators take."""
        quadratic, linear, constant = operators = self.unpack(coefficients)
        if signals is None:
            return operators
        signals = signals.to(coefficients.dtype)
        linear = linear + torch.tensordot(signals[..., self.signals.modulators], self._matrices(coefficients), dims=1)
        return Operators(quadratic, linear, constant + signals @ coefficients[:, self.forcing].T)

    def with_signals_as_states(self, coefficients: Tensor) -> Tensor:
        """Return the coefficients, with a constant, of the same drift on ``(a, w)``, in which ``w`` stands still."""
        dim, size = self.dim, self.dim + self.signals.count
        quadratic, linear, constant = wide = Operators(*(coefficients.new_zeros([size] * n) for n in (3, 2, 1)))
        quadratic[:dim, :dim, :dim], linear[:dim, :dim], constant[:dim] = self.unpack(coefficients)
        quadratic[:dim, :dim, dim + self.signals.modulators.start :] = self._matrices(coefficients).permute(1, 2, 0)
        linear[:dim, dim:] = coefficients[:, self.forcing]
        return Terms(size).pack(wide)

    def _matrices(self, coefficients: Tensor) -> Tensor:
        """Return the matrix that each modulator multiplies, ``(n, r, r)``."""
        modulated = coefficients[:, self.modulated]
        return modulated.unflatten(1, (modulated.shape[1] // self.dim, self.dim)).transpose(0, 1)

    def _add_blocks(self, **sizes: int) -> slice:
        """Add the blocks that have any columns, and return the columns of them all."""
        first = self.width
        for name, size in sizes.items():
            if size:
                self._add_block(name, size)
        return slice(first, self.width)

    def _add_block(self, name: str, size: int) -> slice:
        self.blocks[name] = slice(self.width, self.width + size)
        self.width += size
        return self.blocks[name]
