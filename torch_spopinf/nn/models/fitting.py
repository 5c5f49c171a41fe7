"""Between a layer and the estimator: what goes in, and how the estimate is written back."""

import statistics
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import HOST, full_precision, moved
from torch_spopinf._tensors import check_choice
from torch_spopinf.data.drives import checked_range
from torch_spopinf.data.gaps import warn_of_losses
from torch_spopinf.data.oddities import warn_of_wrapping
from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import pooled
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.errors import ConstraintError, DataError, option, warn
from torch_spopinf.estimation.findings import warnings_for
from torch_spopinf.estimation.fit import Estimate, estimate
from torch_spopinf.estimation.options import ModelClass, Options
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.calls.builtin import require_stored_weights
from torch_spopinf.nn.calls.calling import evaluating, in_own_dtype
from torch_spopinf.nn.models.coefficients import AnyLayer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.protocol import advance, schedule_for, stepping_for
from torch_spopinf.nn.models.result import FitResult
from torch_spopinf.structure.constraints import Constraint, EnergyConstraint, energy_weight
from torch_spopinf.structure.lattice import at_every_site
from torch_spopinf.structure.signals import each_step
from torch_spopinf.structure.stencil import Stencil

BLURRED = 1e-3  # the share of the drift that rounding the coefficients may change without a warning
BLURRED_STEP = 1e-2  # the share of a step that rounding may reach. The error has one sign, so it adds up over a run.
AT_REST = 1e-12  # a state whose step is a smaller share of it is constant, and has no step to blur
LONGEST_LEAD = 16  # steps, of the forecasts that set the noise of an integral fit
VALUES = 4096  # in all the starts of those forecasts together
FEWEST_STARTS = 4


def fit_layer(
    layer: AnyLayer,
    record: Record,
    options: Options,
    support: Tensor,
    energy_scale: Tensor,
    closure: Callable[[Tensor], Tensor] | None = None,
) -> FitResult[AnyLayer]:
    """Estimate a layer's coefficients from a record, and write them into the layer.

    The layer is changed only after everything that can fail, so an error leaves it as it was.

    Args:
        layer: A dense layer or a stencil.
        record: The checked data.
        options: The keywords of the fit.
        support: A mask ``(r, p)`` of the coefficients that may differ from zero.
        energy_scale: ``(r,)``. The conserved energy is that of the states divided by it.
        closure: A further known drift, for this fit alone.
    """
    options = _suited_options(layer, record, options)
    warn_of_losses(record)
    warn_of_wrapping(record)

    energy_scale = energy_scale.to(layer.energy_scale)
    models = model_class(layer, support, energy_scale, closure)
    with full_precision(record.device), evaluating(layer.features):
        fitted = estimate(record, models, options)

    scale_ratio = _scale_ratio(models.constraint, pooled(record, len(energy_scale)))
    signal_names = layer.signals.labels(record.input_names or layer.input_names)
    messages = [
        *warnings_for(fitted, scale_ratio, signal_names),
        *_check_storage(fitted, models, record, layer.raw_linear.dtype),
    ]
    for message in messages:  # a user may have turned warnings into errors
        warn(message)

    _write_estimate(layer, fitted, energy_scale)
    _remember_record(layer, record, options)
    if options.scheme == "integral" and closure is None:  # beside a closure, the layer does not forecast alone
        factor = spread_factor(layer, record)
        layer.scale_noise(factor)
        fitted = replace(fitted, covariance=factor**2 * fitted.covariance)
    return FitResult(layer, fitted, record.skipped, messages, scale_ratio)


def refit_layer(
    layer: AnyLayer, record: Record, closure: Callable[..., Tensor] | None, options: dict[str, Any]
) -> FitResult[AnyLayer]:
    """Fit again on the last fit's support, and by its scheme unless the `options` name one."""
    for name in options:
        check_choice(name, "A keyword of refit", [field.name for field in fields(Options)])
    chosen = Options(**{"scheme": layer.scheme or "euler", **options})
    return fit_layer(layer, record, chosen, layer.kept.bool(), layer.energy_scale, closure)


