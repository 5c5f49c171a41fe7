"""Between a layer and the estimator: what goes in, and how the estimate is written back."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import full_precision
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
from torch_spopinf.nn.calls.builtin import require_stored_weights
from torch_spopinf.nn.calls.calling import evaluating, in_own_dtype
from torch_spopinf.nn.models.coefficients import AnyLayer
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.nn.models.result import FitResult
from torch_spopinf.nn.models.spread import spread_factor
from torch_spopinf.structure.constraints import Constraint, EnergyConstraint, energy_weight
from torch_spopinf.structure.lattice import at_every_site
from torch_spopinf.structure.signals import each_step
from torch_spopinf.structure.stencil import Stencil

BLURRED = 1e-3  # the share of the drift that rounding the coefficients may change without a warning


def fit_layer(
    layer: AnyLayer,
    record: Record,
    options: Options,
    support: Tensor,
    scale: Tensor,
    closure: Callable[[Tensor], Tensor] | None = None,
) -> FitResult[AnyLayer]:
    """Fit on a support ``(r, p)``, conserving the energy of ``a / scale``; only then touch the layer."""
    require_stored_weights(layer, "A fit")
    if options.bounded and callable(layer.known_drift):
        raise ConstraintError(
            f"{option('bounded', True)} cannot vouch for a known drift that is a function. Give it as a vector, or "
            f"leave out {option('bounded')}."
        )
    if record.derivatives:
        if options.noisy_observations:
            raise DataError(
                f"{option('observation_noise')} needs successive steps, which derivatives lack. Leave it out."
            )
        options = replace(options, scheme="euler")  # which is the plain regression on them
    warn_of_losses(record)
    warn_of_wrapping(record)
    scale = scale.to(layer.energy_scale)
    model = model_class(layer, support, scale, closure)
    with full_precision(record.device), evaluating(layer.features):
        fitted = estimate(record, model, options)
    scale_ratio = _scale_ratio(model.constraint, pooled(record, len(scale)))
    labels = layer.signals.labels(record.input_names or layer.input_names)
    messages = [
        *warnings_for(fitted, scale_ratio, labels),
        *_check_storage(fitted, model, record, layer.raw_linear.dtype),
    ]
    for message in messages:  # first, so that a warning turned into an error also leaves the layer alone
        warn(message)

    layer._adopt(fitted, fitted.coefficients)
    if not (layer.kept.equal(fitted.support.to(layer.kept)) and layer.energy_scale.equal(scale)):
        layer.kept.copy_(fitted.support)
        layer.energy_scale.copy_(scale)
        layer._build_rows()
    layer.dt, layer.names, layer.notes = record.dt, record.names or layer.names, ""
    layer.scheme, layer.clock = options.scheme, record.clock and list(record.clock)
    layer.chosen_by = None
    layer.observation_sigma = None if fitted.observation_sigma is None else fitted.observation_sigma.cpu()
    layer.initial_state = record.runs[-1].states[-1, -1].to("cpu", torch.float64, copy=True)
    _note_signals(layer, record, options)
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


def _note_signals(layer: Any, record: Record, options: Options) -> None:
    if record.input_range is not None:
        stated = options.input_range
        layer.input_range.copy_(
            record.input_range if stated is None else checked_range(stated, record.inputs, record.device)
        )
        layer.input_names = record.input_names or layer.input_names
    if (times := record.runs[-1].drive.times) is not None and layer.period is not None:
        layer.initial_time = float(times[-1, -1])


def model_class(
    layer: ProjectedLayer, support: Tensor, scale: Tensor, closure: Callable[[Tensor], Tensor] | None = None
) -> ModelClass:
    """Return the models that the layer can hold, as the estimator takes them."""
    parts = [in_own_dtype(part, layer.signals) for part in (layer.known_drift, closure) if callable(part)]

    def known_function(states: Tensor, *signals: Tensor) -> Tensor:
        arguments = [tensor.to(scale.device) for tensor in (states, *signals)]
        with evaluating(layer.known_drift, closure):
            return torch.stack([part(*arguments) for part in parts]).sum(0).to(states.device)

    stencil = terms if isinstance(terms := layer._terms, Stencil) else None
    return ModelClass(
        constraint=layer._constraint_for(scale),
        support=support,
        correlated=layer.noise == "full" and not stencil,
        known_vector=at_every_site(layer.known_drift, layer.dim) if isinstance(layer.known_drift, Tensor) else None,
        known_function=known_function if parts else None,
        signals=layer.signals,
        library=layer._library,
        stencil=stencil,
        neighbour_noise=layer.noise == "full" and stencil is not None,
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
    if not isinstance(constraint, EnergyConstraint):
        return 1.0  # with no energy, the fit does not depend on any state's unit
    ranges = (record.highest - record.lowest) * energy_weight(constraint, record.dim, record.device).diagonal().sqrt()
    return float(ranges.max() / ranges[ranges > 0].min()) if ranges.any() else 1.0
