"""Whether the mean or the variance of a record depends on the time since its runs began.

The tests weigh each state as in the squared norm of ``a @ metric``. Each asks for a change that is both too regular
to be chance and large enough to matter.
"""

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.structure.lattice import at_every_site

STAGES = 8  # the equal parts into which a trajectory is cut
SAMPLED_ROWS = 20_000  # the most rows of a run that are looked at
LEVELLING = 0.25  # a last change below this share of the mean change shows a drift that is dying out
DOMINANT = 0.25  # the share of the variance from which a drift of the mean matters
ORDERED = 0.7  # Kendall's rank correlation that 8 independent stages exceed in about 1 case of 70
VARIANCE_FACTOR = 2.0  # the growth or decay of the variance that matters, from the first quarter to the last
SIGNIFICANT = 4.0  # standard errors of a change that many trajectories share
SHARED = 0.1  # the share of the trajectories' own movement from which such a change matters


def keeps_drifting(record: Record, metric: Tensor) -> bool:
    """Return whether the means of every run move one way to its end, by much of the variance.

    Inputs that vary may account for a drift, so a record with such inputs does not count as drifting.
    """
    weights = _weights(record, metric)
    return not _has_varying_inputs(record) and all(_mean_drifts(states, weights) for states in _time_lines(record))


def grows_or_decays(record: Record, metric: Tensor) -> bool:
    """Return whether the variance of every run has a strong trend, by the test of Mann and Kendall."""
    weights = _weights(record, metric)
    return not _has_varying_inputs(record) and all(_variance_trends(states, weights) for states in _time_lines(record))


def changes_with_age(record: Record, metric: Tensor) -> bool:
    """Return whether many trajectories differ alike between their first third and their last, by a paired t-test.

    A short run hardly moves, so the change is measured against the distance that the runs cover, and not against
    the variance. Stationary runs go in all directions, and then the common change is a small part of that distance.
    """
    unit = _weights(record, metric).sqrt()
    thirds = [_first_and_last_third(run.states, unit) for run in record.runs]
    center = torch.cat([(early + late).mean(0) / 2 for early, late in thirds]).mean(0)

    def log_energy(states: Tensor) -> Tensor:
        # The logarithm lets small and large trajectories count alike.
        return (states - center).square().sum(-1).mean(0).clamp(min=torch.finfo(states.dtype).tiny).log()

    shifts = torch.cat([(late - early).mean(0) for early, late in thirds])
    growths = torch.cat([log_energy(late) - log_energy(early) for early, late in thirds])
    movement = torch.cat([(late - early).square().sum(-1).mean(0) for early, late in thirds]).mean()
    variance = torch.cat([log_energy(early).exp() for early, _ in thirds]).mean()
    change_of_mean = _significant_mean(shifts).square().sum()
    change_of_variance = _significant_mean(growths).abs() * variance
    return bool(torch.maximum(change_of_mean, change_of_variance) > SHARED * movement)


def _weights(record: Record, metric: Tensor) -> Tensor:
    return at_every_site(metric.square().sum(1), record.dim)


def _has_varying_inputs(record: Record) -> bool:
    inputs = [run.drive.inputs for run in record.runs if run.drive.inputs is not None]
    return any(bool((values != values[0]).any()) for values in inputs)


def _time_lines(record: Record) -> list[Tensor]:
    """Return a sample ``(time, batch, r)`` of each run. The stretches of one trajectory are joined again."""
    if record.consecutive:
        stride = max(record.count() // SAMPLED_ROWS, 1)
        return [torch.cat([run.states[::stride] for run in record.runs]).double()]
    return [run.states[:: max(len(run.states) // SAMPLED_ROWS, 1)].double() for run in record.runs]


def _mean_drifts(states: Tensor, weights: Tensor) -> bool:
    if len(states) < 2 * STAGES:
        return False
    means = torch.stack([stage.mean((0, 1)) for stage in states.tensor_split(STAGES)])
    changes = means.diff(dim=0)
    one_way = (changes * changes[0] > 0).all(0)
    goes_on = changes[-1].abs() > LEVELLING * changes.mean(0).abs()
    drifting_variance = (means.var(0, correction=0) * (one_way & goes_on)) @ weights
    return bool(drifting_variance > DOMINANT * states.var((0, 1)) @ weights)


def _variance_trends(states: Tensor, weights: Tensor) -> bool:
    if len(states) < 2 * STAGES:
        return False
    energies = (states - states.mean((0, 1))).square() @ weights
    variances = torch.stack([stage.mean() for stage in energies.tensor_split(STAGES)])
    pairs = STAGES * (STAGES - 1) / 2
    rank_correlation = (variances - variances[:, None]).sign().triu().sum() / pairs
    first, *_, last = (quarter.mean() for quarter in variances.tensor_split(4))
    is_large = torch.maximum(first / last, last / first) > VARIANCE_FACTOR
    return bool(rank_correlation.abs() > ORDERED and is_large)


def _first_and_last_third(states: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    rows = max(len(states) // 3, 1)
    stride = max(rows * states.shape[1] // SAMPLED_ROWS, 1)
    return states[:rows:stride] * unit, states[-rows::stride] * unit


def _significant_mean(values: Tensor) -> Tensor:
    """Return the mean over the first axis, or zero where it could be chance."""
    mean = values.mean(0)
    standard_error = values.std(0) / len(values) ** 0.5
    return mean.where(mean.abs() > SIGNIFICANT * standard_error, 0)
