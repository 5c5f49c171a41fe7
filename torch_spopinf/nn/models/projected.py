"""What the dense layer and the stencil share: coefficients that are projected onto a constraint."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_spopinf._devices import exact_device, widened
from torch_spopinf.estimation.fit import Estimate
from torch_spopinf.nn.calls.builtin import renew_weights
from torch_spopinf.nn.models.base_layer import Layer
from torch_spopinf.nn.models.host_projection import HostProjection
from torch_spopinf.structure.constraints import Constraint, EnergyConstraint
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.rows import Rows, relative_residual
from torch_spopinf.structure.terms import Terms


class ProjectedLayer(Layer):
    """Holds unconstrained ``raw_*`` parameters and projects them whenever they are read.

    Nothing projected is cached, so the constraint holds after any optimizer step and gradients are never stale. This is
    done by hand because a module under `torch.nn.utils.parametrize` cannot be pickled.
    """

    raw_linear: nn.Parameter
    raw_constant: nn.Parameter | None
    kept: Tensor  # (r, p): the support in force
    energy_scale: Tensor  # (r,): the spreads that a standardised fit divided the states by; else ones
    _declared: Constraint
    _host_projection: HostProjection | None = None  # prepared by the first run in a kernel

    @property
    def constraint(self) -> Constraint:
        """The constraint in force. After a standardised fit, its energy is weighted by the inverse variances."""
        return self._constraint_for(self.energy_scale)

    @property
    def quadratic(self) -> Tensor:
        """The quadratic operator ``B``, of shape ``(r, r, r)``.

        Entry ``[i, j, k]`` multiplies ``a_j a_k`` in equation ``i``, and is zero for ``j > k``. On a lattice the shape
        is ``(channels, m, m)``, and ``j`` and ``k`` count the layer's ``neighbours``.
        """
        return self._terms.unpack(self._coefficients()).quadratic

    @property
    def linear(self) -> Tensor:
        """The linear operator ``C``, of shape ``(r, r)``. On a lattice it is ``(channels, m)``."""
        return self._coefficients()[:, self._terms.linear]

    @property
    def constant(self) -> Tensor:
        """The inferred forcing ``D``, with one entry for each equation. It leaves out any known drift."""
        return self._terms.unpack(self._coefficients()).constant

    @property
    def support(self) -> Operators:
        """Masks of the terms that may differ from zero, as ``.quadratic``, ``.linear`` and ``.constant``."""
        return self._terms.unpack(self.kept.bool())

    def constraint_residual(self) -> float:
        """Measure how exactly the constraint holds.

        Returns:
            The largest violation of one of its rows, relative to the norm of the constrained coefficients.
        """
        return float(relative_residual(self._rows, widened(self._coefficients().detach())))

    def coefficient_count(self) -> int:
        return int(self.kept.sum())

    def _feature_function(self) -> Callable[..., Tensor]:
        assert self._library is not None
        return self._library.features

    @property
    def _terms(self) -> Terms:
        raise NotImplementedError

    @property
    def _library(self) -> Kind | None:
        return None

    def _allowed_support(self) -> Tensor:
        """Return the terms that the constructor allows, ``(r, p)``."""
        raise NotImplementedError

    def _rows_on(self, support: Tensor) -> Rows:
        raise NotImplementedError

    def _adopt(self, estimate: Estimate, coefficients: Tensor, stretch: Tensor | None = None) -> None:
        """Take coefficients and an estimate's noise, whose factor a draw from the posterior multiplies by `stretch`."""
        raise NotImplementedError

    def _independent_noise(self, sigma: Tensor) -> Tensor:
        """Return the `raw_noise` of the plainest noise with these amplitudes."""
        return sigma if self.noise == "diagonal" else sigma.diag()

    def _warn_if_blurred(self) -> None:
        """Warn if the drift has not survived a change to a dtype of fewer digits."""

    def _raw_blocks(self) -> dict[str, Tensor]:
        """Return a view of the parameter that holds each block of the coefficients."""
        held = {name: getattr(self, f"raw_{name}") for name in self._terms.blocks}
        return {name: raw if raw.ndim == 2 else raw[:, None] for name, raw in held.items() if raw is not None}

    def _coefficients(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the projected coefficients ``(r, p)``. In float64 they are on the layer's `exact_device`."""
        raw = self._terms.join(**self._raw_blocks())
        if raw.is_meta:  # it has no values to project
            projected = raw
        else:  # in float64, which autocast leaves alone and an energy's weight does not overflow
            projected = self._rows.project(widened(raw))
        projected = projected.to(dtype or raw.dtype)
        if dtype == torch.float64:  # which the layer's own device may lack
            return projected
        return projected.to(raw.device)

    def _kernel_coefficients(self) -> Tensor:
        """Return the `_coefficients` as a kernel takes them: in float64 and on the CPU."""
        if self.raw_linear.dtype.itemsize < 4:  # NumPy has no bfloat16
            return self._coefficients(torch.float64).cpu()
        if self._host_projection is None or self._host_projection.rows is not self._rows:
            self._host_projection = HostProjection(self._rows)
        blocks = (getattr(self, f"raw_{name}") for name in self._terms.blocks)
        return self._host_projection([block for block in blocks if block is not None])

    @torch.no_grad()
    def _assign(self, coefficients: Tensor, noise: Tensor | None = None) -> None:
        """Overwrite the parameters in place, so that optimizers keep hold of them."""
        blocks = self._terms.split(coefficients)
        for name, raw in self._raw_blocks().items():
            raw.copy_(blocks[name].to(raw.dtype))
        if noise is not None:
            self.raw_noise.copy_(noise)
        self.fitted.fill_(True)

    def _constraint_for(self, scale: Tensor) -> Constraint:
        if isinstance(self._declared, EnergyConstraint) and not (scale == 1).all():
            return EnergyConstraint(widened(scale) ** -2, self._declared.exclude)
        return self._declared

    @cached_property
    def _rows(self) -> Rows:
        """The constraint's rows, which a large layer builds at their first use."""
        self._build_rows()
        return vars(self)["_rows"]

    def _build_rows(self) -> None:
        """Derive the rows afresh in float64, so that a detour through float32 never rounds the constraint."""
        if not self.kept.is_meta:
            with torch.inference_mode(False):
                self._rows = self._rows_on(self.kept.to(exact_device(self.kept.device), torch.bool, copy=True))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = self.kept.is_meta
        device = self.kept.device
        scale = self.energy_scale
        super()._apply(fn, recurse)
        if was_meta and not self.kept.is_meta:  # `to_empty` leaves arbitrary values
            self.kept, self.energy_scale = self._allowed_support(), self.energy_scale.fill_(1)
        if self.kept.device != device or self.energy_scale is not scale:
            self._build_rows()
        if self.energy_scale.dtype.itemsize < scale.dtype.itemsize and not self.kept.is_meta:
            self._warn_if_blurred()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave what is only prepared for speed out of pickles."""
        return {name: value for name, value in super().__getstate__().items() if name != "_host_projection"}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *arguments: Any) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *arguments)
        renew_weights(self)
        self._build_rows()
