"""Whether a noise that depends on the state is clearly better than a constant one.

The energy score of a forecast hardly tells the two apart, though they give very different rates of extreme events.
The likelihood of one step does. It misleads about a drift, so both noises are given the same drift here.
"""

import torch

from torch_spopinf.data.record import Record
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.hybrid import HybridSDE, amplitude_under
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.sde import drift_under

TRANSITIONS = 20_000  # the most that are scored
BLOCKS = 20  # stretches of them, which count as independent
SIGNIFICANT = 3.0  # standard errors
WORTH_KEEPING = 0.003  # nats for each value, which an amplitude that varies by about 5% gains


def likelihood_gain(model: Model, held_out: Record) -> float:
    """Return the log-likelihood for each value by which a hybrid's `diffusion` beats the best constant noise.

    The result is zero unless that gain is clear, and for a model without such a noise.
    """
    steps = held_out.sample(TRANSITIONS)
    if not isinstance(model, HybridSDE) or model.diffusion is None or steps is None or len(steps.states[0]) < BLOCKS:
        return 0.0
    start, end = steps.states
    dt = steps.dt[0, :, None]
    signals = model.signals.over_steps(steps.drive)
    held = None if signals is None else signals[0]
    drift = (drift_under(model, start, held) + drift_under(model, end, held)) / 2
    residuals = (end - start - drift * dt) / dt.sqrt()
    # A season scales a constant noise too, so it is no merit of the network.
    constant = amplitude_under(HybridSDE(model.layer, None), start, held)
    gains = _log_likelihoods(residuals, amplitude_under(model, start, held)) - _log_likelihoods(residuals, constant)
    by_block = torch.stack([block.nanmean() for block in gains.tensor_split(BLOCKS)])
    gain = float(by_block.mean())
    # Wilcoxon's signed-rank test. A t-test would take the large gain of one burst for a sign of uncertainty.
    ranks = 1.0 + by_block.abs().argsort().argsort()
    significance = float((ranks * by_block.sign()).sum() / ranks.norm())
    return gain if significance > SIGNIFICANT and gain > WORTH_KEEPING else 0.0


def with_noise_of(start: Model, trained: Model) -> Model | None:
    """Return a copy of a trained hybrid with the `diffusion` that it started from, or None if that has not changed."""
    before, after = (model.named_parts().get("diffusion") for model in (start, trained))
    if not (
        isinstance(trained, HybridSDE) and isinstance(before, torch.nn.Module) and isinstance(after, torch.nn.Module)
    ):
        return None
    if all(map(torch.equal, before.parameters(), after.parameters())):
        return None
    undone = copied(trained)
    undone.named_parts()["diffusion"].load_state_dict(before.state_dict())
    return undone


def _log_likelihoods(residuals: torch.Tensor, amplitudes: torch.Tensor) -> torch.Tensor:
    """Return them ``(n, r)`` up to a constant, once each state's amplitude has its best overall size."""
    size = (residuals / amplitudes).square().mean(0).sqrt()
    deviations = size * amplitudes.abs()
    return -(residuals / deviations).square() / 2 - deviations.log()
