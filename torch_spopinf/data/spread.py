"""Simple statistics of a record: the mean and the spread of its states, and whether it is smooth."""

import torch
from torch import Tensor

from torch_spopinf.data.record import Record

CHUNK, NUMBERS = 1 << 14, 1 << 22  # the most states, and the most numbers, to hold at once
VALUES = 100_000  # that are looked at
ROUGH = 3.0  # each further difference of a noisy path multiplies its mean square by over 3.3; of a smooth one by less
ROUNDING = 1e-3  # a fourth difference below this share of the first may be rough by its rounding alone


def mean_and_spread(record: Record) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation of the states where transitions start, each ``(r,)``."""
    middle = record.lowest / 2 + record.highest / 2  # summing about it keeps the digits of data far from zero
    sums = middle.new_zeros(3, record.dim)
    for (start, _), *_ in record.chunks(max(min(CHUNK, NUMBERS // record.dim), 1)):
        offsets = start - middle
        sums += torch.stack([torch.full_like(middle, len(start)), offsets.sum(0), offsets.square().sum(0)])
    record.total(sums)
    offset, mean_square = sums[1:] / sums[0]
    return middle + offset, (mean_square - offset.square()).clamp(min=0).sqrt()


def mean_and_covariance(record: Record) -> tuple[Tensor, Tensor]:
    """Return those of the states where transitions start, over all shards."""
    mean, _ = mean_and_spread(record)
    count = mean.new_tensor(record.count())
    products = mean.new_zeros(record.dim, record.dim)
    for (start, _), *_ in record.chunks(CHUNK):
        products += (start - mean).T @ (start - mean)
    record.total(count, products)
    return mean, products / count


def is_smooth(record: Record) -> bool:
    """Return whether most states have high differences that show no noise. Runs of under six rows cannot tell."""
    windows = record.sample(max(VALUES // record.dim, 16), 6)
    if windows is None:
        return record.count(3) > 0
    states = torch.stack(windows.states)
    first, fourth, fifth = (states.diff(order, dim=0)[0].square().mean(0) for order in (1, 4, 5))
    is_rough = (fifth > ROUGH * fourth) & (fourth > ROUNDING**2 * first)
    return bool(is_rough.double().mean() < 0.5)
