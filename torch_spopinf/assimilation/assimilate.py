"""From a model and its sensors' record to an estimate of its states."""

import math
from typing import Any

import torch

from torch_spopinf._devices import has_float64
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_positive, check_flag
from torch_spopinf.assimilation.analysis import Analysis
from torch_spopinf.assimilation.draws import MEMBERS_A_VALUE
from torch_spopinf.assimilation.filter import Filter
from torch_spopinf.assimilation.noise import estimated_variance, given_variance, inherited_variance
from torch_spopinf.assimilation.observations import Observations, as_observations
from torch_spopinf.data.timeline import ROUNDED
from torch_spopinf.errors import SPOpInfError, option, warn, wording
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model

LOCAL_MEMBERS = 32
FEWEST, MOST = 64, 512
COPIES = 8  # of the members' window that an analysis holds at once


def assimilate(
    model: Model,
    y: Any,
    dt: float | None = None,
    *,
    noise: Any = None,
    operator: Any = None,
    sensors: Any = None,
    members: int | None = None,
    lag: int = 0,
    inflation: float | None = None,
    u: Any = None,
    t0: Any = UNSTATED,
    seed: Seed = None,
    differentiable: bool = False,
    after: Analysis | None = None,
) -> Analysis:
    """Estimate a model's states by an ensemble square-root filter, which starts from the model's own climate.

    Args:
        y: The observations ``(time, p)``, a row every `dt` and NaN wherever nothing was seen. Times of its own may skip
            steps, and a row near a step is moved to it. For a model with a basis, it may be whole fields.
        dt: The step between rows. Irregular times are rounded to it. Default: by the times, or else the model's.
        noise: The sensors' standard deviation: one, or one a sensor. Default: estimated.
        operator: What they see: a list of states, a matrix ``(p, r)``, or a function of rows ``(n, r)``. Default: all
            the states, or those that the columns name.
        sensors: Or points of the basis's field: flat indices, or one index an axis. What the basis leaves out there
            is added to the noise.
        members: Default: 1.5 for each value of the model's past, the lag and the noise, within 64 to 512.
            On a lattice, where the analysis is local, 32.
        lag: Each estimate also uses the observations of so many later steps.
        inflation: A fixed factor on the spread before each analysis. Default: it adapts to the innovations.
        u: The inputs beside `y`, and `t0` the time of its first row, as in `forecast`.
        differentiable: Whether the result has gradients, by the model's parameters and a given `noise`.
        after: An earlier analysis, whose ensemble goes on in place of a new one. `y` starts one step after its end, or
            later if its times say so. The step and the members stay, and by default so do the sensors and their noise.

    Returns:
        The `Analysis`, with one row for each step. With `after`, the first is the step after the earlier one's last.
    """
    require_model(model)
    if (layer := find_layer(model)) is not None and not layer.fitted:
        learn = wording("use fit_to_observations", "learn it with --from-observations")
        raise SPOpInfError(f"The model has not been fitted. Fit it first, or {learn}.")
    check_flag(differentiable, "differentiable")
    lag = as_count(lag, "lag", least=0)
    if inflation is not None and (inflation := as_positive(inflation, "inflation")) < 1:
        raise SPOpInfError(f"inflation is {inflation}. It multiplies the spread, so give at least 1.")
    with evaluating(model, operator), torch.set_grad_enabled(bool(differentiable)):
        if after is not None:
            _require_unchanged(after, model, dt, members, t0)
            return warned(_continued(after, model, y, noise, (operator, sensors), lag, inflation, u, number_of(seed)))
        observed = as_observations(model, y, dt, operator, sensors, u, t0)
        variance = None if noise is None else given_variance(noise, observed, model)
        with torch.no_grad():
            ensemble = Filter(model, observed, member_count(model, members, observed, lag), number_of(seed))
        variance = estimated_variance(ensemble, observed, inflation) if variance is None else variance
        return warned(Analysis(ensemble, observed, variance, lag, ensemble.run(observed, variance, lag, inflation)))


def _require_unchanged(after: Any, model: Model, dt: Any, members: Any, t0: Any) -> None:
    if not isinstance(after, Analysis):
        raise SPOpInfError(f"after is a {type(after).__name__}. Pass the result of an earlier call.")
    if (model.dim, model.history_length) != (after.model.dim, after.model.history_length):
        raise SPOpInfError("after is the analysis of a model with other states. Pass the same model, or leave it out.")
    is_same_step = dt is None or math.isclose(as_positive(dt, "dt"), after.dt, rel_tol=ROUNDED)
    if not is_same_step or members not in (None, after.members) or t0 is not UNSTATED:
        raise SPOpInfError("An analysis goes on with its own step, members and time. Leave out dt, members and t0.")


def _continued(
    after: Analysis,
    model: Model,
    y: Any,
    noise: Any,
    sensing: tuple[Any, Any],
    lag: int,
    inflation: float | None,
    u: Any,
    seed: int,
) -> Analysis:
    """Return the analysis of `y` by the ensemble of an earlier one. `sensing` is the operator and the sensors."""
    earlier = after.observed
    observed = as_observations(model, y, None, *sensing, u, UNSTATED, earlier).after(earlier)
    if noise is None:
        variance = inherited_variance(after.noise, earlier, observed)
    else:
        variance = given_variance(noise, observed, model)
    with torch.no_grad():
        ensemble = Filter(
            model, observed, member_count(model, after.members, observed, lag), seed, None, after._climate
        )
    track = ensemble.run(observed, variance, lag, inflation, after._end)
    return Analysis(ensemble, observed.without_first_step(), variance, lag, track.without_first_step())


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise SPOpInfError(f"model is a {type(model).__name__}. Pass a layer, a hybrid or a memory first, then y.")
    if not has_float64(device := next(model.parameters()).device):
        raise SPOpInfError(f"A filter needs float64, which {device.type} lacks. Move the model to the CPU.")


def member_count(model: Model, members: Any, observed: Observations, lag: int) -> int:
    """Return the user's or the default, if there is room for them."""
    window = model.dim * (min(lag, len(observed.values)) + model.history_length)
    usual = (
        LOCAL_MEMBERS if model.lattice else min(max(FEWEST, math.ceil(MEMBERS_A_VALUE * (window + model.dim))), MOST)
    )
    members = usual if members is None else as_count(members, "members", least=2)
    size = 8.0 * (COPIES * members * window + 6 * model.dim * len(observed.values))
    require_memory(size, "This filter", f"Lower {option('members')} or {option('lag')}.", observed.values.device)
    return members


def number_of(seed: Seed) -> int:
    """Return a seed by which every pass draws the same numbers."""
    generator = as_generator(seed, seed.device if isinstance(seed, torch.Generator) else torch.device("cpu"))
    return int(torch.randint(2**31, (), generator=generator, device="cpu" if generator is None else generator.device))


def warned(analysis: Analysis) -> Analysis:
    for message in analysis.warnings:
        warn(message)
    return analysis
