"""The stochastic model on a periodic lattice whose coefficients belong to wavenumbers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_spopinf._devices import with_float64
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_choice, check_flag
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import DataError, SPOpInfError, option, warn
from torch_spopinf.estimation.options import SCHEMES
from torch_spopinf.estimation.spectral.drift import SpectralEstimate, SpectralProblem
from torch_spopinf.integration.sde import Dynamics
from torch_spopinf.integration.spectral import SpectralOperators, SpectralTerms
from torch_spopinf.nn.calls.builtin import overrides, require_stored_weights
from torch_spopinf.nn.calls.calling import evaluating, in_own_dtype, own_dtype
from torch_spopinf.nn.calls.sites import note_source
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models.base_layer import Layer
from torch_spopinf.nn.models.for_torchsde import shortcut_for_g
from torch_spopinf.nn.models.memory_sites import BandSites
from torch_spopinf.nn.models.model import Boundedness, equation_names
from torch_spopinf.nn.models.on_lattices import LATTICE_ATTRIBUTES, fields_to_fit, move_record, require_lattice, tiled
from torch_spopinf.nn.models.protocol import Knobs
from torch_spopinf.nn.models.records import record_for
from torch_spopinf.nn.networks.jacobians import Jacobians
from torch_spopinf.structure.fourier import Fourier, fourier_of
from torch_spopinf.structure.lattice import Lattice, at_every_site
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.typing import ArrayLike, StateFunction, Times, TimeStep, Trajectories

FEWEST = 8  # transitions, with fewer of which a wavenumber's own coefficients would fit them exactly


class SpectralFit(NamedTuple):
    """What `SpectralLayer.fit` returns.

    Attributes:
        own_share: The share of the modes that have a linear term and a forcing of their own. The rest use their band's.
    """

    transitions: int
    iterations: int
    converged: bool
    own_share: float
    warnings: list[str]
    identified: bool = True

    def summary(self) -> str:
        """Return the same in words."""
        rounds = "1 round" if self.iterations == 1 else f"{self.iterations} rounds"
        return (
            f"Fitted to {self.transitions:,} transitions in {rounds}. {self.own_share:.0%} of the "
            "wavenumbers have a linear term and a forcing of their own, and the others share the term of their band."
        )


@portable
class SpectralLayer(Layer):
    """A stochastic model on a periodic grid, whose coefficients belong to wavenumbers.

    For each wave vector ``k``, the model is::

        dû = (known drift + c Â + L(k) û + D(k) + Σ θ(|k|) φ̂) dt + σ(k) dW

    Beside a solver it is a closure: ``L`` is a spectral eddy viscosity, and ``σ`` is the backscatter. The coefficients
    are laid out as ``torch.fft.rfftn`` lays out the modes of a field. That shape is called ``*waves`` here.

    Args:
        lattice: The grid, with one or two periodic axes of the same spacing.
        advection: Whether the model has the term ``A``. That is ``u u_x`` in one dimension, and ``J(ψ, ω)`` for a
            vorticity in two. It conserves the energy exactly, and in two dimensions the enstrophy too. It needs a
            single channel.
        known_drift: The rate of change that your solver gives. It is a function or a module from flat states ``(n, r)``
            to the same shape.
        features: Further terms ``φ``: `Jacobians`, or a function from flat states ``(n, r)`` to ``(n, k, r)``. Each
            term gets a real coefficient for each channel and each band of ``|k|``.
        conserve_mass: Whether the fitted terms and the noise leave the mean of each channel as it is.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the parameters: ``torch.float64`` or ``torch.float32``.

    Raises:
        SPOpInfError: If an axis is not periodic, or if the advection or the features do not suit the lattice.

    Attributes:
        channel_names: The names of the channels, for the equations. A fit takes them from the variables of its data.
        axes: The name and the spacing of each axis, if the fitted fields named them.

    Example:
        >>> import torch
        >>> import torch_spopinf as sp
        >>> ring = sp.Lattice(16)
        >>> damped = sp.StencilLayer.from_terms(ring, {(0,): -2.0}, sigma=1.0)
        >>> x = damped.simulate(torch.zeros(16).double(), steps=2000, dt=0.05, seed=0)
        >>> layer = sp.SpectralLayer(ring)
        >>> result = layer.fit(x, dt=0.05)
        >>> round(layer.linear.real.mean().item())
        -2
    """

    lattice: Lattice
    noise = "diagonal"  # between the channels
    noise_type = "additive"
    constraint = None
    channel_names: list[str] | None = None
    axes: list[Any] | None = None
    grid: str | None = None
    saved_attributes = (*Layer.saved_attributes, *LATTICE_ATTRIBUTES)

    noise_pattern: Tensor  # (channels, *waves), with a mean square of 1

    def __init__(
        self,
        lattice: Lattice,
        *,
        advection: bool = False,
        known_drift: ArrayLike | StateFunction | None = None,
        features: StateFunction | None = None,
        conserve_mass: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        _check_form(lattice, advection, known_drift, features)
        check_flag(conserve_mass, "conserve_mass")
        check_choice(str(dtype), "dtype", ("torch.float64", "torch.float32"))
        self.lattice = lattice
        self.dim = lattice.dim
        self.conserve_mass = bool(conserve_mass)
        self.known_drift = known_drift
        self.features = features
        like = torch.ones(lattice.channels, device=device, dtype=dtype)
        channels = lattice.channels
        with torch.device("cpu"):
            fourier = fourier_of(lattice, torch.zeros(()))
            count = feature_count(features, lattice)
        self.raw_linear = nn.Parameter(like.new_zeros(channels, channels, *fourier.size.shape, 2))
        self.raw_constant = nn.Parameter(like.new_zeros(self.dim))
        self.raw_advection = nn.Parameter(like.new_zeros(int(advection)))
        self.raw_features = nn.Parameter(like.new_zeros(count, channels, len(fourier.band_sizes)))
        self.raw_noise = nn.Parameter(like)
        self.register_buffer("noise_pattern", like.new_ones(channels, *fourier.size.shape))
        self.register_buffer("fitted", like.new_zeros((), dtype=torch.bool))

    @property
    def wavenumbers(self) -> Tensor:
        """The length ``|k|`` of each mode's wave vector, ``(*waves)``, in radians per site."""
        return self._fourier().size

    @property
    def linear(self) -> Tensor:
        """The complex matrix ``L(k)`` of each mode, ``(channels, channels, *waves)``."""
        return self._operators(self.raw_noise.dtype).linear

    @property
    def constant(self) -> Tensor:
        """The forcing ``D``, as a flat state ``(r,)``."""
        return self._fourier().from_modes(self._operators(self.raw_noise.dtype).constant)

    @property
    def advection(self) -> Tensor | None:
        """The coefficient ``c`` for derivatives in units of the grid spacing, or None without that term."""
        return self.raw_advection[0] if len(self.raw_advection) else None

    @property
    def feature_operator(self) -> Tensor:
        """The coefficients ``θ`` of the features, ``(features, channels, *waves)``. They are equal within a band."""
        return self._operators(self.raw_noise.dtype).features[..., self._fourier().bands]

    @property
    def noise_spectrum(self) -> Tensor:
        """The noise amplitude ``σ(k)`` of each mode, ``(channels, *waves)``.

        A constant spectrum is a noise of that size which is independent at each site.
        """
        pattern = self.noise_pattern * self._kept_modes(self.raw_noise)
        return self.raw_noise.abs().view(-1, *[1] * len(self.lattice.shape)) * pattern

    @property
    def sigma(self) -> Tensor:
        """The noise amplitude of each channel at a site, ``(channels,)``."""
        return self.raw_noise.abs()

    def fit(
        self,
        x: Trajectories,
        dt: TimeStep | None = None,
        *,
        t: Times | None = None,
        missing: str = "raise",
        distributed: bool = False,
        **options: Any,
    ) -> SpectralFit:
        """Estimate all the coefficients, by one small regression for each wavenumber.

        Each round integrates the model over every step of the data, and regresses the remaining error on the terms.

        Args:
            x: Flat states ``(time, r)`` or fields ``(time, [channels,] *shape)``. An axis of members may follow the
                time, and a list of runs is accepted too. A ``DataArray``, a ``Dataset`` or a `Series` is read by the
                names of its axes.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            t: The time of each snapshot, in place of `dt`. The times must be evenly spaced.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.
            **options: ``shared=True`` gives all wavenumbers of a band one real linear term and no forcing, and
                ``shared=False`` gives each its own. By default, held-out steps decide for each wavenumber.
                ``scheme="euler"`` makes one regression on forward differences, in place of the rounds. The rounds end
                when one gains under ``tol=0.01`` nats for each value, or after ``max_iter=30`` of them.

        Returns:
            The facts of the fit: ``transitions``, ``iterations``, ``converged``, ``warnings``, and ``own_share``, which
            is the share of the wavenumbers that have coefficients of their own. Its ``summary()`` gives them in words.

        Raises:
            DataError: If the data have the wrong shape, have a missing value, or hold under 8 transitions.
            SPOpInfError: If an option is not valid, or does not combine with another. The message gives the remedy.
        """
        record, source = fields_to_fit(self, x, dt, t, missing, distributed)
        result = self._fit(record, None, **_checked_options(options))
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
        **options: Any,
    ) -> SpectralFit:
        """Fit again, with the same scheme as the last fit.

        Args:
            x: Flat states ``(time, r)`` or fields ``(time, [channels,] *shape)``. An axis of members may follow the
                time, and a list of runs is accepted too. A ``DataArray``, a ``Dataset`` or a `Series` is read by the
                names of its axes.
            dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
            closure: A function of the states that counts as a further known drift, for this fit alone.
            t: The time of each snapshot, in place of `dt`. The times must be evenly spaced.
            missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
            distributed: Whether `x` is this process's share of the data under ``torch.distributed``. All processes must
                then make the call.
            **options: Other keywords of `fit`.

        Returns:
            The same kind of result as `fit`.

        Raises:
            DataError: If the data have the wrong shape, have a missing value, or hold under 8 transitions.
            SPOpInfError: If an option is not valid, or does not combine with another. The message gives the remedy.
        """
        record = record_for(self, x, dt, t, None, None, missing, distributed)
        return self._fit(record, closure, **_checked_options({"scheme": self.scheme} | options))

    def equations(self, digits: int = 4) -> str:
        """Return the form of each channel's equation. `plot_eddy_viscosity` shows the coefficients.

        Args:
            digits: The number of significant digits of each coefficient.

        Returns:
            The equations, one to a line.
        """
        return self._equations(digits)

    def boundedness(self) -> Boundedness:
        return Boundedness(False, "Not provably bounded: no certificate is sought on a lattice.")

    def constraint_residual(self) -> float:
        """Measure how exactly the constraint holds.

        Returns:
            Zero, since the advection conserves the energy whatever its coefficient is.
        """
        return 0.0

    def coefficient_count(self) -> int:
        """Count the coefficients of the drift.

        Returns:
            The number that belong to bands, since a wavenumber may share the coefficients of its band.
        """
        return self.raw_features.shape[-1] * self.channels * (self.channels + len(self.raw_features))

    def named_parts(self) -> dict[str, Any]:
        own_features = None if isinstance(self.features, Jacobians) else self.features
        parts = {"known drift": self.known_drift, "features": own_features}
        return {role: part for role, part in parts.items() if part is not None}

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> Knobs:
        return _SpectralKnobs(self)

    def export_arrays(self) -> dict[str, Any]:
        lattice = {f"lattice_{name}": np.array(value) for name, value in vars(self.lattice).items()}
        names = ("wavenumbers", "constant", "advection", "feature_operator", "noise_spectrum")
        linear = {"linear_real": self.linear.real, "linear_imaginary": self.linear.imag}
        bands = {"bands": self._fourier().bands.cpu().numpy()}  # which stay whole numbers, since they are indices
        return {name: getattr(self, name) for name in names} | linear | lattice | bands

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """Return the noise matrix, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.

        Returns:
            The matrix that multiplies the Wiener increments, ``(batch, r, r)``.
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
        return f"{self.lattice}, advection={self.advection is not None}, conserve_mass={self.conserve_mass}"

    @torch.no_grad()
    def _fit(
        self, record: Record, closure: Any, scheme: str, shared: bool | None, tol: float, max_iter: int
    ) -> SpectralFit:
        require_stored_weights(self, "A fit")
        if not record.even:
            record = at_one_step(record, "A spectral fit")
        count = int(record.gather(record.lowest.new_tensor(record.count())).sum())
        if count < FEWEST:
            raise DataError(f"The record has {count} transitions, and a spectral fit needs {FEWEST}. Add data.")
        scheme = "euler" if record.derivatives or scheme == "euler" else "flow"
        with with_float64(self), evaluating(self, closure):
            record = record.to(self.raw_noise.device)
            terms = self._terms(record.lowest, closure)
            problem = SpectralProblem(record, terms, len(self.raw_features), self.conserve_mass, shared)
            estimate = problem.on_differences() if scheme == "euler" else problem.through_the_flow(tol, max_iter)
            messages = [f"The fit did not converge in {max_iter} rounds. Raise {option('max_iter')}."]
            messages = [] if estimate.converged else messages
            for message in messages:
                warn(message)
            self._adopt(estimate, terms.fourier)
        self.dt, self.scheme, self.names, self.notes = record.dt, scheme, record.names or self.names, ""
        self.clock = record.clock and list(record.clock)
        self.chosen_by = None
        self.initial_state = record.runs[-1].states[-1, -1].to("cpu", torch.float64, copy=True)
        return SpectralFit(count, estimate.rounds, estimate.converged, estimate.own_share, messages)

    def _adopt(self, estimate: SpectralEstimate, fourier: Fourier) -> None:
        operators = estimate.operators
        sigma = fourier.mean_over_modes(estimate.noise.square()).sqrt()
        self.raw_linear.copy_(torch.view_as_real(operators.linear))
        self.raw_constant.copy_(fourier.from_modes(operators.constant))
        self.raw_advection.copy_(operators.advection)
        self.raw_features.copy_(operators.features)
        self.raw_noise.copy_(sigma)
        self.noise_pattern.copy_((estimate.noise / sigma.view(-1, *[1] * len(self.lattice.shape))).nan_to_num(1.0))
        self.fitted.fill_(True)

    def _fourier(self) -> Fourier:
        return fourier_of(self.lattice, self.raw_noise)

    def _kept_modes(self, like: Tensor) -> Tensor:
        """Return 1 for each mode that the layer may change, and otherwise 0."""
        return ((fourier_of(self.lattice, like).size > 0) | (not self.conserve_mass)).to(like.dtype)

    def _operators(self, dtype: torch.dtype) -> SpectralOperators:
        forcing = self.raw_constant.to(dtype)
        kept = self._kept_modes(forcing)
        fourier = fourier_of(self.lattice, forcing)
        linear = torch.complex(*self.raw_linear.to(dtype).unbind(-1))
        features = self.raw_features.to(dtype) * ((fourier.band_sizes > 0) | (not self.conserve_mass))
        return SpectralOperators(
            kept * linear, kept * fourier.to_modes(forcing), self.raw_advection.to(dtype), features
        )

    def _terms(self, like: Tensor, closure: Any = None) -> SpectralTerms:
        fourier = fourier_of(self.lattice, like)
        parts = [in_own_dtype(part) for part in (self.known_drift, closure) if part is not None]

        def known(states: Tensor) -> Tensor:
            return sum((part(states) for part in parts[1:]), parts[0](states))

        def features(states: Tensor, modes: Tensor) -> Tensor:
            if type(self.features) is Jacobians:
                return self.features.of_modes(fourier, modes)
            return fourier.to_modes(self._feature_function()(states))

        return SpectralTerms(
            fourier,
            has_advection=self.advection is not None,
            features=None if self.features is None else features,
            known=known if parts else None,
        )

    def _feature_function(self) -> Callable[..., Tensor]:
        return lambda states, *_: _called(self.features, states)

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        operators = self._operators(dtype)
        return Dynamics(self._terms(operators.advection).drift(operators), self._noise(dtype), additive=True, seen=32)

    def _noise(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        spectrum = self.noise_spectrum.to(dtype)
        return lambda states, increments: fourier_of(self.lattice, spectrum).filtered(increments, spectrum)

    def _noise_matrix(self, states: Tensor, sde_type: str) -> Tensor:
        remedy = "Use the model's own simulate, or a method of torchsde that needs only g_prod, such as Euler's."
        require_memory(48.0 * self.dim**2, "The noise matrix", remedy, states.device)
        impulses = torch.eye(self.dim, dtype=states.dtype, device=states.device)
        return self._noise(states.dtype)(states, impulses).T.expand(len(states), -1, -1)

    def _linear_part(self) -> LinearPart:
        operators = self._operators(torch.float64)
        fourier = fourier_of(self.lattice, operators.advection)

        def apply(states: Tensor) -> Tensor:
            return fourier.from_modes((operators.linear * fourier.to_modes(states)[:, None]).sum(2))

        return LinearPart.on(self.lattice, apply, operators.advection)

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return at_every_site(self.sigma.double(), self.dim)

    def _in_season(self, noise: Tensor, signals: Tensor | None) -> Tensor:
        return noise

    def _is_polynomial(self) -> bool:
        return False

    def _memory_sites(self) -> BandSites:
        return BandSites(self)

    def _equations(self, digits: int, extras: Sequence[str] = (), noise_name: str = "") -> str:
        lines = []
        digits = as_count(digits, "digits")
        for name in equation_names(self):
            terms = ["known"] * (self.known_drift is not None)
            if self.advection is not None:
                product = f"{name} {name}_x" if len(self.lattice.shape) == 1 else f"J(psi, {name})"
                terms.append(f"{self.advection.item():.{digits}g} {product}")
            terms += [f"L(k) {name}" if self.channels == 1 else f"L(k) @ ({', '.join(equation_names(self))})", "D(k)"]
            terms += [f"theta{number}(|k|) phi{number}" for number in range(len(self.raw_features))]
            lines.append(f"d {name} = ({' + '.join([*terms, *extras])}) dt + {noise_name or 'sigma(k) dW'}")
        return "\n".join(lines).replace("+ -", "- ")

    @torch.no_grad()
    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        """The coefficients are interpolated between wavenumbers, and the forcing is repeated."""
        _check_form(lattice, False, None, None)
        old = self._fourier()
        new = fourier_of(lattice, self.raw_noise)
        self.raw_linear = nn.Parameter(new.resampled(self.raw_linear.movedim(-1, 0), old).movedim(0, -1).contiguous())
        self.raw_constant = nn.Parameter(tiled(self.raw_constant, earlier, lattice))
        self.raw_features = nn.Parameter(new.resampled_bands(self.raw_features, old))
        self.noise_pattern = new.resampled(self.noise_pattern, old)
        move_record(self, lattice)

    def _arguments(self) -> dict[str, Any]:
        names = ("lattice", "known_drift", "features", "conserve_mass")
        return {name: getattr(self, name) for name in names} | {"advection": self.advection is not None}


class _SpectralKnobs(Knobs):
    """A control adds the same growth to every wavenumber, and its forcing to the mean."""

    def __init__(self, layer: SpectralLayer) -> None:
        require_stored_weights(layer, "calibrate")
        self.layer = layer
        self.linear = layer.raw_linear.clone()
        self.constant = layer.raw_constant.clone()

    def turn(self, control: Tensor) -> None:
        self.reset()
        self.layer.raw_linear[..., 0] += control[:, 1:].view(
            *control[:, 1:].shape, *[1] * len(self.layer.lattice.shape)
        )
        self.layer.raw_constant.add_(at_every_site(control[:, 0], self.layer.dim))

    def reset(self) -> None:
        self.layer.raw_linear.copy_(self.linear)
        self.layer.raw_constant.copy_(self.constant)


def feature_count(features: Any, lattice: Lattice) -> int:
    """Return the number of terms that a function of flat states gives."""
    if features is None or isinstance(features, Jacobians):
        return 0 if features is None else features.count
    device = next(features.parameters(), torch.zeros(())).device if isinstance(features, nn.Module) else None
    with torch.no_grad(), evaluating(features):
        return _called(features, torch.ones(2, lattice.dim, dtype=torch.float64, device=device)).shape[1]


def _called(features: Callable[[Tensor], Any], states: Tensor) -> Tensor:
    values = as_tensor(features(states.to(own_dtype(features) or states.dtype, copy=True)), "The features' value")
    if values.ndim != 3 or values.shape[::2] != states.shape:
        raise DataError(
            f"features maps shape {tuple(states.shape)} to {tuple(values.shape)}. It must give k terms for each state, "
            f"as ({len(states)}, k, {states.shape[1]})."
        )
    return values.to(states.dtype)


def _check_form(lattice: Lattice, advection: bool, known_drift: Any, features: Any) -> None:
    require_lattice(lattice)
    check_flag(advection, "advection")
    if not all(lattice.periodic):
        raise SPOpInfError("A spectral model needs a lattice whose axes are all periodic. Use a stencil for this one.")
    if advection and lattice.channels > 1:
        raise SPOpInfError(
            "advection is for a single channel. Give your solver as known_drift, or its terms as features."
        )
    if isinstance(features, Jacobians) and len(lattice.shape) != 2:
        raise SPOpInfError("The Jacobians are for a vorticity on two axes. Leave them out, or write your own features.")
    for name, part in (("known_drift", known_drift), ("features", features)):
        if isinstance(part, type) or not (part is None or callable(part)):
            raise SPOpInfError(f"{name} is {part!r}. Pass a function of flat states, or an instance of a module.")


def _checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of a fit with their defaults. Those of the other layers may only be switched off."""
    defaults = {"scheme": "flow", "shared": None, "tol": 0.01, "max_iter": 30}
    for name in options.keys() - defaults.keys():
        if options[name] is not None and (isinstance(options[name], str) or as_tensor(options[name], name).any()):
            raise SPOpInfError(f"{option(name)} does not go with a spectral model. Leave it out.")
    chosen = defaults | {name: options[name] for name in defaults if options.get(name) is not None}
    check_choice(chosen["scheme"], "scheme", SCHEMES)
    check_flag(chosen["shared"] or False, "shared")
    return chosen | {"tol": as_positive(chosen["tol"], "tol"), "max_iter": as_count(chosen["max_iter"], "max_iter")}
