"""The size of the noise of a fit by the integral scheme.

A smooth record has no noise, so the residuals of the fit say little about the errors of forecasts: they may be a
thousand times smaller, or in a stiff model far larger. The noise is therefore set by those errors themselves.
"""

import statistics

import torch

from torch_spopinf._devices import HOST, moved
from torch_spopinf.data.record import Record
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import advance, schedule_for, stepping_for

LONGEST_LEAD = 16  # steps
VALUES = 4096  # in all the starts together
FEWEST_STARTS = 4


@torch.no_grad()
def spread_factor(model: Model, record: Record) -> float:
    """Return the factor on a model's noise at which short forecasts of a record have the spread of their error.

    The two are matched in the geometric mean over leads that double from one step.
    """
    longest = min(LONGEST_LEAD, statistics.median_high(record.lengths) - 1)
    windows = record.sample(max(VALUES // model.dim, FEWEST_STARTS), longest + 1)
    assert windows is not None
    device = next(model.parameters()).device
    truth = moved(torch.stack(windows.states), device)
    method, substeps = stepping_for(model, truth[0], record.dt, record.input_range)
    schedule = schedule_for(model, longest, record.dt, substeps, method, windows.drive)
    if not record.even:
        schedule = schedule._replace(uneven=moved(windows.dt, device).expand(-1, truth.shape[1]) / substeps)
    draws = torch.randn(longest * substeps, *truth[0].shape, generator=as_generator(0, HOST), device=HOST)
    lengths = schedule.step if schedule.uneven is None else schedule.uneven.repeat_interleave(substeps, 0)[..., None]
    increments = draws.to(truth) * lengths**0.5
    with evaluating(model):
        quiet, noisy = (advance(model, (truth[0],), schedule, None, size * increments).path for size in (0, 1))
    leads = [2**power for power in range(longest.bit_length())]
    squares = torch.stack(
        [(quiet - truth)[leads].square().nanmean((1, 2)), (noisy - quiet)[leads].square().nanmean((1, 2))]
    )
    squares = moved(squares, record.device).double()
    record.total(squares)
    factor = (squares[0] / squares[1]).log().mean().div(2).exp()
    return float(factor) if factor.isfinite() and factor > 0 else 1.0  # a model may be exact, or diverge
