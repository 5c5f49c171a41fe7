"""The stochastic quadratic model on a lattice, with the same coefficients at every site."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_spopinf._devices import computed_in, full_precision, product_dtype
from torch_spopinf._tensors import as_count, as_tensor, check_choice, check_flag
from torch_spopinf.data.sites import pooled
from torch_spopinf.errors import ConstraintError, SPOpInfError, option
from torch_spopinf.estimation.fit import Estimate
from torch_spopinf.estimation.options import Options
from torch_spopinf.integration.forms import StencilForm
from torch_spopinf.integration.sde import Dynamics
from torch_spopinf.nn.calls.arguments import checked_vector, require_constraint
from torch_spopinf.nn.calls.builtin import overrides, renew_weights
from torch_spopinf.nn.calls.calling import in_own_dtype
from torch_spopinf.nn.calls.sites import note_source
from torch_spopinf.nn.calls.stencils import (
    checked_constraint,
    checked_stencil,
    noise_matrix,
    refuse_dense_keywords,
    require_closed,
)
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models.fitting import fit_layer, refit_layer, standardizing_scale
from torch_spopinf.nn.models.for_torchsde import shortcut_for_g
from torch_spopinf.nn.models.knobs import StencilKnobs
from torch_spopinf.nn.models.memory_sites import StencilSites
from torch_spopinf.nn.models.model import Boundedness, equation_names
from torch_spopinf.nn.models.on_lattices import LATTICE_ATTRIBUTES, fields_to_fit, move_record, require_lattice
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.records import record_for
from torch_spopinf.nn.models.result import FitResult
from torch_spopinf.structure.constraints import ConstraintLike, energy_weight
from torch_spopinf.structure.equations import format_equations
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, Offset, at_every_site
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.structure.rows import Rows
from torch_spopinf.structure.stencil import Stencil, noise_neighbourhood, plain_noise, stencil
from torch_spopinf.typing import ArrayLike, StateFunction, Times, TimeStep, Trajectories

ROUNDING = 1e-14  # of the largest product: what the projection leaves of one that the constraints hold at zero


@portable
class StencilLayer(ProjectedLayer):
    """A stochastic quadratic model on a grid, with the same coefficients at every site.

    With ``v`` the ``m`` values within `reach` of a site, the model at that site is::

        du = (B(v, v) + C v + D + known drift) dt + noise

    The operators have one row for each channel, and act on the `neighbours`. The model needs few data, costs in
    proportion to the number of sites, and can be moved `on` a grid of another size.

    Args:
        lattice: The grid on which the states lie.
        reach: How far a site sees along every axis, in sites.
        constraint: ``"energy"``, None, or an `EnergyConstraint` with one weight for each channel.
        conserve_mass: Whether the drift and the noise keep each channel's sum over the sites. It needs periodic axes. A
            `known_drift` must keep that sum itself.
        known_drift: A part of the drift that is not inferred, such as your own solver. It is a function or a module on
            flat states ``(n, r)``, or one number for each channel.
        noise: ``"diagonal"`` gives independent sites, or with `conserve_mass` the most local difference of fluxes.
            ``"full"`` gives noise that is correlated between the channels and between the sites within reach.
        constant: Whether the model has a constant forcing ``D`` to infer.
        degree: 2, or 1 to leave out the quadratic term.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the parameters: ``torch.float64`` or ``torch.float32``.
        **dense: Keywords of `SPOpInfLayer` that a stencil lacks, such as ``inputs``. They are refused with the reason.

    Raises:
        SPOpInfError: If an argument is not valid, or does not suit the lattice.

    Attributes:
        channel_names: The names of the channels, for the equations. A fit takes them from the variables of its data.
        axes: The name and the spacing of each axis, if the fitted fields named them.

    Example:
        >>> import torch
        >>> import torch_spopinf as sp
        >>> ring = sp.Lattice(32)
        >>> lorenz96 = sp.StencilLayer.from_terms(ring, {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}, sigma=0.5)
        >>> x = lorenz96.simulate(torch.zeros(32).double(), steps=1000, dt=0.01, seed=0)
        >>> layer = sp.StencilLayer(ring)
        >>> result = layer.fit(x, dt=0.01)
        >>> round(layer.constant.item())
        8
        >>> layer.on(sp.Lattice(256)).dim
        256
    """

    lattice: Lattice
    noise_type = "additive"
    features = None
    channel_names: list[str] | None = None
    axes: list[Any] | None = None  # the name and the spacing of each, if the fields that it was fitted to named them
    grid: str | None = None  # the `Grid` of those fields, as JSON
    saved_attributes = (*ProjectedLayer.saved_attributes, *LATTICE_ATTRIBUTES)

    def __init__(
        self,
        lattice: Lattice,
        reach: int = 2,
        *,
        constraint: ConstraintLike = "energy",
        conserve_mass: bool = False,
        known_drift: ArrayLike | StateFunction | None = None,
        noise: str = "diagonal",
        constant: bool = True,
        degree: int = 2,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        **dense: Any,
    ) -> None:
        super().__init__()
        refuse_dense_keywords(dense)
        require_lattice(lattice)
        check_flag(conserve_mass, "conserve_mass")
        check_flag(constant, "constant")
        check_choice(noise, "noise", ("diagonal", "full"))
        check_choice(str(degree), "degree", ("1", "2"))
        check_choice(str(dtype), "dtype", ("torch.float64", "torch.float32"))
        require_closed(lattice, conserve_mass)
        self.lattice = lattice
        self.dim = lattice.dim
        self.reach = as_count(reach, "reach", least=0)
        self.conserve_mass = bool(conserve_mass)
        self.noise = noise
        self.degree = int(degree)
        self._has_constant = constant
        self._declared = checked_constraint(constraint, lattice)
        like = torch.ones(lattice.channels, device=device, dtype=dtype)
        self.raw_quadratic = nn.Parameter(like.new_zeros(len(like), self._terms.products))
        self.raw_linear = nn.Parameter(like.new_zeros(len(like), self._terms.dim))
        self.raw_constant = nn.Parameter(torch.zeros_like(like))
        self.raw_noise = nn.Parameter(self._independent_noise(like.clone()))
        if known_drift is None or callable(known_drift):
            self.known_drift = known_drift
        else:
            self.register_buffer("known_drift", checked_vector(known_drift, "known_drift", len(like)).to(like))
        self.register_buffer("kept", self._allowed_support())
        self.register_buffer("energy_scale", like)
        self.register_buffer("fitted", like.new_zeros((), dtype=torch.bool))
        self._build_rows()

    @classmethod
    def from_terms(
        cls,
        lattice: Lattice,
        terms: Mapping[tuple, float] | Sequence[Mapping[tuple, float]],
        sigma: ArrayLike = 0.0,
        **form: Any,
    ) -> Self:
        """Build a stencil from known terms, with the smallest reach that holds them.

        Args:
            lattice: The grid on which the states lie.
            terms: A dictionary from the factors of a term to its coefficient. With several channels, give one
                dictionary for each. A factor is an offset, or ``(channel, offset)`` if there are several channels. For
                example, Lorenz-96 is ``{(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}``.
            sigma: The amplitude of the noise: one number, or one for each channel.
            **form: Other keywords of the constructor, such as ``constraint``.

        Returns:
            The layer.

        Raises:
            ConstraintError: If the terms break the constraint.
        """
        require_lattice(lattice)
        around, operators = checked_stencil(terms, lattice, form.pop("reach", 0))
        layer = cls(lattice, around.reach, **form)
        coefficients = layer._terms.pack(operators).to(layer.kept.device)
        if layer._terms.unpack(coefficients).quadratic.count_nonzero() < operators.quadratic.count_nonzero():
            raise ConstraintError("Some products have no others that could cancel their energy. Pass constraint=None.")
        if coefficients[~layer.kept.bool()].any():
            raise SPOpInfError(
                "Some terms are products or a constant, which degree=1 or constant=False excludes. Leave out those "
                "terms, or that keyword."
            )
        require_constraint(layer._rows, coefficients, tolerance=1e-10, remedy="Mend them, or leave out the constraint.")
        layer._assign(coefficients, layer._independent_noise(checked_vector(sigma, "sigma", lattice.channels)))
        return layer

    @property
    def neighbours(self) -> list[tuple[int, Offset]]:
        """The channel and the offset of each of the ``m`` values that a site sees."""
        return self._terms.neighbourhood.members

    @property
    def sigma(self) -> Tensor:
        """The noise amplitude of each channel at a site, ``(channels,)``."""
        return self.raw_noise.abs() if self.noise == "diagonal" else self.noise_kernel.norm(dim=1)

    @property
    def noise_kernel(self) -> Tensor:
        """The weights of the Wiener increments around a site, ``(channels, m)``. Their reach is at least 1."""
        if self.noise == "diagonal":
            return self.sigma[:, None] * plain_noise(self._terms, self.raw_noise)
        taps = self.raw_noise.unflatten(1, (self.channels, -1))
        return (taps - taps.mean(-1, keepdim=True)).flatten(1) if self.conserve_mass else self.raw_noise

    def fit(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        t: Times | None = None,
        scheme: str = "midpoint",
        missing: str = "raise",
        standardize: bool = False,
        distributed: bool = False,
        **options: Any,
    ) -> FitResult[Self]:
        """Estimate the stencil and its noise by constrained maximum likelihood.

        A warning says if the data do not suit the lattice, for example if a periodic field repeats its end point.

        Args:
            x: Flat states ``(time, r)`` or fields ``(time, [channels,] *shape)``. An axis of members may follow the
                time, and a list of runs is accepted too. A ``DataArray``, a ``Dataset`` or a `Series` is read by the
                names of its axes.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
                trajectories, give a list.
            scheme: ``"euler"``, ``"midpoint"``, ``"flow"`` or ``"integral"``, as in `SPOpInfLayer.fit`.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            standardize: Whether to conserve the energy of the standardised channels. Use it for channels in different
                units.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.
            **options: The keywords ``sparse``, ``shrinkage``, ``ridge``, ``tol``, ``max_iter`` and ``solver`` of
                `SPOpInfLayer.fit`.

        Returns:
            A `FitResult`.

        Raises:
            DataError: If the data have the wrong shape, have a missing value, or hold no transition.
            SPOpInfError: If an option is not valid, or does not combine with another. The message gives the remedy.
        """
        check_flag(standardize, "standardize")
        chosen = Options(scheme, **_lattice_options(options))
        record, source = fields_to_fit(self, x, dt, t, missing, distributed)
        scale = torch.ones_like(self.energy_scale)
        if standardize:
            scale = standardizing_scale(self._declared, pooled(record, self.channels))
        result = fit_layer(self, record, chosen, self._allowed_support(), scale)
        note_source(self, source)
        return result

    def refit(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        closure: Callable[..., Tensor] | None = None,
        t: Times | None = None,
        missing: str = "raise",
        distributed: bool = False,
        scheme: str | None = None,
        **options: Any,
    ) -> FitResult[Self]:
        """Fit again, with the same terms and the same standardisation as the last fit.

        Args:
            x: Flat states ``(time, r)`` or fields ``(time, [channels,] *shape)``. An axis of members may follow the
                time, and a list of runs is accepted too. A ``DataArray``, a ``Dataset`` or a `Series` is read by the
                names of its axes.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            closure: A function of the states that counts as a further known drift, for this fit alone.
            t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
                trajectories, give a list.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.
            scheme: As in `fit`. Default: the scheme of the last fit.
            **options: Other keywords of `fit`, except for ``standardize``.

        Returns:
            A `FitResult`.

        Raises:
            DataError: If the data have the wrong shape, have a missing value, or hold no transition.
            SPOpInfError: If an option is not valid, or does not combine with another. The message gives the remedy.
        """
        options = _lattice_options(options) | {"scheme": scheme or self.scheme or "midpoint"}
        return refit_layer(self, record_for(self, x, dt, t, None, None, missing, distributed), closure, options)

    def equations(self, digits: int = 4) -> str:
        """Return the model as text, with one equation for each channel.

        Args:
            digits: The number of significant digits of each coefficient.

        Returns:
            The equations, one to a line. Terms that are exactly zero are left out.
        """
        return self._equations(digits)

    def boundedness(self) -> Boundedness:
        return Boundedness(False, "Not provably bounded: no certificate is sought on a lattice.")

    def named_parts(self) -> dict[str, Any]:
        return {"known drift": self.known_drift} if callable(self.known_drift) else {}

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> StencilKnobs:
        return StencilKnobs(self, self._terms.neighbourhood)

    def export_arrays(self) -> dict[str, Any]:
        renew_weights(self)
        around = {"neighbours": self._terms.neighbourhood, "noise_neighbours": noise_neighbourhood(self._terms)}
        places = {name: np.array([(n, *offset) for n, offset in each.members]) for name, each in around.items()}
        lattice = {f"lattice_{name}": np.array(value) for name, value in vars(self.lattice).items()}
        operators = self._terms.unpack(self._whole_coefficients(torch.float64))._asdict()
        return operators | {"noise_kernel": self.noise_kernel} | places | lattice

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """Return the noise matrix, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.

        Returns:
            The matrix that multiplies the Wiener increments, ``(batch, r, r)``. Beyond 512 states it is a sparse
            tensor. If `sde_type` is ``"stratonovich"``, that is so only beyond 16,384 states.
        """
        return self._noise_matrix(y, self.sde_type)

    @shortcut_for_g
    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Return the noise matrix times increments, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            v: The Wiener increments, ``(batch, r)``.

        Returns:
            The change that the noise makes, ``(batch, r)``.
        """
        return torch.bmm(self.g(t, y), v[..., None])[..., 0] if overrides(self, "g") else self._noise(v.dtype)(y, v)

    def extra_repr(self) -> str:
        form = f"constraint={self._declared!r}, conserve_mass={self.conserve_mass}, noise={self.noise!r}"
        return f"{self.lattice}, reach={self.reach}, {form}"

    @property
    def _terms(self) -> Stencil:
        return stencil(Neighbourhood(self.lattice, self.reach), self._declared is not None, self.conserve_mass)

    def _noise_matrix(self, states: Tensor, sde_type: str) -> Tensor:
        """The adjoint of torchsde's reversible Heun method, which is a Stratonovich one, takes no sparse matrix."""
        around = noise_neighbourhood(self._terms)
        kernel = self.noise_kernel.to(states.dtype)
        return noise_matrix(around, kernel, len(states), dense=sde_type == "stratonovich")

    def _memory_sites(self) -> StencilSites:
        return StencilSites(self)

    def _allowed_support(self) -> Tensor:
        support = torch.ones(self.channels, self._terms.width, dtype=torch.bool, device=self.raw_linear.device)
        support[:, self._terms.quadratic] = self.degree > 1
        support[:, self._terms.constant] = self._has_constant
        return support

    def _rows_on(self, support: Tensor) -> Rows:
        return self._terms.rows(support, energy_weight(self.constraint, self.channels, support.device).diagonal())

    def _adopt(self, estimate: Estimate, coefficients: Tensor, stretch: Tensor | None = None) -> None:
        assert estimate.kernel is not None
        sigma = estimate.covariance.diagonal().sqrt() * (1 if stretch is None else stretch.diagonal())
        self._assign(coefficients, sigma if self.noise == "diagonal" else sigma[:, None] * estimate.kernel)

    def _independent_noise(self, sigma: Tensor) -> Tensor:
        return sigma if self.noise == "diagonal" else sigma[:, None] * plain_noise(self._terms, sigma)

    def _whole_coefficients(self, dtype: torch.dtype) -> Tensor:
        """Return them with a known vector added to the constant."""
        coefficients = self._coefficients(dtype)
        if not isinstance(self.known_drift, Tensor):
            return coefficients
        return coefficients + self._terms.join(constant=self.known_drift.to(coefficients)[:, None])

    def _equations(self, digits: int, extras: Sequence[str] = (), noise_name: str = "") -> str:
        around = self._terms.neighbourhood
        names = equation_names(self)
        values = around.labels(names)
        increments = [f"dW{name * (len(names) > 1)}" for name in names]
        coefficients = self._whole_coefficients(torch.float64).detach().clone()
        digits = as_count(digits, "digits")
        if (products := coefficients[:, self._terms.quadratic]).numel():
            products.masked_fill_(products.abs() < ROUNDING * products.abs().amax(), 0)
        return format_equations(
            *(self._terms, coefficients, self.noise_kernel, values, digits),
            [*["known"] * callable(self.known_drift), *extras],
            noise_name=noise_name,
            heads=values[around.own],
            increments=noise_neighbourhood(self._terms).labels(increments),
            subscripts=values[around.own],
        )

    def _is_polynomial(self) -> bool:
        """Nothing is proved on a lattice, and no Jacobian is formed."""
        return False

    def _in_season(self, noise: Tensor, signals: Tensor | None) -> Tensor:
        return noise

    def _linear_part(self) -> LinearPart | None:
        if not all(self.lattice.periodic):
            return None
        weights = self._coefficients(torch.float64)[:, self._terms.linear]
        return LinearPart.on(self.lattice, partial(self._terms.neighbourhood.convolve, weights), weights)

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return at_every_site(self.sigma.double(), self.dim)

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        exact = product_dtype(dtype, self.raw_linear.device)
        polynomial = computed_in(exact, dtype, self._terms.drift(self._whole_coefficients(exact)))
        known = in_own_dtype(self.known_drift) if callable(self.known_drift) else None

        def drift(states: Tensor) -> Tensor:
            with full_precision(states.device):
                values = polynomial(states)
            return values if known is None else values + known(states)

        return Dynamics(drift, self._noise(dtype), additive=True, seen=(1 + self.channels) * self._terms.dim)

    def _noise(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        if self.noise == "diagonal" and not self.conserve_mass:
            sigma = at_every_site(self.sigma.to(dtype), self.dim)
            return lambda states, increments: sigma * increments
        around = noise_neighbourhood(self._terms)
        exact = product_dtype(dtype, self.raw_noise.device)
        convolve = computed_in(exact, dtype, partial(around.convolve, self.noise_kernel.to(exact)))

        def noise(states: Tensor | None, increments: Tensor) -> Tensor:
            with full_precision(increments.device):
                return convolve(increments)

        return noise

    def _polynomial(self) -> StencilForm | None:
        """The kernel has no adjoint."""
        if callable(self.known_drift) or torch.is_grad_enabled():
            return None
        terms = self._terms
        operators = terms.unpack(self._whole_coefficients(torch.float64))
        return StencilForm(terms.neighbourhood, operators, noise_neighbourhood(terms), self.noise_kernel)

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        require_closed(lattice, self.conserve_mass)
        move_record(self, lattice)

    def _arguments(self) -> dict[str, Any]:
        names = ("lattice", "reach", "conserve_mass", "known_drift", "noise", "degree")
        return {name: getattr(self, name) for name in names} | {
            "constraint": self._declared,
            "constant": self._has_constant,
        }


def _lattice_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of a fit, less those of the dense layer that are switched off. The others are refused."""
    reasons = {
        "bounded": "a certificate takes a matrix as large as the sites squared",
        "observation_noise": "its correction takes the whole Jacobian",
        **dict.fromkeys(("u", "t0", "input_shrinkage", "seasonal_shrinkage"), "a stencil has no inputs and no season"),
    }
    for name in reasons.keys() & options.keys():
        if options[name] is not None and as_tensor(options[name], name).any():
            raise SPOpInfError(f"{option(name)} does not go with a lattice, since {reasons[name]}. Leave it out.")
    for name in options.keys() - reasons.keys():
        check_choice(
            name, "A keyword of a stencil's fit", ("sparse", "shrinkage", "ridge", "tol", "max_iter", "solver")
        )
    return {name: value for name, value in options.items() if name not in reasons}
