"""The sensors' noise: as it is given, or as the record shows it."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import median_along
from torch_spopinf._tensors import as_finite, as_tensor
from torch_spopinf.assimilation.filter import Filter
from torch_spopinf.assimilation.observations import Observations
from torch_spopinf.assimilation.series import neighbours
from torch_spopinf.data.labels import labelled
from torch_spopinf.errors import DataError, option
from torch_spopinf.nn.models.model import Model
from torch_spopinf.structure.lattice import Lattice

FAINTEST = 1e-10  # of a sensor's variance: less noise than this would drown in the rounding of an analysis
FEWEST = 10  # values, without which a sensor is given at least the noise of the others
PILOT, PASSES, CLOSE = 500, 12, 0.04  # analyses in a pass of the estimate, its most passes, and the change that ends it


def given_variance(noise: Any, observed: Observations, model: Model) -> Tensor:
    """Return that ``(p,)`` of a user's standard deviations, with what a basis leaves out."""
    given = labelled(noise)
    if given.names is not None:
        given = given.in_order(observed.column_names or _names_of_sensed(observed, model), "sensors", "noise")
    levels, count = as_tensor(given.values, "noise").to(observed.values), observed.values.shape[1]
    remedy = f"Give one standard deviation that is not negative, or {count}."
    if levels.shape not in ((), (1,), (count,)):
        raise DataError(f"{option('noise')} has shape {tuple(levels.shape)}. {remedy}")
    if (as_finite(levels, "noise") < 0).any():
        raise DataError(f"{option('noise')} holds {float(levels.min()):g}. {remedy}")
    return floored(levels.square() + observed.sensors.left_out, observed)


def inherited_variance(noise: Tensor, earlier: Observations, observed: Observations) -> Tensor:
    """Return the variance of each sensor, given the `noise` that the sensors had in an `earlier` record."""
    before, now = (_identities(record) for record in (earlier, observed))
    if not set(now) <= set(before):
        raise DataError(f"y has sensors that the earlier analysis did not have. Give their {option('noise')}.")
    return noise.square() if now == before else noise.square()[[before.index(sensor) for sensor in now]]


def _identities(observed: Observations) -> list[Any]:
    """Return what tells the sensors apart: the state or the point that each sees, or else its name or its place."""
    for seen in (observed.sensors.states, observed.sensors.points):
        if seen is not None:
            return seen.tolist()
    return observed.column_names or list(range(observed.values.shape[1]))


def _names_of_sensed(observed: Observations, model: Model) -> list[str] | None:
    if observed.sensors.states is None or model.names is None:
        return None
    return [model.names[state] for state in observed.sensors.states.tolist()]


def floored(variance: Tensor, observed: Observations) -> Tensor:
    values = observed.values.detach()
    scale = (values - values.nanmean(0)).square().nanmean(0).nan_to_num()
    scale = scale.where(scale > 0, scale.amax() if scale.any() else 1.0)
    return torch.maximum(variance, (FAINTEST * scale).clamp(min=observed.sensors.left_out))


def roughness(observed: Observations, lattice: Lattice | None) -> Tensor:
    """Return the most variance that white noise can have, by how far values lie off the line between their neighbours.

    This is the estimate of Gasser, Sroka and Jennen-Steinmetz (1986), from the closer half of the neighbours.
    """
    values = observed.values.detach()
    earlier, later = neighbours(values.isfinite())
    rows = torch.arange(len(values), device=values.device)[:, None]
    before, after = earlier.roll(1, 0), later.roll(-1, 0)
    spans = (after - before).double().where((before < rows) & (rows < after) & values.isfinite(), torch.nan)
    share = (rows - before) / spans
    misfits = values - torch.lerp(values.gather(0, before), values.gather(0, after), share)
    squares = misfits.square() / (1 + share.square() + (1 - share).square())
    return floored(sensor_means(squares.where(spans <= median_along(spans, 0), torch.nan), observed, lattice), observed)


def sensor_means(values: Tensor, observed: Observations, lattice: Lattice | None) -> Tensor:
    """Return each sensor's mean of values ``(time, p)``. On a lattice, those of one channel share theirs."""
    sums, counts = values.nansum(0), values.isfinite().sum(0).to(values)
    if lattice is not None and observed.sensors.states is not None:
        channels = torch.nn.functional.one_hot(observed.sensors.states // lattice.sites).to(values)
        sums, counts = (channels @ (part @ channels) for part in (sums, counts))
    if counts.sum() < FEWEST:
        raise DataError(f"There are too few observations to estimate their noise. Give it as {option('noise')}.")
    return (sums / counts).where(counts >= FEWEST, torch.fmax(sums / counts, sums.sum() / counts.sum()))


@torch.no_grad()
def estimated_variance(ensemble: Filter, observed: Observations, inflation: float | None) -> Tensor:
    """Return the variance at which innovations times analysis residuals average to it (Desroziers et al., 2005).

    It is approached from above, where a filter does not lose the truth.
    """
    lattice, pilot = ensemble.model.lattice, observed.first(PILOT)
    variance = most = roughness(observed, lattice)
    in_pilot = pilot.values.isfinite().sum(0) >= min(FEWEST, len(pilot.values) // 4)
    for _ in range(PASSES):
        track = ensemble.run(pilot, variance, inflation=inflation)
        products = track.innovations * (pilot.values - pilot.sensors.read(track.mean)) / variance
        ratio = sensor_means(products, pilot, lattice).where(in_pilot, 1).clamp(min=0.1)
        before, variance = variance, floored(torch.minimum(variance * ratio, most), observed)
        if (variance / before).log().abs().mean() < CLOSE:
            break
    return variance
