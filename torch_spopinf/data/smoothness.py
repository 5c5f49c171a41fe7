"""Whether a record is smooth, as the output of a deterministic solver is, or driven by noise."""

import torch

from torch_spopinf.data.record import Record

VALUES = 100_000  # that are looked at
ROUGH = 3.0  # each further difference of a noisy path multiplies its mean square by over 3.3; of a smooth one by less
ROUNDING = 1e-3  # a fourth difference below this share of the first may be rough by its rounding alone


def is_smooth(record: Record) -> bool:
    """Return whether most states have high differences that show no noise. Runs of under six rows cannot tell."""
    windows = record.sample(max(VALUES // record.dim, 16), 6)
    if windows is None:
        return record.count(3) > 0
    states = torch.stack(windows.states)
    first, fourth, fifth = (states.diff(order, dim=0)[0].square().mean(0) for order in (1, 4, 5))
    is_rough = (fifth > ROUGH * fourth) & (fourth > ROUNDING**2 * first)
    return bool(is_rough.double().mean() < 0.5)
