"""Probes for a Jacobian's diagonal that draw no random numbers: a row of a Hadamard matrix for each window.

With signs ``s``, ``s_i (s J)_i`` is ``J_ii`` plus terms ``s_i s_j J_ji``. The matrix's columns are orthogonal, so those
terms average to zero over a window's place in a shuffled batch, and what the windows share cancels within each batch.
The loss stays a function of the weights and the batch alone, as a line search needs.
"""

import torch
from torch import Tensor

FEWEST_MATRICES = 4  # in a batch; a last, partial one then leaves at most an eighth of a few terms, and less of most


def balanced_signs(states: Tensor) -> Tensor | None:
    """Return signs ``(time * batch, r)`` for states ``(time, batch, r)``, or None if the batch cannot balance them."""
    times, batch, dim = states.shape
    doublings = (dim - 1).bit_length()
    order = 1 << doublings
    if batch < FEWEST_MATRICES * order:
        return None
    matrix = states.new_ones(1, 1)
    for _ in range(doublings):
        matrix = torch.cat([torch.cat([matrix, matrix], dim=1), torch.cat([matrix, -matrix], dim=1)])
    return matrix[:, :dim].repeat(times, -(-batch // order), 1)[:, :batch].flatten(0, 1)
