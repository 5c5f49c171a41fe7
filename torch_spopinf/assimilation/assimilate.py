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
from torch_spopinf.typing import ArrayLike, StateFunction, Times, Trajectories

LOCAL_MEMBERS = 32
FEWEST, MOST = 64, 512
COPIES = 8  # of the members' window that an analysis holds at once


def assimilate(
    model: Model,
    y: Trajectories,
    dt: float | None = None,
    *,
    noise: ArrayLike | None = None,
    operator: ArrayLike | StateFunction | None = None,
    sensors: ArrayLike | None = None,
    members: int | None = None,
    lag: int = 0,
    inflation: float | None = None,
    u: ArrayLike | None = None,
    t0: Times = UNSTATED,
    seed: Seed = None,
    differentiable: bool = False,
    after: Analysis | None = None,
) -> Analysis:
    """Estimate a model's states from noisy sensors with gaps, by an ensemble square-root filter.

    The ensemble starts from the model's own long run. On a lattice, the analysis is localised.

    Args:
        model: Any fitted model.
        y: The observations ``(time, p)``, with NaN wherever nothing was seen. If they have their own times, these may
            skip steps, and each row is moved to the nearest step. For a model with a basis or a lattice, they may be
            whole fields.
        dt: The step between rows. Irregular times are rounded to it. Default: from the times of `y`, or else the step
            of the model.
        noise: The standard deviation of the sensors' errors: one number, or one for each column of `y`. The errors are
            taken to be independent and white. Default: estimated.
        operator: What the sensors see. Give a list of states by number or name, a matrix ``(p, r)``, or a function from
            rows ``(n, r)`` to ``(n, p)``. Default: the states that the columns name, or else all states.
        sensors: For a model with a basis, the points of the field that the sensors see. Give flat indices ``(p,)``, or
            ``(p, axes)``. The variance that the basis leaves out there is added to the noise.
        members: The size of the ensemble. Default: from 64 to 512, by the size of the model, and 32 on a lattice.
        lag: Each estimate also uses the observations of this number of later steps. 0 filters, and more smooths.
        inflation: A fixed factor on the spread before each analysis. Default: it adapts to the innovations.
        u: The inputs, with one row for each row of `y` and no gaps.
        t0: The time of the first row of `y`, which sets the phase of a season.
        seed: A number or a ``torch.Generator`` for the noise. Default: torch's global generator.
        differentiable: Whether the result has gradients with respect to the model's parameters and a given `noise`. The
            first ensemble and the inflation count as constants, so fix `inflation` when you optimise.
        after: An earlier analysis to continue. `y` then starts one step after its end, or later if both have times. The
            step and the members stay the same. By default, so do the sensors and their noise.

    Returns:
        An `Analysis`, with one row for each step.

    Raises:
        DataError: If the observations do not suit the sensors, or their times lie too far from the steps.
        SPOpInfError: If the model is not fitted, or an option is not valid.

    Example:
        >>> import torch
        >>> import torch_spopinf as sp
        >>> model = sp.systems.lorenz84().model
        >>> x = model.simulate([1.0, 1.0, 1.0], steps=300, dt=0.05, substeps=5, seed=0)
        >>> y = x[:, [0, 2]] + 0.1 * torch.randn(301, 2, generator=torch.Generator().manual_seed(1))
        >>> analysis = sp.assimilate(model, y, dt=0.05, operator=[0, 2], noise=0.1, seed=0)
        >>> bool((analysis.mean - x)[50:, 1].std() < 0.15)  # the state that no sensor sees
        True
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
