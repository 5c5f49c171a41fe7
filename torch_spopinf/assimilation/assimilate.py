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
from torch_spopinf.assimilation.noise import estimated_variance, given_variance
from torch_spopinf.assimilation.observations import Observations, as_observations
from torch_spopinf.errors import SPOpInfError, option, warn, wording
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.projected import find_layer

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
) -> Analysis:
    """Estimate a model's states by an ensemble square-root filter, which starts from the model's own climate.

    Args:
        y: The observations ``(time, p)``, a row every `dt` and NaN wherever nothing was seen. Times of its own may skip
            steps. For a model with a basis, it may be whole fields.
        dt: Default: the model's step.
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
        observed = as_observations(model, y, dt, operator, sensors, u, t0)
        variance = None if noise is None else given_variance(noise, observed)
        with torch.no_grad():
            ensemble = Filter(model, observed, member_count(model, members, observed, lag), number_of(seed))
        variance = estimated_variance(ensemble, observed, inflation) if variance is None else variance
        return warned(Analysis(ensemble, observed, variance, lag, ensemble.run(observed, variance, lag, inflation)))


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
