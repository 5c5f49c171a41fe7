"""Proper scores of ensemble forecasts. Lower is better, and only the right spread earns the lowest score."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_tensor
from torch_spopinf.errors import DataError
from torch_spopinf.typing import ArrayLike

FEW_MEMBERS = 32  # up to here all pairs are taken at once, which is the quickest for the ensembles of training
DIFFERENCES = 1 << 21  # numbers in a block of the differences between more members: enough to hide the loop's cost


def energy_score(ensembles: ArrayLike, outcomes: ArrayLike) -> Tensor:
    """Compute the energy score ``E|X - y| - E|X - X'| / 2`` of ensemble forecasts. Lower is better.

    This is the fair estimate, whose mean does not depend on the number of members. A single member scores its distance
    from the outcome.

    Args:
        ensembles: The forecasts ``X``, of shape ``(..., members, r)``.
        outcomes: What happened, ``y``, of shape ``(..., r)``.

    Returns:
        The scores, of shape ``(...)``. They are differentiable.

    Example:
        >>> import torch_spopinf as sp
        >>> sp.analysis.energy_score([[3.0, 4.0]], [0.0, 0.0]).item()
        5.0
    """
    ensembles, outcomes = _checked(ensembles, outcomes)
    members = ensembles.shape[-2]
    spread = _distance_sum(ensembles, ensembles) if members <= FEW_MEMBERS else _SpreadInBlocks.apply(ensembles)
    return (ensembles - outcomes[..., None, :]).norm(dim=-1).mean(-1) - spread / (2 * members * max(members - 1, 1))


def crps(ensembles: ArrayLike, outcomes: ArrayLike) -> Tensor:
    """Compute the continuous ranked probability score, which is the `energy_score` of each state alone.

    Args:
        ensembles: The forecasts ``X``, of shape ``(..., members, r)``.
        outcomes: What happened, ``y``, of shape ``(..., r)``.

    Returns:
        The scores, of shape ``(..., r)``.
    """
    ensembles, outcomes = _checked(ensembles, outcomes)
    members = ensembles.shape[-2]
    errors = (ensembles - outcomes[..., None, :]).sort(dim=-2).values
    # Among the sorted members, number i exceeds i others and falls short of the rest.
    excess = 2 * torch.arange(members, dtype=errors.dtype, device=errors.device) - (members - 1)
    return errors.abs().mean(-2) - (excess[:, None] * errors).sum(-2) / (members * max(members - 1, 1))


class _SpreadInBlocks(torch.autograd.Function):
    """The sum of the distances between all members, a block of them at a time. No distance is kept for the gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(ensembles: Tensor) -> Tensor:
        total, length = ensembles.new_zeros(()), _block_length(ensembles)
        for first in range(0, ensembles.shape[-2], length):
            block, later = ensembles[..., first : first + length, :], ensembles[..., first + length :, :]
            total = total + _distance_sum(block, block) + 2 * _distance_sum(block, later)
        return total

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (ensembles,) = context.saved_tensors
        pulls, length = torch.empty_like(ensembles), _block_length(ensembles)
        for first in range(0, ensembles.shape[-2], length):
            block = ensembles[..., first : first + length, :]
            total, pull_back, *_ = torch.func.vjp(lambda some: _distance_sum(some, ensembles), block)
            (pulls[..., first : first + length, :],) = pull_back(torch.ones_like(total))
        return 2 * gradient[..., None, None] * pulls  # each distance counts from both of its ends


def _block_length(ensembles: Tensor) -> int:
    return max(DIFFERENCES // max(ensembles.numel(), 1), 1)


def _distance_sum(some: Tensor, others: Tensor) -> Tensor:
    """Distances from inner products would cancel for a narrow ensemble far from the origin."""
    return torch.cdist(some, others, compute_mode="donot_use_mm_for_euclid_dist").sum((-1, -2))


def _checked(ensembles: Any, outcomes: Any) -> tuple[Tensor, Tensor]:
    ensembles, outcomes = as_tensor(ensembles, "ensembles"), as_tensor(outcomes, "outcomes")
    batches = zip(reversed(ensembles.shape[:-2]), reversed(outcomes.shape[:-1]), strict=False)
    matching = all(ours == theirs or 1 in (ours, theirs) for ours, theirs in batches)
    if ensembles.ndim < 2 or ensembles.shape[-1:] != outcomes.shape[-1:] or not matching or not ensembles.shape[-2]:
        raise DataError(
            f"ensembles has shape {tuple(ensembles.shape)} and outcomes {tuple(outcomes.shape)}. "
            "Give (..., members, r) and (..., r)."
        )
    return ensembles if ensembles.is_floating_point() else ensembles.double(), outcomes.to(ensembles.device)