def _suited_options(layer: ProjectedLayer, record: Record, options: Options) -> Options:
    """Return the options as they apply to this layer and this record, or raise if they cannot."""
    require_stored_weights(layer, "A fit")
    if options.bounded and callable(layer.known_drift):
        raise ConstraintError(
            f"{option('bounded', True)} cannot vouch for a known drift that is a function. Give it as a vector, or "
            f"leave out {option('bounded')}."
        )
    if not record.derivatives:
        return options
    if options.noisy_observations:
        raise DataError(f"{option('observation_noise')} needs successive steps, which derivatives lack. Leave it out.")
    # Derivatives are stored as pairs (x, x + dt * dxdt), on which Euler's scheme is the plain regression.
    return replace(options, scheme="euler")


def _write_estimate(layer: ProjectedLayer, fitted: Estimate, energy_scale: Tensor) -> None:
    layer._adopt(fitted, fitted.coefficients)
    layer.observation_sigma = None if fitted.observation_sigma is None else fitted.observation_sigma.cpu()
    has_same_rows = layer.kept.equal(fitted.support.to(layer.kept)) and layer.energy_scale.equal(energy_scale)
    if not has_same_rows:  # the rows of the constraint depend on both
        layer.kept.copy_(fitted.support)
        layer.energy_scale.copy_(energy_scale)
        layer._build_rows()


def _remember_record(layer: Any, record: Record, options: Options) -> None:
    """Keep what later calls need of the record: its step, its names, and where it ended."""
    last_run = record.runs[-1]
    layer.dt = record.dt
    layer.scheme = options.scheme
    layer.names = record.names or layer.names
    layer.clock = record.clock and list(record.clock)
    layer.initial_state = last_run.states[-1, -1].to("cpu", torch.float64, copy=True)
    # What `autofit` or training said of the earlier weights no longer holds.
    layer.notes = ""
    layer.chosen_by = None
    if record.input_range is not None:
        input_range = record.input_range
        if options.input_range is not None:
            input_range = checked_range(options.input_range, record.inputs, record.device)
        layer.input_range.copy_(input_range)
        layer.input_names = record.input_names or layer.input_names
    if last_run.drive.times is not None and layer.period is not None:
        layer.initial_time = float(last_run.drive.times[-1, -1])


def model_class(
    layer: ProjectedLayer, support: Tensor, energy_scale: Tensor, closure: Callable[[Tensor], Tensor] | None = None
) -> ModelClass:
    """Describe the models that the layer can hold, for the estimator, which knows no `nn.Module`."""
    known_parts = [in_own_dtype(part, layer.signals) for part in (layer.known_drift, closure) if callable(part)]

    def known_function(states: Tensor, *signals: Tensor) -> Tensor:
        # The data may be on another device than the layer's own parts.
        arguments = [tensor.to(energy_scale.device) for tensor in (states, *signals)]
        with evaluating(layer.known_drift, closure):
            rates = [part(*arguments) for part in known_parts]
        return torch.stack(rates).sum(0).to(states.device)

    known_vector = None
    if isinstance(layer.known_drift, Tensor):
        known_vector = at_every_site(layer.known_drift, layer.dim)
    terms = layer._terms
    stencil = terms if isinstance(terms, Stencil) else None
    has_full_noise = layer.noise == "full"
    return ModelClass(
        constraint=layer._constraint_for(energy_scale),
        support=support,
        correlated=has_full_noise and stencil is None,
        known_vector=known_vector,
        known_function=known_function if known_parts else None,
        signals=layer.signals,
        library=layer._library,
        stencil=stencil,
        neighbour_noise=has_full_noise and stencil is not None,
    )


def standardizing_scale(constraint: Constraint, record: Record) -> Tensor:
    """Return each state's standard deviation, or 1 for a constant one."""
    if constraint is not None and not (isinstance(constraint, EnergyConstraint) and constraint.weight is None):
        raise ConstraintError(
            f"{option('standardize', True)} chooses the energy's weight, but this layer's constraint already fixes its "
            f"own. Use {option('constraint', 'energy')}, or leave standardize out."
        )
    _, spread = mean_and_spread(record)
    return spread.where(spread > 0, 1)


