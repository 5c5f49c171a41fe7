"""What the sensors see of a model's states."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite, as_tensor
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import DataError, SPOpInfError, option, warn
from torch_spopinf.nn.calls.calling import own_dtype
from torch_spopinf.structure.kinds import NUDGE

BLOCK_VALUES = 1 << 18


class Sensors(NamedTuple):
    """From states ``(n, r)``, `read` gives the values ``(n, p)`` that the sensors would show without noise."""

    read: Callable[[Tensor], Tensor]
    size: int | None  # which a function does not say
    states: Tensor | None = None  # (p,), if each sees one state as it is
    points: Tensor | None = None  # (p,), or one point of a field
    linear: bool = True
    left_out: Tensor | float = 0.0  # the variance of what each sees beyond the model's states

    def slopes(self, state: Tensor) -> Tensor:
        """Return the derivatives ``(p, r)`` at a state."""
        size = 32.0 * len(state) * self.read(state[None]).shape[1]  # with room for their inverse
        require_memory(size, "The matrix of this operator", "Give it as a list of the states that it sees.")
        return torch.cat(list(self._slopes_in_blocks(state))).T

    def nearest_states(self, state: Tensor) -> Tensor:
        """Return the state on which each depends most."""
        if self.states is not None:
            return self.states
        steepest, nearest, done = state.new_zeros(()), state.new_zeros((), dtype=torch.int64), 0
        for block in self._slopes_in_blocks(state):
            slope, place = block.abs().max(0)
            nearest = (done + place).where(slope > steepest, nearest)
            steepest, done = slope.maximum(steepest), done + len(block)
        return nearest

    def are_at_the_points_of(self, other: "Sensors") -> bool:
        return self.points is None or other.points is None or self.points.equal(other.points)

    @torch.no_grad()
    def _slopes_in_blocks(self, state: Tensor) -> Iterator[Tensor]:
        """Yield central differences ``(some states, p)``, so that a large lattice needs no matrix of all its states."""
        nudge = NUDGE * (float(state.abs().amax()) or 1.0)
        for places in torch.arange(len(state), device=state.device).split(max(BLOCK_VALUES // len(state), 1)):
            nudges = state.new_zeros(len(places), len(state)).scatter(1, places[:, None], nudge)
            yield (self.read(state + nudges) - self.read(state - nudges)) / (2 * nudge)


def of_operator(operator: Any, dim: int, names: list[str] | None, device: torch.device) -> Sensors:
    """Return the sensors of all the states, of a list of them by number or name, of a matrix, or of a function."""
    if callable(operator):
        _require_one_argument(operator)
        return Sensors(partial(_called, operator), None, linear=False)
    if isinstance(operator, list | tuple) and any(isinstance(entry, str) for entry in operator):
        for unknown in (entry for entry in operator if entry not in (names or ())):
            raise DataError(f"operator names {unknown!r}, but the model's states are {names}. List them by number.")
        operator = [(names or []).index(entry) for entry in operator]
    given = as_tensor(np.arange(dim) if operator is None else operator, "operator")
    if given.ndim == 2 and given.shape[1] == dim:
        as_finite(given, "operator")
        matrix = given.to(device, torch.float64)
        return Sensors(partial(linear, weight=matrix), len(matrix))
    if given.ndim != 1 or not _are_indices(given, dim):
        raise DataError(
            f"operator has shape {tuple(given.shape)}. Give a list of states from 0 to {dim - 1}, a matrix (p, {dim}), "
            "or a function of rows."
        )
    states = given.to(device, torch.int64)
    return Sensors(partial(torch.index_select, dim=1, index=states), len(states), states)


def of_points(points: Any, basis: POD | None, device: torch.device) -> Sensors:
    """Return the sensors at points of a basis's field: flat indices ``(p,)``, or one index an axis, ``(p, axes)``."""
    if not isinstance(basis, POD):
        raise SPOpInfError(
            "sensors are points of a field, and the model has no basis. Set model.basis to a POD, or pass operator."
        )
    given, shape = as_tensor(points, "sensors").cpu(), basis.field_shape
    by_axis = given.shape[1:] == (len(shape),) and all(map(_are_indices, given.T, shape))
    if not by_axis and not (given.ndim == 1 and _are_indices(given, basis.mean.numel())):
        raise DataError(f"sensors are no points of a field of shape {shape}. Give flat indices, or one index an axis.")
    flat = torch.from_numpy(np.ravel_multi_index(tuple(given.long().T.numpy()), shape)) if by_axis else given.long()
    flat, left_out = flat.to(basis.mean.device), basis.residual_variance
    mean, modes = basis.mean.flatten()[flat].to(device), basis.modes.flatten(1)[:, flat].to(device)
    for sensor in mean.isnan().nonzero()[:1, 0].tolist():
        raise DataError(f"sensors[{sensor}] is at a point that the basis masks, such as land. Leave it out.")
    if left_out is None:
        warn(f"The basis does not say what it leaves out. Fit it again, or count that in {option('noise')}.")
    variance = 0.0 if left_out is None else left_out.flatten()[flat].to(device)
    return Sensors(partial(linear, weight=modes.T, bias=mean), len(flat), points=flat, left_out=variance)


def _are_indices(values: Tensor, size: int) -> bool:
    whole = not values.is_floating_point() and values.dtype != torch.bool
    return whole and values.numel() > 0 and bool(values.min() >= 0) and bool(values.max() < size)


def _require_one_argument(function: Callable[..., Any]) -> None:
    try:
        inspect.signature(getattr(function, "forward", function)).bind("states")
    except ValueError:  # a built-in function may have no signature
        pass
    except TypeError:
        raise SPOpInfError(
            "operator takes the states alone, as rows (n, r), but this function needs other arguments. Take the effect "
            "of any inputs out of y beforehand."
        ) from None


def _called(function: Callable[[Tensor], Any], rows: Tensor) -> Tensor:
    values = as_tensor(function(rows.to(own_dtype(function) or rows.dtype, copy=True)), "The operator's value")
    if values.ndim not in (1, 2) or len(values) != len(rows):
        raise DataError(
            f"operator maps shape {tuple(rows.shape)} to {tuple(values.shape)}. It must give one row a state."
        )
    if not values.isfinite().all():
        raise DataError(
            "operator gives NaN or infinity for a member of the ensemble, whose states need not be physical. Make it "
            "finite everywhere, for instance by clamping its argument."
        )
    return values.to(rows).reshape(len(rows), -1)
