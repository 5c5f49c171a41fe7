"""The stochastic quadratic model as an `nn.Module`."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Self, cast

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count, as_finite, as_tensor, check_choice, check_flag
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.labels import require_order
from torch_spopinf.estimation.options import Options
from torch_spopinf.integration.simulation import Polynomial
from torch_spopinf.integration.stepper import Dynamics
from torch_spopinf.nn.arguments import checked_noise, checked_operators, require_constraint
from torch_spopinf.nn.calling import in_own_dtype
from torch_spopinf.nn.fitting import fit_layer, standardizing_scale
from torch_spopinf.nn.model import Model
from torch_spopinf.nn.parameters import QuadraticParameters
from torch_spopinf.nn.result import FitResult
from torch_spopinf.nn.sde import full_precision
from torch_spopinf.structure.certificate import Certificate, find_certificate
from torch_spopinf.structure.constraints import energy_weight
from torch_spopinf.structure.drift import drift_function, jacobian
from torch_spopinf.structure.equations import format_equations
from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.terms import Terms


class SPOpInfLayer(QuadraticParameters):
    """The model ``da = (B(a, a) + C a + D + known drift) dt + Sigma dW``, with ``B`` held to a constraint.

    Args:
        dim: The number of states, ``r``.
        constraint: ``"energy"``, an `EnergyConstraint`, a `LinearConstraint`, or None for plain operator inference.
        constant: Whether the model has a forcing ``D`` to infer.
        known_drift: A part of the drift that is not inferred: a vector, or a function or module on ``(..., r)``.
        noise: ``"diagonal"``, or ``"full"`` for noise that is correlated across the states.
        support: Masks ``(quadratic, linear, constant)`` of the terms that may differ from zero; None allows all.

    Attributes:
        names: The states' names, for equations and plots.
        basis: The `POD` whose coefficients the states are, if any.
        dt: The mean step of the record that the layer was fitted to.
        scheme: The scheme of that fit.
        initial_state: The last state of that record.
        notes: Free text; `autofit` says here what it chose. All these are saved with the model.
    """

    noise_type = "additive"

    @classmethod
    def from_operators(
        cls,
        quadratic: Any,
        linear: Any,
        constant: Any = None,
        sigma: Any = None,
        constraint: Any = "energy",
        *,
        known_drift: Any = None,
        project: bool = False,
        dtype: torch.dtype = torch.float64,
    ) -> Self:
        """Return the layer with the given operators, on the device of `linear`.

        Args:
            quadratic: ``(r, r, r)``, full or triangular; ``[i, j, k]`` multiplies ``a_j a_k`` in equation ``i``.
            linear: ``(r, r)``.
            constant: ``(r,)``. Default: zero.
            sigma: One amplitude, one a state, or the matrix ``(r, r)`` of full noise. Default: no noise.
            project: Whether operators that break the constraint are projected onto it, and not refused.
        """
        operators = checked_operators(quadratic, linear, constant)
        dim, device = len(operators.linear), operators.linear.device
        coefficients = Terms(dim).pack(operators)
        noise = checked_noise(sigma, dim)
        layer = cls(dim, constraint, True, known_drift, "full" if noise.ndim == 2 else "diagonal", device, dtype)
        if not project:
            single = as_tensor(quadratic, "quadratic").dtype == torch.float32
            require_constraint(layer._rows, coefficients, tolerance=1e-6 if single else 1e-10)
        layer._assign(layer._rows.project(coefficients), noise)
        return layer

    def fit(
        self,
        x: Any,
        dt: Any = None,
        *,
        t: Any = None,
        scheme: str = "euler",
        ridge: Any = None,
        tol: float = 1e-8,
        max_iter: int = 100,
        missing: str = "raise",
        bounded: bool = False,
        sparse: bool = False,
        observation_noise: Any = False,
        shrinkage: float = 0.0,
        standardize: bool = False,
        solver: str = "auto",
        distributed: bool = False,
    ) -> FitResult[Self]:
        """Set the drift and the noise by constrained maximum likelihood. After an error the layer is as it was.

        Args:
            x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, a list of those, or `Transitions`.
            dt: The time step. Or pass `t`, the time stamps, which may be uneven.
            scheme: ``"euler"`` is the paper's. ``"midpoint"`` is second order and keeps the variance of data from a
                continuous flow. ``"flow"`` integrates each transition, for coarse records of up to 16 states.
            ridge: The paper's ``Gamma`` in the data's units: a number, or one a term of an equation. Default: 1e-8
                once features and responses have unit mean square, which does not depend on the units.
            tol: The relative change of the coefficients at which the iteration stops, within `max_iter` rounds.
            missing: ``"skip"`` drops the transitions that touch a NaN or a fill value; ``"raise"`` refuses them.
            bounded: Whether to take the best model that has a `certificate`.
            sparse: Whether to drop the terms that the data do not support.
            observation_noise: True to estimate white measurement noise with the model, or its known standard deviation.
            shrinkage: A unit-free ridge on the quadratic terms alone, worth about that many transitions.
            standardize: Whether the conserved energy is that of the standardised states, for states in different
                units. The model stays in the original units.
            solver: ``"direct"``, the matrix-free ``"cg"``, or ``"auto"``.
            distributed: Whether `x` is this process's shard under `torch.distributed`. All processes must call.
        """
        options = Options(scheme, ridge, shrinkage, tol, max_iter, solver, bounded, sparse, observation_noise)
        check_flag(standardize, "standardize")
        record = as_record(x, dt, t, missing=missing, dim=self.dim, sharded=distributed)
        scale = standardizing_scale(self._declared, record) if standardize else torch.ones_like(self.energy_scale)
        return fit_layer(self, record, options, self._allowed_support(), scale)

    def refit(
        self,
        x: Any,
        dt: Any = None,
        *,
        closure: Callable[[Tensor], Tensor] | None = None,
        t: Any = None,
        missing: str = "raise",
        distributed: bool = False,
        **options: Any,
    ) -> FitResult[Self]:
        """Fit again, keeping the terms, the standardisation and, unless one is given, the scheme of the last fit.

        `closure` is a further known drift for this fit alone. The other arguments are those of `fit`, but
        for `standardize`.
        """
        record = as_record(x, dt, t, missing=missing, dim=self.dim, sharded=distributed)
        require_order(self.names, record.names)
        for name in options:
            check_choice(name, "A keyword of refit", [field.name for field in fields(Options)])
        chosen = Options(**{"scheme": self.scheme or "euler", **options})
        return fit_layer(self, record, chosen, self.kept.bool(), self.energy_scale, closure)

    def certificate(self) -> Certificate | None:
        """Return a ball, in the constraint's energy, that every noise-free path enters and never leaves.

        None means that there is no such ball, or that a known drift function puts it beyond proof. The model may still
        be bounded.
        """
        if callable(self.known_drift):
            return None
        operators = Operators(*(part.detach() for part in self._whole_operators(torch.float64)))
        return find_certificate(operators, energy_weight(self.constraint, self.dim, operators.linear.device))

    def equations(self, digits: int = 4) -> str:
        """Return the model as text, one equation a state. Terms that are exactly zero are left out."""
        extra = "known" if callable(self.known_drift) else ""
        coefficients = self._whole_coefficients(torch.float64)
        return format_equations(coefficients, self.noise_factor, self.names, as_count(digits, "digits"), extra)

    def _jacobian(self, states: Tensor) -> Tensor:
        coefficients = as_finite(self._whole_coefficients(torch.float64), "The layer's coefficients")
        return jacobian(self._terms.whole.unpack(coefficients), states)

    def _own_parts(self) -> list[Any]:
        return [self.known_drift]

    def _typical_amplitude(self, states: Tensor) -> Tensor:
        return self.sigma.double()

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The noise matrix ``(batch, r, r)``, as torchsde asks for it."""
        return self.noise_factor.to(y.dtype).expand(len(y), -1, -1)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """The noise matrix times increments ``(batch, r)``, which spares torchsde a batched product."""
        if self._overridden("g"):
            noise = self.g(t, y)
            return noise * v if self.noise_type == "diagonal" else (noise @ v[..., None])[..., 0]
        return self._noise(v.dtype)(y, v)

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        polynomial = drift_function(self._whole_operators(dtype))
        known = in_own_dtype(self.known_drift) if callable(self.known_drift) else None

        def drift(states: Tensor) -> Tensor:
            with full_precision(states.device):
                values = polynomial(states)
            return values if known is None else values + known(states)

        return Dynamics(drift, self._noise(dtype), additive=True)

    def _noise(self, dtype: torch.dtype) -> Callable[[Tensor, Tensor], Tensor]:
        if self.noise == "diagonal":
            sigma = self.sigma.to(dtype)
            return lambda states, increments: sigma * increments
        transposed = self.noise_factor.to(dtype).T
        return lambda states, increments: (increments @ transposed).to(dtype)

    def _polynomial(self) -> Polynomial | None:
        if callable(self.known_drift):
            return None
        noise = self.sigma if self.noise == "diagonal" else self.noise_factor
        return Polynomial(self._whole_coefficients(torch.float64), noise.double())


def layer_of(model: Model) -> SPOpInfLayer:
    """Return the layer at the heart of any model."""
    return model if isinstance(model, SPOpInfLayer) else cast(SPOpInfLayer, model.layer)
