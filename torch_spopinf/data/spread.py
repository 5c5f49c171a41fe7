"""The mean and spread of each state in a record."""

import torch
from torch import Tensor

from torch_spopinf.data.record import Record

CHUNK, NUMBERS = 1 << 14, 1 << 22  # the most states, and the most numbers, to hold at once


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
    count, products = mean.new_tensor(record.count()), mean.new_zeros(record.dim, record.dim)
    for (start, _), *_ in record.chunks(CHUNK):
        products += (start - mean).T @ (start - mean)
    record.total(count, products)
    return mean, products / count
