"""Which terms a drift has, and where each block of their coefficients sits.

A drift on ``r`` states is a matrix of *coefficients*, one row an equation, that multiplies the *features*
``[a_j a_k for j <= k, a_1 ... a_r, 1]``. A model without a constant lacks the last column. Before it, one with signals
``w`` has ``[w_n a_j for each modulator n, w_1 ... w_k]``, and then come those of any library. Each block is a `Kind`,
and nothing else counts columns.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.structure.kinds import Constant, Forcing, Kind, Linear, Modulated, Quadratic
from torch_spopinf.structure.monomials import Operators, pairs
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
        kinds: Each kind of term that the drift has, by name and in order.
        blocks: The columns of each, also as attributes. Those of the `library` are `further`.
        modulated: The columns in which a signal multiplies a state, followed by `forcing`, those of the signals alone.
            Together they are `driven`.
        products: The number of quadratic terms in one equation.
        width: The number of all terms in one equation, ``p``.
    """

    def __init__(
        self,
        dim: int,
        has_constant: bool = True,
        signals: Signals = NO_SIGNALS,
        library: Kind | None = None,
        products: Kind | None = None,
    ) -> None:
        self.dim = dim
        self.has_constant = has_constant
        self.signals = signals
        self.library = library
        self.kinds: dict[str, Kind] = {}
        self.blocks: dict[str, slice] = {}
        self.width = 0
        self.quadratic, self.linear = self._add(quadratic=products or Quadratic(dim)), self._add(linear=Linear(dim))
        self.modulated = self.forcing = self._add()
        if signals:
            inputs = Forcing(0, signals.inputs)
            waves = Forcing(signals.inputs, signals.count)
            bilinear = Modulated(dim, inputs) if signals.bilinear else None
            self.modulated = self._add(bilinear=bilinear, seasonal_linear=Modulated(dim, waves))
            self.forcing = self._add(input=inputs, seasonal_forcing=waves)
        self.further = self._add(features=library)
        self.constant = self.blocks["constant"] = self._add(constant=Constant(has_constant))
        self.driven, self.products = slice(self.modulated.start, self.forcing.stop), self.quadratic.stop

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no kinds."""
        Terms.__init__(self, state["dim"], state["has_constant"], state["signals"], state.get("library"))

    @classmethod
    def of(cls, coefficients: Tensor, signals: Signals = NO_SIGNALS, library: Kind | None = None) -> Self:
        """Return the terms of coefficients, or of a support, ``(..., r, p)``."""
        dim, width = coefficients.shape[-2:]
        return cls(dim, width == cls(dim, True, signals, library).width, signals, library)

    @property
    def whole(self) -> "Terms":
        """The same terms with a constant. It comes last, so the others keep their columns."""
        return self if self.has_constant else Terms(self.dim, True, self.signals, self.library)

    def with_library(self, library: Kind | None) -> "Terms":
        return self if library is self.library else Terms(self.dim, self.has_constant, self.signals, library)

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Return views of the blocks of values ``(..., p)``, by name."""
        return {name: values[..., columns] for name, columns in self.blocks.items()}

    def join(self, **blocks: Tensor) -> Tensor:
        """Return values ``(..., p)`` from blocks ``(..., n)``, with zeros for those left out. Undoes `split`."""
        like = next(iter(blocks.values()))
        parts = []
        for name, columns in self.blocks.items():
            if size := columns.stop - columns.start:
                parts.append(blocks[name] if name in blocks else like.new_zeros(*like.shape[:-1], size))
        return torch.cat(parts, dim=-1)

    def features(self, states: Tensor, signals: Tensor | None = None, columns: slice = slice(None)) -> Tensor:
        """Return the features of states ``(..., r)`` under signals ``(..., k)``: all ``p``, or some whole blocks."""
        first, stop, _ = columns.indices(self.width)
        kinds = (kind for name, kind in self.kinds.items() if first <= self.blocks[name].start < stop)
        return torch.cat([kind.features(states, signals) for kind in kinds], dim=-1)

    def sizes(self, states: Tensor, signals: Tensor | None, further: Tensor | None) -> Tensor:
        """Evaluate the terms ``(p,)`` at one point. At the sizes of the states and signals, that gives their own sizes.

        The terms of a library do not follow from that point, so their values are given as `further`.
        """
        sizes = {name: kind.features(states, signals) for name, kind in self.with_library(None).kinds.items()}
        return self.join(**sizes, **({} if further is None else {"features": further}))

    def affine_derivatives(self, state: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return the features' derivatives ``(p, r)`` at one state, with zeros for a library's."""
        kinds = self.with_library(None).kinds
        return self.join(**{name: kind.derivatives(state, signals).T for name, kind in kinds.items()}).T

    def labels(self, names: list[str], input_names: Sequence[str] | None = None) -> list[str]:
        """Return each feature in words, given the names of the states and the inputs. The constant's is empty."""
        signals = self.signals.labels(input_names)
        return [label for kind in self.kinds.values() for label in kind.labels(names, signals)]

    def pack(
        self, operators: Operators, driven: DrivenOperators | None = None, further: Tensor | None = None
    ) -> Tensor:
        """Return the coefficients ``(r, p)`` of operators whose quadratic tensor is upper-triangular."""
        quadratic, linear, constant = operators
        j, k = pairs(self.dim, linear.device)
        blocks = {"quadratic": quadratic[:, j, k], "linear": linear, "constant": constant[:, None]}
        if driven is not None:
            blocks["input"] = driven.input_operator
            blocks["seasonal_forcing"] = driven.seasonal_forcing
            blocks["bilinear"] = driven.bilinear_operator.transpose(0, 1).flatten(1)
            blocks["seasonal_linear"] = driven.seasonal_linear.transpose(0, 1).flatten(1)
        return self.join(**blocks, **({} if further is None else {"features": further}))

    def unpack(self, coefficients: Tensor) -> Operators:
        """Return the operators held in coefficients ``(r, p)``; the constant is zero where there is none."""
        dim = self.dim
        j, k = pairs(dim, coefficients.device)
        quadratic = coefficients.new_zeros(dim, dim * dim).index_copy(1, j * dim + k, coefficients[:, self.quadratic])
        constant = coefficients[:, self.constant.start] if self.has_constant else coefficients.new_zeros(dim)
        return Operators(quadratic.view(dim, dim, dim), coefficients[:, self.linear], constant)

    def unpack_driven(self, coefficients: Tensor) -> DrivenOperators:
        """Return the operators that `unpack` leaves out."""
        inputs = self.signals.inputs
        forcing = coefficients[:, self.forcing]
        matrices = self._matrices(coefficients)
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
        """Return the coefficients of the same drift, less its library, on ``(a, w)``, in which ``w`` stands still."""
        dim = self.dim
        size = self.dim + self.signals.count
        quadratic, linear, constant = wide = Operators(*(coefficients.new_zeros([size] * n) for n in (3, 2, 1)))
        quadratic[:dim, :dim, :dim], linear[:dim, :dim], constant[:dim] = self.unpack(coefficients)
        quadratic[:dim, :dim, dim + self.signals.modulators.start :] = self._matrices(coefficients).permute(1, 2, 0)
        linear[:dim, dim:] = coefficients[:, self.forcing]
        return Terms(size).pack(wide)

    def _matrices(self, coefficients: Tensor) -> Tensor:
        """Return the matrix that each modulator multiplies, ``(n, r, r)``."""
        modulated = coefficients[:, self.modulated]
        return modulated.unflatten(1, (modulated.shape[1] // self.dim, self.dim)).transpose(0, 1)

    def _add(self, **kinds: Kind | None) -> slice:
        """Add the kinds that have any terms, and return the columns of them all."""
        first = self.width
        for name, kind in kinds.items():
            if kind is not None and kind.size:
                self.kinds[name], self.blocks[name] = kind, slice(self.width, self.width + kind.size)
                self.width += kind.size
        return slice(first, self.width)
