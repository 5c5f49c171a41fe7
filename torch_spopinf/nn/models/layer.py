"""The stochastic quadratic model as an `nn.Module`."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf._devices import computed_in, full_precision, product_dtype, widened
from torch_spopinf._tensors import as_count, as_finite, as_tensor, check_flag
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.estimation.options import Options
from torch_spopinf.integration.forms import SDEForm
from torch_spopinf.integration.sde import Dynamics
from torch_spopinf.nn.calls.arguments import (
    checked_driving,
    checked_feature_operator,
    checked_noise,
    checked_operators,
    require_constraint,
)
from torch_spopinf.nn.calls.builtin import is_plain, overrides, renew_weights
from torch_spopinf.nn.calls.calling import in_own_dtype
from torch_spopinf.nn.calls.driving import signals_at
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.models.fitting import fit_layer, refit_layer, standardizing_scale
from torch_spopinf.nn.models.knobs import LayerKnobs
from torch_spopinf.nn.models.model import Boundedness, record_for
from torch_spopinf.nn.models.parameters import QuadraticParameters
from torch_spopinf.nn.models.result import FitResult
from torch_spopinf.nn.models.shortcuts import shortcut_for_g
from torch_spopinf.structure.constraints import EnergyConstraint
from torch_spopinf.structure.drift import driven_drift, driven_jacobian
from torch_spopinf.structure.equations import Driving, format_equations
from torch_spopinf.structure.library import Products
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.structure.signals import holding
from torch_spopinf.structure.terms import DrivenOperators


class SPOpInfLayer(QuadraticParameters):
    """The model ``da = (B(a, a) + C a + D + known drift) dt + Sigma dW``, with ``B`` held to a constraint.

    Inputs add ``E u``, and if bilinear ``sum u_n N_n a``. A season adds harmonics to ``C``, ``D`` and ``Sigma``.
    Features add ``F phi(a)``.

    Args:
        dim: The number of states, ``r``.
        constraint: ``"energy"``, an `EnergyConstraint`, a `LinearConstraint`, or None for plain operator inference.
        constant: Whether the model has a forcing ``D`` to infer.
        known_drift: A part of the drift that is not inferred: a vector, or a function or module on ``(..., r)``.
        noise: ``"diagonal"``, or ``"full"`` for noise that is correlated across the states.
        support: Masks ``(quadratic, linear, constant)`` of the terms that may differ from zero; None allows all. As
            a dictionary, it may also name the operators of the inputs, the season and the features.
        inputs: The number of inputs, ``m``. Each holds its value from one snapshot to the next.
        bilinear: Whether they also multiply the states.
        period: That of the season, in the unit of ``dt``, with so many `harmonics`.
        features: Further terms ``phi``, fitted with the rest: `Monomials`, or a function from rows ``(n, r)`` to
            ``(n, k)``, whose columns `feature_names` label in the equations.

    Attributes:
        names: The states' names, for equations and plots.
        input_names: Those of the inputs.
        input_range: ``(2, m)``: the lowest and the highest inputs that the fit saw, or that it was bounded for.
        basis: The `POD` whose coefficients the states are, if any.
        dt: The mean step of the record that the layer was fitted to.
        scheme: The scheme of that fit, and `observation_sigma` the observation noise ``(r,)`` that it allowed for.
        initial_state: The last state of that record, at the `initial_time` if the layer has a season.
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
        input_operator: Any = None,
        bilinear_operator: Any = None,
        period: float | None = None,
        seasonal_forcing: Any = None,
        seasonal_linear: Any = None,
        seasonal_noise: Any = None,
        features: Any = None,
        feature_names: Sequence[str] | None = None,
        feature_operator: Any = None,
    ) -> Self:
        """Return the layer with the given operators, on the device of `linear`.

        Args:
            quadratic: ``(r, r, r)``, full or triangular; ``[i, j, k]`` multiplies ``a_j a_k`` in equation ``i``.
            linear: ``(r, r)``.
            constant: ``(r,)``. Default: zero.
            sigma: One amplitude, one a state, or the matrix ``(r, r)`` of full noise. Default: no noise.
            project: Whether operators that break the constraint are projected onto it, and not refused.
            input_operator: This and the rest are in the shapes of the layer's attributes. They say how many inputs
                and harmonics it has, and those left out are zero.
            feature_operator: ``(r, k)``, beside the `features`.
        """
        operators = checked_operators(quadratic, linear, constant)
        dim, device = len(operators.linear), operators.linear.device
        given = (input_operator, bilinear_operator, seasonal_forcing, seasonal_linear, seasonal_noise)
        names = (*DrivenOperators._fields, "seasonal_noise")
        signals, driven = checked_driving(dict(zip(names, given, strict=True)), period, operators.linear)
        season = driven.pop("seasonal_noise")
        noise = checked_noise(sigma, dim)
        kind = "full" if noise.ndim == 2 else "diagonal"
        form: dict[str, Any] = signals.arguments() | {"features": features, "feature_names": feature_names}
        layer = cls(dim, constraint, True, known_drift, kind, device, dtype, **form)
        further = checked_feature_operator(feature_operator, layer._feature_count, operators.linear)
        coefficients = layer._terms.pack(operators, DrivenOperators(**driven) if signals else None, further)
        if not project:
            single = as_tensor(quadratic, "quadratic").dtype == torch.float32
            require_constraint(layer._rows, coefficients, tolerance=1e-6 if single else 1e-10)
        layer._assign(layer._rows.project(coefficients), noise, season)
        return layer

    def fit(
        self,
        x: Any,
        dt: Any = None,
        *,
        t: Any = None,
        u: Any = None,
        t0: Any = 0.0,
        scheme: str = "euler",
        ridge: Any = None,
        tol: float = 1e-8,
        max_iter: int = 100,
        missing: str = "raise",
        bounded: bool = False,
        sparse: bool = False,
        observation_noise: Any = False,
        shrinkage: float = 0.0,
        input_shrinkage: Any = 0.0,
        seasonal_shrinkage: Any = 0.0,
        input_range: Any = None,
        standardize: bool = False,
        solver: str = "auto",
        distributed: bool = False,
    ) -> FitResult[Self]:
        """Set the drift and the noise by constrained maximum likelihood. After an error the layer is as it was.

        Args:
            x: One trajectory ``(time, r)``, an ensemble ``(time, batch, r)``, a list of those, or `Transitions`.
            dt: The time step. Or pass `t`, the time stamps, which may be uneven.
            u: The inputs: ``(time, m)`` or ``(time, batch, m)`` beside `x`; ``(m,)`` for a whole trajectory, or
                ``(1, batch, m)`` for each of an ensemble; a list beside a list. For `Transitions`, ``(pairs, m)``.
            t0: The time of the first row, for the season: a number or a date, or one a trajectory. Stamps replace it.
            scheme: ``"euler"`` is the paper's. ``"midpoint"`` is second order and keeps the variance of data from a
                continuous flow. ``"flow"`` integrates each transition, for coarse records of up to 16 states.
                ``"integral"`` is sixth order, for smooth records without noise, such as the output of a solver.
            ridge: The paper's ``Gamma`` in the data's units: a number, or one a term of an equation. Default: 1e-8
                once features and responses have unit mean square, which does not depend on the units.
            tol: The relative change of the coefficients at which the iteration stops, within `max_iter` rounds.
            missing: ``"skip"`` drops the transitions that touch a NaN or a fill value; ``"raise"`` refuses them.
            bounded: Whether to take the best model that has a `certificate`.
            sparse: Whether to drop the terms that the data do not support.
            observation_noise: True to estimate white measurement noise with the model, or its known standard deviation.
            shrinkage: A unit-free ridge on the quadratic terms and the features, worth about that many transitions.
            input_shrinkage: The same on the terms of the inputs, and `seasonal_shrinkage` on those of the season, where
                harmonic ``k`` gets ``k^2`` times it. A pair sets it apart for the products with the states and the
                forcing.
            input_range: The lowest and the highest inputs over which a bounded fit holds. Default: those of `u`.
            standardize: Whether the conserved energy is that of the standardised states, for states in different
                units. The model stays in the original units.
            solver: ``"direct"``, the matrix-free ``"cg"``, or ``"auto"``.
            distributed: Whether `x` is this process's shard under `torch.distributed`. All processes must call.
        """
        options = Options(
            scheme,
            ridge,
            shrinkage,
            tol,
            max_iter,
            solver,
            bounded,
            sparse,
            observation_noise,
            input_shrinkage,
            seasonal_shrinkage,
            input_range,
        )
        check_flag(standardize, "standardize")
        record = self._record(x, dt, t, u, t0, missing, distributed)
        scale = standardizing_scale(self._declared, record) if standardize else torch.ones_like(self.energy_scale)
        return fit_layer(self, record, options, self._allowed_support(), scale)

    def refit(
        self,
        x: Any,
        dt: Any = None,
        *,
        closure: Callable[..., Tensor] | None = None,
        t: Any = None,
        u: Any = None,
        t0: Any = UNSTATED,
        missing: str = "raise",
        distributed: bool = False,
        **options: Any,
    ) -> FitResult[Self]:
        """Fit again, keeping the terms, the standardisation and, unless one is given, the scheme of the last fit.

        `closure` is a further known drift for this fit alone. The other arguments are those of `fit`, but
        for `standardize`.
        """
        return refit_layer(self, record_for(self, x, dt, t, u, t0, missing, distributed), closure, options)

    @torch.no_grad()
    def frozen(self, u: Any = None, t: Any = None) -> "SPOpInfLayer":
        """Return the layer without signals that this one is at the inputs ``(m,)`` and the time `t`."""
        if not is_plain(self) or callable(self.known_drift):
            raise SPOpInfError(
                "frozen cannot hold a known_drift that is a function, a hook or a forward of your own. Simulate with a "
                "constant u."
            )
        coefficients = self._whole_coefficients(torch.float64)
        signals = signals_at(self.signals, coefficients[:, 0], u, t)
        season = self._in_season(torch.ones_like(coefficients[:, 0]), signals)
        noise = season * self.sigma if self.noise == "diagonal" else season[:, None] * self.noise_factor
        operators, dtype = self._terms.whole.frozen(coefficients, signals), self.raw_linear.dtype
        # A constraint on the linear or constant term does not cover what the signals add to them.
        constraint = self.constraint if isinstance(self.constraint, EnergyConstraint) else None
        features: dict[str, Any] = {"features": self.features, "feature_names": self.feature_names}
        features["feature_operator"] = None if self.features is None else self.feature_operator
        layer = SPOpInfLayer.from_operators(*operators, noise, constraint, project=True, dtype=dtype, **features)
        layer.names, layer.basis, layer.dt = self.names, self.basis, self.dt
        return layer

    def equations(self, digits: int = 4) -> str:
        return self._equations(digits)

    def boundedness(self) -> Boundedness:
        if not self._is_polynomial():
            return super().boundedness()
        if self.certificate() is None:
            lack = (
                "no trapping ball was found for its equations"
                if self.features
                else "its equations have no trapping ball"
            )
            return Boundedness(False, f"Not provably bounded: {lack}.")
        return Boundedness(True, "Provably bounded: its equations have a trapping ball.")

    def named_parts(self) -> dict[str, Any]:
        known = {"known drift": self.known_drift} if callable(self.known_drift) else {}
        return known | ({} if self.feature_names is None else {"features": self.features})

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> LayerKnobs:
        return LayerKnobs(self, metric, mean, interval)

    def export_arrays(self) -> dict[str, Any]:
        renew_weights(self)
        names = ["quadratic", "linear", "constant", "noise_factor"]
        names += ["input_operator", "bilinear_operator", "input_range"] if self.inputs else []
        names += ["seasonal_forcing", "seasonal_linear", "seasonal_noise"] if self.harmonics else []
        names += [] if self.features is None else ["feature_operator"]
        exponents = {"feature_exponents": library.exponents} if isinstance(library := self._library, Products) else {}
        known = {"constant": self.constant + self.known_drift} if isinstance(self.known_drift, Tensor) else {}
        return {name: getattr(self, name) for name in names} | exponents | known

    def _equations(self, digits: int, extras: Sequence[str] = (), noise_name: str = "") -> str:
        """Return the equations with further drifts, and perhaps another noise, that have names but no formula."""
        extras = [*["known"] * callable(self.known_drift), *extras]
        coefficients, digits = self._whole_coefficients(torch.float64), as_count(digits, "digits")
        driving = Driving(self.signals, self.input_names, self.seasonal_noise)
        terms = self._terms.whole
        return format_equations(terms, coefficients, self.noise_factor, self.names, digits, extras, driving, noise_name)

    def _jacobian(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        coefficients = as_finite(self._whole_coefficients(torch.float64), "The layer's coefficients")
        return driven_jacobian(self._terms.whole, coefficients, states, signals)

    def _linear_part(self) -> LinearPart:
        coefficients = self._coefficients(torch.float64)
        bilinear = self._terms.unpack_driven(coefficients).bilinear_operator if self.signals.bilinear else None
        return LinearPart(coefficients[:, self._terms.linear], bilinear)

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return self._in_season(self.sigma.double(), signals)

    def g(self, t: Tensor, y: Tensor, u: Any = None) -> Tensor:
        """The noise matrix ``(batch, r, r)``, as torchsde asks for it."""
        factor = self.noise_factor.to(y.dtype).expand(len(y), -1, -1)
        if not self.harmonics:
            return factor
        return self._in_season(torch.ones_like(y), self._solver_signals(t, y, u))[..., None] * factor

    @shortcut_for_g
    def g_prod(self, t: Tensor, y: Tensor, v: Tensor, u: Any = None) -> Tensor:
        """The noise matrix times increments ``(batch, r)``, which spares torchsde a batched product."""
        if overrides(self, "g"):
            noise = holding(self.g, u)(t, y)
            return noise * v if self.noise_type == "diagonal" else (noise @ v[..., None])[..., 0]
        return holding(self._noise(v.dtype), self._solver_signals(t, y, u))(y, v)

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        exact = product_dtype(dtype, self.raw_linear.device)
        polynomial = driven_drift(self._terms.whole, self._whole_coefficients(exact))
        polynomial = computed_in(exact, dtype, polynomial)
        known = in_own_dtype(self.known_drift, self.signals) if callable(self.known_drift) else None

        def drift(states: Tensor, *signals: Tensor) -> Tensor:
            with full_precision(states.device):
                values = polynomial(states, *signals)
            return values if known is None else values + known(states, *signals)

        return Dynamics(drift, self._noise(dtype), additive=True)

    def _noise(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        if self.noise == "diagonal":
            sigma = self.sigma.to(dtype)
            return lambda states, increments, signals=None: self._in_season(sigma * increments, signals)
        transposed = self.noise_factor.to(dtype).T
        return lambda states, increments, signals=None: self._in_season((increments @ transposed).to(dtype), signals)

    def _in_season(self, noise: Tensor, signals: Tensor | None) -> Tensor:
        """Return kicks or amplitudes ``(..., r)`` times the season's factor on them."""
        if signals is None or not self.harmonics:
            return noise
        return noise * (signals[..., self.inputs :] @ self.raw_seasonal_noise.to(signals.dtype).T).exp().to(noise.dtype)

    def _polynomial(self) -> SDEForm | None:
        if callable(self.known_drift) or self.feature_names is not None:
            return None
        noise = widened(self.sigma if self.noise == "diagonal" else self.noise_factor)
        coefficients = self._completed(self._kernel_coefficients())
        if not self.signals and self.features is None:
            return SDEForm(coefficients, noise)
        terms, season = self._terms.whole, widened(self.raw_seasonal_noise) if self.harmonics else None
        form = SDEForm(terms.with_signals_as_states(coefficients), noise, season)
        if not isinstance(terms.library, Products):
            return form
        further = pad(coefficients[:, terms.further], (0, 0, 0, self.signals.count))
        return form._replace(coefficients=torch.cat([form.coefficients, further], dim=1), factors=terms.library.factors)