def _check_storage(fitted: Estimate, model: ModelClass, record: Record, dtype: torch.dtype) -> list[str]:
    """Raise if the layer's dtype cannot hold the estimate, and return a warning if it blurs the drift."""
    stored = fitted.coefficients.to(dtype)
    if not (stored.isfinite().all() and fitted.covariance.isfinite().all()):
        raise DataError(f"In these units the coefficients overflow {dtype}. Rescale the states or the time.")
    sample = None if dtype == torch.float64 or model.stencil else record.sample(64)
    if sample is None:
        return []
    signals = each_step(model.signals.over_steps(sample.drive), 1)[0]
    terms = model.terms.features(sample.states[0], signals).T
    error, drift = ((part @ terms).norm(dim=1) for part in (stored - fitted.coefficients, fitted.coefficients))
    if not (error > BLURRED * drift)[record.highest > record.lowest].any():
        return []
    return [f"Far from the origin, {dtype} loses the drift's digits. Subtract the mean from x, or use a float64 layer."]


def _scale_ratio(constraint: Constraint, record: Record) -> float:
    """Return the largest state's range over the smallest's, in the conserved energy. A large ratio suggests units."""
    if not isinstance(constraint, EnergyConstraint):
        return 1.0  # with no energy, the fit does not depend on any state's unit
    weights = energy_weight(constraint, record.dim, record.device).diagonal()
    ranges = (record.highest - record.lowest) * weights.sqrt()
    if not ranges.any():
        return 1.0
    return float(ranges.max() / ranges[ranges > 0].min())


def blurs_step(terms: Tensor, state: Tensor, sigma: Tensor, dt: float, dtype: torch.dtype) -> bool:
    """Whether rounding the `terms` ``(r, p)`` of the drift at a typical `state` to `dtype` spoils a step from there.

    Far from the origin the terms are large and cancel, so their rounding can exceed both their sum and the noise.
    """
    error = torch.finfo(dtype).eps / 2 * terms.abs().sum(1) * dt
    step = terms.sum(1).abs() * dt + sigma * dt**0.5
    return bool(((error > BLURRED_STEP * step) & (step > AT_REST * state.abs())).any())


@torch.no_grad()
def spread_factor(model: Model, record: Record) -> float:
    """Return the factor on a model's noise at which short forecasts of a record have the spread of their error.

    A smooth record has no noise, so the residuals of an integral fit say little about the errors of forecasts: they
    may be a thousand times smaller, or in a stiff model far larger. So the noise is set by those errors themselves.
    The spread and the error are matched in the geometric mean over leads that double from one step.
    """
    longest = min(LONGEST_LEAD, statistics.median_high(record.lengths) - 1)
    windows = record.sample(max(VALUES // model.dim, FEWEST_STARTS), longest + 1)
    assert windows is not None
    device = next(model.parameters()).device
    truth = moved(torch.stack(windows.states), device)
    starts = truth[0]

    method, substeps = stepping_for(model, starts, record.dt, record.input_range)
    schedule = schedule_for(model, longest, record.dt, substeps, method, windows.drive)
    lengths: Tensor | float = schedule.step
    if not record.even:
        uneven = moved(windows.dt, device).expand(-1, len(starts)) / substeps
        schedule = schedule._replace(uneven=uneven)
        lengths = uneven.repeat_interleave(substeps, 0)[..., None]
    draws = torch.randn(longest * substeps, *starts.shape, generator=as_generator(0, HOST), device=HOST)
    increments = draws.to(truth) * lengths**0.5
    with evaluating(model):
        quiet = advance(model, (starts,), schedule, None, 0 * increments).path
        noisy = advance(model, (starts,), schedule, None, increments).path

    leads = [2**power for power in range(longest.bit_length())]
    squared_error = (quiet - truth)[leads].square().nanmean((1, 2))
    squared_spread = (noisy - quiet)[leads].square().nanmean((1, 2))
    squares = moved(torch.stack([squared_error, squared_spread]), record.device).double()
    record.total(squares)
    factor = (squares[0] / squares[1]).log().mean().div(2).exp()
    return float(factor) if factor.isfinite() and factor > 0 else 1.0  # a model may be exact, or diverge
