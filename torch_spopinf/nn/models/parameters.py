"""The parameters of a stochastic quadratic model, and their projection onto the constraint."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf._devices import widened
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, check_choice
from torch_spopinf.data.drives import checked_range, require_inputs
from torch_spopinf.errors import SPOpInfError, warn, wording
from torch_spopinf.estimation.fit import Estimate
from torch_spopinf.nn.calls.arguments import checked_support, checked_vector, noise_factor, operator_shapes
from torch_spopinf.nn.calls.builtin import is_plain
from torch_spopinf.nn.calls.driving import checked_signals
from torch_spopinf.nn.calls.features import checked_names, library_of
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.rounding import blurs_step
from torch_spopinf.structure.certificate import Certificate, certificate_over
from torch_spopinf.structure.constraints import (
    as_constraint,
    constraint_rows,
    energy_weight,
)
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.library import Monomials
from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.rows import Rows
from torch_spopinf.structure.terms import DrivenOperators, Terms

DEFERRED_STATES = 190  # from here the rows take seconds to build, and a fit, at 16 GB or more, may well be refused


class QuadraticParameters(ProjectedLayer):
    """Those of a dense layer, in which every state has an equation of its own."""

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
        self.dim = dim = as_count(dim, "dim")
        check_choice(noise, "noise", ("diagonal", "full"))
        if not isinstance(constant, bool):
            raise SPOpInfError("constant says whether to infer a forcing: True or False. Give one as known_drift.")
        if dtype not in (torch.float32, torch.float64):
            raise SPOpInfError(f"dtype is {dtype}. Choose torch.float64 or torch.float32.")
        require_memory(
            64 * dim**3,
            f"A layer of {dim} states",
            f"Reduce the states with {wording('POD', '--rank')}, or transpose the data.",
        )
        self.noise, self.signals = noise, checked_signals(inputs, bilinear, period, harmonics)
        require_memory(64 * dim**2 * self.signals.count, "This layer", "Keep fewer inputs or harmonics.")
        self._declared = as_constraint(constraint, dim)

        self.raw_quadratic = nn.Parameter(torch.zeros(dim, Terms(dim).products, device=device, dtype=dtype))
        like = self.raw_quadratic
        self.feature_names, self.features = checked_names(features, feature_names, dim, like.device), features
        self._allowed = None if support is None else checked_support(support, dim, self.signals, self._feature_count)
        self.raw_linear = nn.Parameter(like.new_zeros(dim, dim))
        self.register_parameter("raw_constant", nn.Parameter(like.new_zeros(dim)) if constant else None)
        self.raw_noise = nn.Parameter(like.new_ones(dim).diag() if noise == "full" else like.new_ones(dim))
        self._add_further_parameters()
        if known_drift is None or callable(known_drift):
            self.known_drift = known_drift
        else:
            self.register_buffer("known_drift", checked_vector(known_drift, "known_drift", dim).to(like))
        self.register_buffer("kept", self._allowed_support())
        self.register_buffer("energy_scale", like.new_ones(dim))
        self.register_buffer("fitted", like.new_zeros((), dtype=torch.bool))
        if dim < DEFERRED_STATES:
            self._build_rows()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "features" in state["_modules"] else {"features": None} | state)  # as released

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

    def _is_polynomial(self) -> bool:
        """Whether the coefficients are the whole drift."""
        return is_plain(self) and not callable(self.known_drift) and self.feature_names is None

    def extra_repr(self) -> str:
        constant = self.raw_constant is not None
        signals = "".join(f", {name}={value}" for name, value in self.signals.arguments().items())
        features = f", features={self.features}" if isinstance(self.features, Monomials) else ""
        form = f"dim={self.dim}, constraint={self._declared!r}, constant={constant}, noise={self.noise!r}"
        return form + signals + features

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
        factor = noise_factor(estimate.covariance) if self.noise == "full" else estimate.covariance.sqrt()
        factor = factor if stretch is None else factor @ stretch
        self._assign(coefficients, factor if self.noise == "full" else factor.diagonal(), estimate.seasonal_noise)

    def _rows_on(self, support: Tensor) -> Rows:
        return constraint_rows(self.constraint, support, terms=self._terms)

    def _set_constant(self, inferred: bool) -> None:
        """Give a layer that infers no constant one that is zero, or take that away again."""
        if inferred == (self.raw_constant is not None):
            return
        kept, like = self._terms.split(self.kept), self.raw_linear
        self.raw_constant = nn.Parameter(like.new_zeros(self.dim), like.requires_grad) if inferred else None
        self.kept = self._terms.join(**kept | {"constant": self.kept.new_ones(self.dim, int(inferred))})
        self._build_rows()

    def _allowed_support(self) -> Tensor:
        terms, device = self._terms, self.raw_linear.device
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
        coefficients, dtype = self._whole_coefficients(torch.float64), self.energy_scale.dtype
        state = self.initial_state.to(coefficients)
        terms = coefficients * self._terms.whole.features(state, self._probes(state, None)[0])
        if blurs_step(terms, state, widened(self.sigma), self.dt, dtype):
            warn(
                f"Far from the origin, {dtype} loses the drift's digits, and forecasts suffer. Converting back does "
                "not restore them. Keep the model in float64, or fit it to states less their mean."
            )

    def _arguments(self) -> dict[str, Any]:
        features = {} if self.features is None else {"features": self.features, "feature_names": self.feature_names}
        return (
            {
                "dim": self.dim,
                "constraint": self._declared,
                "constant": self.raw_constant is not None,
                "known_drift": self.known_drift,
                "noise": self.noise,
                "support": self._allowed,
            }
            | self.signals.arguments()
            | features
        )
