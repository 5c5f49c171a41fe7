"""The stochastic quadratic model as an `nn.Module`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_spopinf._devices import computed_in, full_precision, product_dtype, widened
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_finite, as_tensor, check_choice, check_flag
from torch_spopinf.data.drives import checked_range, require_inputs
from torch_spopinf.errors import SPOpInfError, warn, wording
from torch_spopinf.estimation.fit import Estimate
from torch_spopinf.estimation.options import Options
from torch_spopinf.integration.forms import SDEForm
from torch_spopinf.integration.sde import Dynamics
from torch_spopinf.nn.calls.arguments import (
    checked_driving,
    checked_feature_operator,
    checked_noise,
    checked_operators,
    checked_support,
    checked_vector,
    noise_factor,
    operator_shapes,
    require_constraint,
)
from torch_spopinf.nn.calls.builtin import is_plain, overrides, renew_weights
from torch_spopinf.nn.calls.calling import in_own_dtype
from torch_spopinf.nn.calls.driving import checked_signals, signals_at
from torch_spopinf.nn.calls.features import checked_names, library_of
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models.fitting import blurs_step, fit_layer, refit_layer, standardizing_scale
from torch_spopinf.nn.models.for_torchsde import shortcut_for_g
from torch_spopinf.nn.models.knobs import LayerKnobs
from torch_spopinf.nn.models.model import Boundedness
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.records import record_for
from torch_spopinf.nn.models.result import FitResult
from torch_spopinf.structure.certificate import Certificate, certificate_over
from torch_spopinf.structure.constraints import (
    EnergyConstraint,
    as_constraint,
    constraint_rows,
    energy_weight,
)
from torch_spopinf.structure.drift import driven_drift, driven_jacobian
from torch_spopinf.structure.equations import Driving, format_equations
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.library import Monomials, Products
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.rows import Rows
from torch_spopinf.structure.signals import holding
from torch_spopinf.structure.terms import DrivenOperators, Terms

DEFERRED_STATES = 190  # from here the rows take seconds to build, and a fit, at 16 GB or more, may well be refused


@portable
class SPOpInfLayer(ProjectedLayer):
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
    feature_names: list[str] | None = None  # those of a user's function
    input_range: Tensor  # (2, m), in a layer with inputs
    raw_seasonal_noise: Tensor  # (r, 2h), in one with a season

    def __init__(
        self,
        dim: int,
        constraint: Any = "energy",
        constant: bool = True,
        known_drift: Any = None,
        noise: str = "diagonal",
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        *,
        support: Any = None,
        inputs: int = 0,
        bilinear: bool = False,
        period: float | None = None,
        harmonics: int = 2,
        features: Any = None,
        feature_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        dim = as_count(dim, "dim")
        check_choice(noise, "noise", ("diagonal", "full"))
        if not isinstance(constant, bool):
            raise SPOpInfError("constant says whether to infer a forcing: True or False. Give one as known_drift.")
        if dtype not in (torch.float32, torch.float64):
            raise SPOpInfError(f"dtype is {dtype}. Choose torch.float64 or torch.float32.")
        remedy = f"Reduce the states with {wording('POD', '--rank')}, or transpose the data."
        require_memory(64 * dim**3, f"A layer of {dim} states", remedy)
        self.dim = dim
        self.noise = noise
        self.signals = checked_signals(inputs, bilinear, period, harmonics)
        require_memory(64 * dim**2 * self.signals.count, "This layer", "Keep fewer inputs or harmonics.")
        self._declared = as_constraint(constraint, dim)

        # The raw parameters are free. They are projected onto the constraint whenever they are read.
        self.raw_quadratic = nn.Parameter(torch.zeros(dim, Terms(dim).products, device=device, dtype=dtype))
        like = self.raw_quadratic
        self.feature_names = checked_names(features, feature_names, dim, like.device)
        self.features = features
        self._allowed = None if support is None else checked_support(support, dim, self.signals, self._feature_count)
        self.raw_linear = nn.Parameter(like.new_zeros(dim, dim))
        self.register_parameter("raw_constant", nn.Parameter(like.new_zeros(dim)) if constant else None)
        self.raw_noise = nn.Parameter(self._independent_noise(like.new_ones(dim)))
        self._add_further_parameters()

        if known_drift is None or callable(known_drift):
            self.known_drift = known_drift
        else:  # a vector is a buffer, so that it follows the layer to another device
            self.register_buffer("known_drift", checked_vector(known_drift, "known_drift", dim).to(like))
        self.register_buffer("kept", self._allowed_support())
        self.register_buffer("energy_scale", like.new_ones(dim))
        self.register_buffer("fitted", like.new_zeros((), dtype=torch.bool))
        if dim < DEFERRED_STATES:
            self._build_rows()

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
        dim = len(operators.linear)
        device = operators.linear.device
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

    @property
    def feature_operator(self) -> Tensor:
        """``(r, k)``: entry ``[i, n]`` multiplies feature ``n`` in equation ``i``."""
        return self._coefficients()[:, self._terms.further]

    @property
    def bilinear(self) -> bool:
        """Whether the inputs also multiply the states."""
        return self.signals.bilinear

    @property
    def harmonics(self) -> int:
        """Those of the season, ``h``. Their waves come in the order cos 1, sin 1, cos 2, ..."""
        return self.signals.harmonics

    @property
    def input_operator(self) -> Tensor:
        """``(r, m)``: entry ``[i, n]`` multiplies ``u_n`` in equation ``i``."""
        return self._driven_operators().input_operator

    @property
    def bilinear_operator(self) -> Tensor:
        """``(m, r, r)``: entry ``[n, i, j]`` multiplies ``u_n a_j`` in equation ``i``; zero unless `bilinear`."""
        return self._driven_operators().bilinear_operator

    @property
    def seasonal_forcing(self) -> Tensor:
        """``(r, 2h)``: what each wave adds to the constant."""
        return self._driven_operators().seasonal_forcing

    @property
    def seasonal_linear(self) -> Tensor:
        """``(2h, r, r)``: what each wave adds to the linear term."""
        return self._driven_operators().seasonal_linear

    @property
    def seasonal_noise(self) -> Tensor:
        """``(r, 2h)``: the noise of each state is multiplied by ``exp(seasonal_noise @ waves)``."""
        return self.raw_seasonal_noise if self.harmonics else self.raw_noise.new_zeros(self.dim, 0)

    @property
    def sigma(self) -> Tensor:
        """``(r,)``: the noise amplitude of each state."""
        return self.raw_noise.abs() if self.noise == "diagonal" else self.raw_noise.tril().norm(dim=1)

    @property
    def noise_factor(self) -> Tensor:
        """``(r, r)``: the lower-triangular matrix that multiplies the Wiener increments."""
        return self.sigma.diag() if self.noise == "diagonal" else self.raw_noise.tril()

    @property
    def noise_covariance(self) -> Tensor:
        """``(r, r)``: the noise's covariance per unit time."""
        return self.noise_factor @ self.noise_factor.T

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
            scheme=scheme,
            ridge=ridge,
            shrinkage=shrinkage,
            tol=tol,
            max_iter=max_iter,
            solver=solver,
            bounded=bounded,
            sparse=sparse,
            observation_noise=observation_noise,
            input_shrinkage=input_shrinkage,
            seasonal_shrinkage=seasonal_shrinkage,
            input_range=input_range,
        )
        check_flag(standardize, "standardize")
        record = self._record(x, dt, t, u, t0, missing, distributed)
        if standardize:
            energy_scale = standardizing_scale(self._declared, record)
        else:
            energy_scale = torch.ones_like(self.energy_scale)
        # A new fit may use every term again, also those that an earlier sparse fit dropped.
        return fit_layer(self, record, options, self._allowed_support(), energy_scale)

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
        operators = self._terms.whole.frozen(coefficients, signals)
        dtype = self.raw_linear.dtype
        # A constraint on the linear or constant term does not cover what the signals add to them.
        constraint = self.constraint if isinstance(self.constraint, EnergyConstraint) else None
        features: dict[str, Any] = {"features": self.features, "feature_names": self.feature_names}
        features["feature_operator"] = None if self.features is None else self.feature_operator
        layer = SPOpInfLayer.from_operators(*operators, noise, constraint, project=True, dtype=dtype, **features)
        layer.names = self.names
        layer.basis = self.basis
        layer.dt = self.dt
        return layer

    def equations(self, digits: int = 4) -> str:
        return self._equations(digits)

    def certificate(self, input_range: Any = None) -> Certificate | None:
        """Return a ball, in the constraint's energy, that every noise-free path enters and never leaves.

        None means that there is no such ball, or that code of your own puts it beyond proof: a function, a hook or a
        `forward`. Of `Monomials`, only cubic ones that never add energy have a ball. The model may still be bounded.
        The ball holds in every season, and however the inputs move between the lowest and the highest in
        `input_range`, by default the layer's own.
        """
        if not self._is_polynomial():
            return None
        coefficients = self._whole_coefficients(torch.float64).detach()
        limits = coefficients.new_zeros(2, 0)
        if input_range is not None:
            require_inputs(True, self.inputs)
            limits = checked_range(input_range, self.inputs, coefficients.device)
        elif self.inputs:
            limits = widened(self.input_range)
        if not limits.isfinite().all():
            remedy = wording(" Pass input_range=(low, high).", "")
            warn(f"No fit has given the inputs a range for a certificate to hold over.{remedy}")
            return None
        weight = energy_weight(self.constraint, self.dim, coefficients.device)
        return certificate_over(self._terms.whole, coefficients, weight, limits)

    def boundedness(self) -> Boundedness:
        if not self._is_polynomial():
            return super().boundedness()
        if self.certificate() is not None:
            return Boundedness(True, "Provably bounded: its equations have a trapping ball.")
        if self.features:  # the search for a ball may then miss one
            return Boundedness(False, "Not provably bounded: no trapping ball was found for its equations.")
        return Boundedness(False, "Not provably bounded: its equations have no trapping ball.")

    def named_parts(self) -> dict[str, Any]:
        parts = {}
        if callable(self.known_drift):
            parts["known drift"] = self.known_drift
        if self.feature_names is not None:  # only a user's function has names; `Monomials` are built in
            parts["features"] = self.features
        return parts

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> LayerKnobs:
        return LayerKnobs(self, metric, mean, interval)

    def export_arrays(self) -> dict[str, Any]:
        renew_weights(self)
        names = ["quadratic", "linear", "constant", "noise_factor"]
        if self.inputs:
            names += ["input_operator", "bilinear_operator", "input_range"]
        if self.harmonics:
            names += ["seasonal_forcing", "seasonal_linear", "seasonal_noise"]
        if self.features is not None:
            names += ["feature_operator"]
        arrays = {name: getattr(self, name) for name in names}
        library = self._library
        if isinstance(library, Products):
            arrays["feature_exponents"] = library.exponents
        if isinstance(self.known_drift, Tensor):
            arrays["constant"] = self.constant + self.known_drift
        return arrays

    def extra_repr(self) -> str:
        constant = self.raw_constant is not None
        signals = "".join(f", {name}={value}" for name, value in self.signals.arguments().items())
        features = f", features={self.features}" if isinstance(self.features, Monomials) else ""
        form = f"dim={self.dim}, constraint={self._declared!r}, constant={constant}, noise={self.noise!r}"
        return form + signals + features

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "features" not in state["_modules"]:  # a pickle of an earlier release may have no such attribute
            state = {"features": None} | state
        super().__setstate__(state)

    def _is_polynomial(self) -> bool:
        """Whether the coefficients are the whole drift."""
        return is_plain(self) and not callable(self.known_drift) and self.feature_names is None

    def _equations(self, digits: int, extras: Sequence[str] = (), noise_name: str = "") -> str:
        """Return the equations with further drifts, and perhaps another noise, that have names but no formula."""
        extras = [*["known"] * callable(self.known_drift), *extras]
        coefficients = self._whole_coefficients(torch.float64)
        digits = as_count(digits, "digits")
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
        # Under TF32, float32 products would leak energy, so they are then taken in float64.
        exact_dtype = product_dtype(dtype, self.raw_linear.device)
        polynomial = driven_drift(self._terms.whole, self._whole_coefficients(exact_dtype))
        polynomial = computed_in(exact_dtype, dtype, polynomial)
        known = in_own_dtype(self.known_drift, self.signals) if callable(self.known_drift) else None

        def drift(states: Tensor, *signals: Tensor) -> Tensor:
            with full_precision(states.device):
                rates = polynomial(states, *signals)
            if known is not None:
                rates = rates + known(states, *signals)
            return rates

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
        waves = signals[..., self.inputs :]
        log_factor = waves @ self.raw_seasonal_noise.to(signals.dtype).T
        return noise * log_factor.exp().to(noise.dtype)

    def _polynomial(self) -> SDEForm | None:
        if callable(self.known_drift) or self.feature_names is not None:  # a kernel cannot call a user's code
            return None
        noise = widened(self.sigma if self.noise == "diagonal" else self.noise_factor)
        coefficients = self._completed(self._kernel_coefficients())
        if not self.signals and self.features is None:
            return SDEForm(coefficients, noise)

        # The kernel knows only quadratic drifts, so the signals become further states that do not change.
        terms = self._terms.whole
        seasonal_noise = widened(self.raw_seasonal_noise) if self.harmonics else None
        form = SDEForm(terms.with_signals_as_states(coefficients), noise, seasonal_noise)
        if not isinstance(terms.library, Products):
            return form
        on_monomials = pad(coefficients[:, terms.further], (0, 0, 0, self.signals.count))
        all_coefficients = torch.cat([form.coefficients, on_monomials], dim=1)
        return form._replace(coefficients=all_coefficients, factors=terms.library.factors)

    @property
    def _terms(self) -> Terms:
        return Terms(self.dim, self.raw_constant is not None, self.signals, self._library)

    @property
    def _library(self) -> Kind | None:
        return library_of(self.features, self.feature_names, self.dim)

    @property
    def _feature_count(self) -> int:
        return 0 if (library := self._library) is None else library.size

    def _add_further_parameters(self) -> None:
        """A layer without signals or features gets none of these, so its `state_dict` has no trace of them."""
        like = self.raw_linear
        for name, columns in self._terms.blocks.items():
            if not hasattr(self, f"raw_{name}"):
                self.register_parameter(
                    f"raw_{name}", nn.Parameter(like.new_zeros(self.dim, columns.stop - columns.start))
                )
        if self.harmonics:
            self.raw_seasonal_noise = nn.Parameter(like.new_zeros(self.dim, self.signals.waves))
        if self.inputs:
            self.register_buffer("input_range", like.new_tensor([[-math.inf], [math.inf]]).repeat(1, self.inputs))

    def _driven_operators(self) -> DrivenOperators:
        return self._terms.unpack_driven(self._coefficients())

    def _whole_coefficients(self, dtype: torch.dtype) -> Tensor:
        """Return the coefficients with the constant's column, and with a known vector added to it."""
        return self._completed(self._coefficients(dtype))

    def _completed(self, coefficients: Tensor) -> Tensor:
        if self.raw_constant is None:
            coefficients = self._terms.whole.join(
                **self._terms.split(coefficients) | {"constant": coefficients.new_zeros(self.dim, 1)}
            )
        if not isinstance(self.known_drift, Tensor):
            return coefficients
        known = self.known_drift.to(coefficients.device).to(coefficients.dtype)
        return coefficients + self._terms.whole.join(constant=known[:, None])

    @torch.no_grad()
    def _assign(self, coefficients: Tensor, noise: Tensor | None = None, seasonal_noise: Tensor | None = None) -> None:
        super()._assign(coefficients, noise)
        if seasonal_noise is not None and self.harmonics:
            self.raw_seasonal_noise.copy_(seasonal_noise)

    def _adopt(self, estimate: Estimate, coefficients: Tensor, stretch: Tensor | None = None) -> None:
        if self.noise == "full":
            factor = noise_factor(estimate.covariance)
        else:
            factor = estimate.covariance.sqrt()
        if stretch is not None:
            factor = factor @ stretch
        raw_noise = factor if self.noise == "full" else factor.diagonal()
        self._assign(coefficients, raw_noise, estimate.seasonal_noise)

    def _rows_on(self, support: Tensor) -> Rows:
        return constraint_rows(self.constraint, support, terms=self._terms)

    def _set_constant(self, inferred: bool) -> None:
        """Give a layer that infers no constant one that is zero, or take that away again."""
        if inferred == (self.raw_constant is not None):
            return
        kept = self._terms.split(self.kept)
        like = self.raw_linear
        self.raw_constant = nn.Parameter(like.new_zeros(self.dim), like.requires_grad) if inferred else None
        self.kept = self._terms.join(**kept | {"constant": self.kept.new_ones(self.dim, int(inferred))})
        self._build_rows()

    def _allowed_support(self) -> Tensor:
        terms = self._terms
        device = self.raw_linear.device
        if self._allowed is None:
            return torch.ones(self.dim, terms.width, dtype=torch.bool, device=device)
        shapes = operator_shapes(self.dim, self.signals, self._feature_count).values()
        quadratic, linear, constant, *others = (
            mask.to(device).expand(shape) for mask, shape in zip(self._allowed, shapes, strict=True)
        )
        autonomous = Operators(quadratic | quadratic.mT, linear, constant)
        further = others.pop() if terms.library else None
        return terms.pack(autonomous, DrivenOperators(*others) if others else None, further)

    @torch.no_grad()
    def _warn_if_blurred(self) -> None:
        if self.initial_state is None or self.dt is None:
            return
        coefficients = self._whole_coefficients(torch.float64)
        dtype = self.energy_scale.dtype
        state = self.initial_state.to(coefficients)
        terms = coefficients * self._terms.whole.features(state, self._probes(state, None)[0])
        if blurs_step(terms, state, widened(self.sigma), self.dt, dtype):
            warn(
                f"Far from the origin, {dtype} loses the drift's digits, and forecasts suffer. Converting back does "
                "not restore them. Keep the model in float64, or fit it to states less their mean."
            )

    def _arguments(self) -> dict[str, Any]:
        arguments = {
            "dim": self.dim,
            "constraint": self._declared,
            "constant": self.raw_constant is not None,
            "known_drift": self.known_drift,
            "noise": self.noise,
            "support": self._allowed,
            **self.signals.arguments(),
        }
        if self.features is not None:  # left out otherwise, so that earlier releases can open the file
            arguments |= {"features": self.features, "feature_names": self.feature_names}
        return arguments
