"""The stochastic quadratic model as an `nn.Module`."""

import math
from collections.abc import Callable, Mapping, Sequence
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
    ConstraintLike,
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
from torch_spopinf.typing import ArrayLike, StateFunction, Times, TimeStep, Trajectories

DEFERRED_STATES = 190  # from here the rows take seconds to build, and a fit, at 16 GB or more, may well be refused


@portable
class SPOpInfLayer(ProjectedLayer):
    """A stochastic model with a quadratic drift, whose quadratic term preserves energy.

    The model is the Itô equation::

        da = (B(a, a) + C a + D + known drift) dt + Σ dW,    with a · B(a, a) = 0.

    `fit` finds ``B``, ``C``, ``D`` and ``Σ`` together, in closed form. The layer is also an ``nn.Module`` and a
    torchsde SDE. Its parameters are projected onto the constraint whenever they are read, so the constraint holds after
    any step of an optimizer.

    Inputs ``u`` add the term ``E u``, and if they are bilinear also ``sum u_n N_n a``. A season adds harmonics to
    ``C``, ``D`` and ``Σ``. Features add ``F φ(a)``.

    Args:
        dim: The number of states, ``r``.
        constraint: ``"energy"``, an `EnergyConstraint`, a `LinearConstraint`, or None for plain operator inference.
        constant: Whether the model has a constant forcing ``D`` to infer.
        known_drift: A part of the drift that is known, and so not inferred. It is a vector ``(r,)``, or a function or a
            module from states ``(..., r)`` to the same shape.
        noise: ``"diagonal"``, or ``"full"`` for noise that is correlated between the states.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the parameters: ``torch.float64`` or ``torch.float32``.
        support: Masks ``(quadratic, linear, constant)`` of the terms that may differ from zero. None in one of these
            places allows all its terms. A dictionary may also name the operators of the inputs, the season and the
            features. Default: all terms.
        inputs: The number of inputs, ``m``. Each holds its value from one snapshot to the next.
        bilinear: Whether the inputs also multiply the states.
        period: The period of the season, in the unit of ``dt``. Default: no season.
        harmonics: The number of harmonics of the season, ``h``.
        features: Further terms ``φ``, which are fitted with the rest and are free of the constraint. Give `Monomials`,
            or a function from rows ``(n, r)`` to ``(n, k)``.
        feature_names: The names of the columns of a function that is given as `features`, for the equations.

    Raises:
        ConstraintError: If the constraint does not suit `dim`.
        SPOpInfError: If another argument is not valid.

    Attributes:
        scheme: The scheme of the last fit.
        observation_sigma: The measurement noise ``(r,)`` that the last fit allowed for, or None.
        input_range: The lowest and the highest inputs of the last fit, ``(2, m)``.
        chosen_by: ``"search"`` or ``"training"`` if `autofit` or training chose the weights. A fit resets it to None.
        sde_type: ``"ito"``, or ``"stratonovich"`` for the methods of torchsde that need it. The process is the same.

    Example:
        >>> import torch_spopinf as sp
        >>> x = sp.systems.lorenz84().sample(seed=0)  # 16,001 snapshots, 0.005 apart
        >>> layer = sp.SPOpInfLayer(3)
        >>> result = layer.fit(x, dt=0.005)
        >>> layer.sigma.detach().round(decimals=2).tolist()  # the true noise is 0.1
        [0.1, 0.1, 0.1]
        >>> layer.constraint_residual() < 1e-14
        True
    """

    noise_type = "additive"
    feature_names: list[str] | None = None  # those of a user's function
    input_range: Tensor  # (2, m), in a layer with inputs
    raw_seasonal_noise: Tensor  # (r, 2h), in one with a season

    def __init__(
        self,
        dim: int,
        constraint: ConstraintLike = "energy",
        constant: bool = True,
        known_drift: ArrayLike | StateFunction | None = None,
        noise: str = "diagonal",
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        *,
        support: Sequence[ArrayLike | None] | Mapping[str, ArrayLike | None] | None = None,
        inputs: int = 0,
        bilinear: bool = False,
        period: float | None = None,
        harmonics: int = 2,
        features: StateFunction | None = None,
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
        quadratic: ArrayLike,
        linear: ArrayLike,
        constant: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        constraint: ConstraintLike = "energy",
        *,
        known_drift: ArrayLike | StateFunction | None = None,
        project: bool = False,
        dtype: torch.dtype = torch.float64,
        input_operator: ArrayLike | None = None,
        bilinear_operator: ArrayLike | None = None,
        period: float | None = None,
        seasonal_forcing: ArrayLike | None = None,
        seasonal_linear: ArrayLike | None = None,
        seasonal_noise: ArrayLike | None = None,
        features: StateFunction | None = None,
        feature_names: Sequence[str] | None = None,
        feature_operator: ArrayLike | None = None,
    ) -> Self:
        """Build a layer from known operators, such as those of a Galerkin projection.

        The operators of the inputs and of the season say how many inputs and harmonics the layer has. Any that you
        leave out are zero.

        Args:
            quadratic: ``(r, r, r)``. Entry ``[i, j, k]`` multiplies ``a_j a_k`` in equation ``i``. It need not be
                symmetric or triangular.
            linear: ``(r, r)``.
            constant: ``(r,)``. Default: zero.
            sigma: The noise: one amplitude, one for each state, or the matrix ``Σ`` of shape ``(r, r)``. Default: no
                noise.
            constraint: ``"energy"``, an `EnergyConstraint`, a `LinearConstraint`, or None for plain operator inference.
            known_drift: A part of the drift that is known, and so not inferred. It is a vector ``(r,)``, or a function
                or a module from states ``(..., r)`` to the same shape.
            project: Whether to project operators that break the constraint onto it. Otherwise they are refused.
            dtype: The precision of the parameters: ``torch.float64`` or ``torch.float32``.
            input_operator: ``E``, of shape ``(r, m)``.
            bilinear_operator: ``N``, of shape ``(m, r, r)``.
            period: The period of the season.
            seasonal_forcing: What each wave of the season adds to the constant, ``(r, 2h)``.
            seasonal_linear: What each wave adds to the linear term, ``(2h, r, r)``.
            seasonal_noise: What each wave adds to the logarithm of the noise, ``(r, 2h)``.
            features: Further terms: `Monomials`, or a function from rows ``(n, r)`` to ``(n, k)``.
            feature_names: The names of the columns of a function that is given as `features`, for the equations.
            feature_operator: The coefficients of the features, ``(r, k)``.

        Returns:
            The layer, on the device of `linear`.

        Raises:
            ConstraintError: If the operators break the constraint by over 1e-10, or by over 1e-6 if `quadratic` is
                given in float32.
            SPOpInfError: If their shapes do not agree.

        Example:
            >>> import torch_spopinf as sp
            >>> layer = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-2.0]], [1.0], sigma=0.5)
            >>> layer([3.0]).item()
            -5.0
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
        """The coefficients of the features, ``(r, k)``. Entry ``[i, n]`` multiplies feature ``n`` in equation ``i``."""
        return self._coefficients()[:, self._terms.further]

    @property
    def bilinear(self) -> bool:
        """Whether the inputs also multiply the states."""
        return self.signals.bilinear

    @property
    def harmonics(self) -> int:
        """The number of harmonics of the season, ``h``. Their waves come in the order cos θ, sin θ, cos 2θ, ..."""
        return self.signals.harmonics

    @property
    def input_operator(self) -> Tensor:
        """The operator ``E`` of the inputs, ``(r, m)``. Entry ``[i, n]`` multiplies ``u_n`` in equation ``i``."""
        return self._driven_operators().input_operator

    @property
    def bilinear_operator(self) -> Tensor:
        """The operator ``N``, ``(m, r, r)``. Entry ``[n, i, j]`` multiplies ``u_n a_j`` in equation ``i``."""
        return self._driven_operators().bilinear_operator

    @property
    def seasonal_forcing(self) -> Tensor:
        """What each wave of the season adds to the constant, ``(r, 2h)``."""
        return self._driven_operators().seasonal_forcing

    @property
    def seasonal_linear(self) -> Tensor:
        """What each wave of the season adds to the linear term, ``(2h, r, r)``."""
        return self._driven_operators().seasonal_linear

    @property
    def seasonal_noise(self) -> Tensor:
        """The season of the noise, ``(r, 2h)``. Each amplitude is multiplied by ``exp(seasonal_noise @ waves)``."""
        return self.raw_seasonal_noise if self.harmonics else self.raw_noise.new_zeros(self.dim, 0)

    @property
    def sigma(self) -> Tensor:
        """The noise amplitude of each state, ``(r,)``."""
        return self.raw_noise.abs() if self.noise == "diagonal" else self.raw_noise.tril().norm(dim=1)

    @property
    def noise_factor(self) -> Tensor:
        """The lower-triangular matrix ``Σ`` that multiplies the Wiener increments, ``(r, r)``."""
        return self.sigma.diag() if self.noise == "diagonal" else self.raw_noise.tril()

    @property
    def noise_covariance(self) -> Tensor:
        """The covariance of the noise per unit of time, ``(r, r)``."""
        return self.noise_factor @ self.noise_factor.T

    def fit(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        t: Times | None = None,
        u: ArrayLike | None = None,
        t0: Times = 0.0,
        scheme: str = "euler",
        ridge: ArrayLike | None = None,
        tol: float = 1e-8,
        max_iter: int = 100,
        missing: str = "raise",
        bounded: bool = False,
        sparse: bool = False,
        observation_noise: bool | ArrayLike = False,
        shrinkage: float = 0.0,
        input_shrinkage: float | tuple[float, float] = 0.0,
        seasonal_shrinkage: float | tuple[float, float] = 0.0,
        input_range: ArrayLike | None = None,
        standardize: bool = False,
        solver: str = "auto",
        distributed: bool = False,
    ) -> FitResult[Self]:
        """Estimate the drift and the noise by constrained maximum likelihood.

        The fit is in closed form, so no gradient passes through it. After an error, the layer is as it was. `autofit`
        chooses the options below for you.

        Args:
            x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of
                those is accepted too, and so are `Transitions`.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
                trajectories, give a list.
            u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has
                the shape ``(m,)``. For a list of trajectories, give a list.
            t0: The time of the first row, which sets the phase of a season. It is a number or a date, or one for each
                trajectory. Leave it out if you give time stamps.
            scheme: How the steps of the data are related to the drift. ``"euler"`` is the paper's scheme.
                ``"midpoint"`` is of second order, and keeps the variance of data from a continuous flow. ``"flow"``
                integrates each step, and suits coarse data of up to 16 states. ``"integral"`` is of sixth order, and
                suits smooth data without noise, such as the output of a solver.
            ridge: The paper's penalty ``Γ``, in the units of the data. It is one number, or one for each term of an
                equation. Default: a penalty that is too small to change a well-posed fit.
            tol: The iteration stops when the coefficients change by less than this share of their size.
            max_iter: The largest number of iterations.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            bounded: Whether to take the best model that is provably bounded. See `certificate`.
            sparse: Whether to drop the terms that the data do not support.
            observation_noise: True estimates a white measurement noise together with the model. You may give its known
                standard deviation instead: one number, or one for each state.
            shrinkage: A penalty on the quadratic terms and the features, which has no unit. It weighs about as much as
                this number of steps of data. Use it for a short record of many states.
            input_shrinkage: The same penalty on the terms of the inputs. A pair sets it separately for their products
                with the states and for their forcing.
            seasonal_shrinkage: The same penalty, or pair, on the terms of the season. Harmonic ``k`` gets ``k²`` times
                it.
            input_range: For a bounded fit, the lowest and the highest inputs for which the bound must hold. Default:
                those of `u`.
            standardize: Whether to conserve the energy of the standardised states. Use it for states in different
                units. The model stays in the original units.
            solver: ``"direct"``, ``"cg"`` for conjugate gradients, or ``"auto"``. All reach the same coefficients.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.

        Returns:
            A `FitResult`, with the diagnostics and the standard errors of the fit.

        Raises:
            DataError: If the data have the wrong shape, have a missing value, or hold no transition.
            SPOpInfError: If an option is not valid, or does not combine with another. The message gives the remedy.
            ConstraintError: If `bounded` or `standardize` does not suit the layer's constraint.

        Example:
            >>> import torch_spopinf as sp
            >>> x = sp.systems.lorenz84().sample(seed=0)  # 16,001 snapshots, 0.005 apart
            >>> layer = sp.SPOpInfLayer(3)
            >>> result = layer.fit(x, dt=0.005, sparse=True)
            >>> result.converged, result.transitions
            (True, 16000)
            >>> round(layer.quadratic[1, 0, 2].item())  # the term -4 x z in the equation of y
            -4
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
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        closure: Callable[..., Tensor] | None = None,
        t: Times | None = None,
        u: ArrayLike | None = None,
        t0: Times = UNSTATED,
        missing: str = "raise",
        distributed: bool = False,
        **options: Any,
    ) -> FitResult[Self]:
        """Fit again, with the same terms and the same standardisation as the last fit.

        Args:
            x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of
                those is accepted too, and so are `Transitions`.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            closure: A function of the states that counts as a further known drift, for this fit alone.
            t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
                trajectories, give a list.
            u: The inputs, with one row for each row of `x`: ``(time, m)`` or ``(time, batch, m)``. A constant input has
                the shape ``(m,)``. For a list of trajectories, give a list.
            t0: The time of the first row, which sets the phase of a season. Default: the data's own times. If they have
                none but end in the last state of the fit, they end at its time. Otherwise the time is 0, with a
                warning.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.
            **options: Other keywords of `fit`, except for ``standardize``. The scheme defaults to that of the last fit.

        Returns:
            A `FitResult`.

        Raises:
            DataError: If the data have the wrong shape, have a missing value, or hold no transition.
            SPOpInfError: If an option is not valid, or does not combine with another. The message gives the remedy.
        """
        return refit_layer(self, record_for(self, x, dt, t, u, t0, missing, distributed), closure, options)

    @torch.no_grad()
    def frozen(self, u: ArrayLike | None = None, t: Times | None = None) -> "SPOpInfLayer":
        """Return the plain layer that this one is at fixed inputs and a fixed time.

        Args:
            u: The inputs, ``(m,)``.
            t: The time, if the layer has a season.

        Returns:
            A new layer with no inputs and no season.

        Raises:
            SPOpInfError: If the layer has a known drift that is a function, a hook, or a ``forward`` of your own.
        """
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

    def certificate(self, input_range: ArrayLike | None = None) -> Certificate | None:
        """Look for a trapping ball: a ball that every path without noise enters and never leaves.

        A layer with such a ball has a bounded second moment. The ball is measured in the energy of the constraint, and
        holds in every season.

        Args:
            input_range: The lowest and the highest inputs, ``(2, m)``. The ball holds however the inputs move between
                them. Default: the range of the fit.

        Returns:
            The ball's ``center`` and ``radius``, and the ``rate`` at which paths approach it. None if there is no such
            ball, although the model may still be bounded. It is also None if the layer runs code of your own, or has
            features other than cubic terms that never add energy.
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

    def g(self, t: Tensor, y: Tensor, u: ArrayLike | None = None) -> Tensor:
        """Return the noise matrix, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            u: The inputs, which `with_inputs` supplies.

        Returns:
            The matrix that multiplies the Wiener increments, ``(batch, r, r)``.
        """
        factor = self.noise_factor.to(y.dtype).expand(len(y), -1, -1)
        if not self.harmonics:
            return factor
        return self._in_season(torch.ones_like(y), self._solver_signals(t, y, u))[..., None] * factor

    @shortcut_for_g
    def g_prod(self, t: Tensor, y: Tensor, v: Tensor, u: ArrayLike | None = None) -> Tensor:
        """Return the noise matrix times increments, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            v: The Wiener increments, ``(batch, r)``.
            u: The inputs, which `with_inputs` supplies.

        Returns:
            The change that the noise makes, ``(batch, r)``.
        """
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
