"""One simulation: checking its arguments, choosing the stepper, and reporting members that diverge."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import moved
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_choice
from torch_spopinf._tracing import is_transformed, plain
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.integration import memory, stepper
from torch_spopinf.integration.adjoint import Parameters, Rerun
from torch_spopinf.integration.brownian import Seed, block_length, normal_blocks
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.memory import Past
from torch_spopinf.integration.stepper import Schedule

FEWER_STEPS = "Store fewer steps by raising dt and substeps together."
TORCH_COPIES = 3.25  # of its path that the torch stepper holds at once: itself, and two and some masks to find losses
TENSOR_BYTES = 400  # that each stored step takes on the host besides its numbers, until the path is stacked
STAGES = {"euler": 1, "rk4": 4}


class Equation(NamedTuple):
    """A model as the steppers take it. With a `form` it runs compiled, and with `parameters` too it has an adjoint."""

    in_torch: Callable[[], Any]  # returns its `Dynamics` or its `Recursion`
    form: Any = None  # an `SDEForm` or a `MemoryForm`
    parameters: Parameters | None = None


def make_schedule(steps: Any, dt: Any, substeps: Any, method: Any) -> Schedule:
    """Return the checked stepping of a run."""
    check_choice(method, "method", stepper.METHODS)
    substeps = as_count(substeps, "substeps")
    return Schedule(as_count(steps, "steps", least=0), substeps, as_positive(dt, "dt") / substeps, method)


def checked_start(x0: Any, dim: int, like: Tensor) -> Tensor:
    """Return initial states ``(..., r)`` on the device of `like`, whose dtype they take if they are integers."""
    start = as_tensor(x0, "x0")
    start = start.reshape(1) if start.ndim == 0 and dim == 1 else start
    if start.shape[-1:] != (dim,) or not start.numel():
        raise DataError(f"x0 has shape {tuple(start.shape)}, but the model has dim={dim}. Give (r,) or (members, r).")
    if not (finite := plain(start.isfinite())).all():
        raise DataError(f"x0{(~finite).nonzero()[0].tolist()} is not finite. Start from a complete state.")
    return moved(start, like.device) if start.is_floating_point() else start.to(like)


def simulate(
    model: Equation,
    start: Tensor,
    schedule: Schedule,
    seed: Seed,
    increments: Any,
    dtype: torch.dtype,
    bounds: Bounds | None = None,
) -> Tensor:
    """Return an SDE's path ``(steps + 1, *start.shape)`` in the dtype of `start`, computed in `dtype` or better."""
    members, limits = start.reshape(-1, start.shape[-1]), bounds or _overflow(start)
    blocks, scale = _noise_blocks(start, schedule, seed, increments)

    def in_torch(members: Tensor, blocks: Iterable[Tensor], schedule: Schedule) -> tuple[Tensor, Tensor]:
        _require_room_in_torch(members, dtype, schedule, 1)
        run = partial(stepper.run, model.in_torch(), members.to(dtype), schedule)
        return _run_torch(run, (block.to(dtype) * scale for block in blocks), limits)

    if not _compiles(model, start, schedule, increments):
        return _finish(*in_torch(members, blocks, schedule), start, schedule)
    from torch_spopinf.integration.compiled.sde_runs import SDERun  # numba takes a while to import

    run = SDERun(model.form, members, schedule, scale, limits)
    if model.parameters is None:
        return _finish(*run.path(blocks), start, schedule)
    draws = torch.cat(list(blocks))

    def again(members: Tensor, draws: Tensor, inputs: Tensor | None) -> Tensor:
        return in_torch(members, [draws], schedule.under(inputs))[0]

    rerun = Rerun([members, draws, schedule.inputs], model.parameters, again)
    return _finish(*run.differentiable_path(draws, rerun), start, schedule)


def simulate_with_memory(
    model: Equation, past: Past, start: Tensor, schedule: Schedule, seed: Seed, increments: Any, bounds: Bounds | None
) -> tuple[Tensor, Past]:
    """The same for a model with memory whose `past` ends in `start`, with the detached past that it leaves.

    It keeps every `substeps`-th step.
    """
    (blocks, scale), limits, ends = _noise_blocks(start, schedule, seed, increments), bounds or _overflow(start), []

    def in_torch(past: Past, blocks: Iterable[Tensor], schedule: Schedule) -> tuple[Tensor, Tensor]:
        recursion = model.in_torch()
        _require_room_in_torch(past.states[-1], past.states.dtype, schedule, recursion.parts)

        def run(*arguments: Any) -> Tensor:
            path, end = memory.run(recursion, past, schedule, *arguments)
            ends.append(end.detached())
            return path

        return _run_torch(run, (block.to(past.states.dtype) * scale for block in blocks), limits)

    if not _compiles(model, past.states, schedule, increments):
        return _finish(*in_torch(past, blocks, schedule), start, schedule), ends[-1]
    from torch_spopinf.integration.compiled.memory_runs import MemoryRun

    run = MemoryRun(model.form, past, schedule, scale, limits)
    if model.parameters is None:
        return _finish(*run.path(blocks), start, schedule), run.left
    draws = torch.cat(list(blocks))

    def again(draws: Tensor, inputs: Tensor | None, *past: Tensor) -> Tensor:
        return in_torch(Past(*past), [draws], schedule.under(inputs))[0]

    rerun = Rerun([draws, schedule.inputs, *past], model.parameters, again)
    return _finish(*run.differentiable_path(draws, model.in_torch(), rerun), start, schedule), run.left


def _compiles(model: Equation, start: Tensor, schedule: Schedule, increments: Any) -> bool:
    """The adjoint serves plain backpropagation. Any transform needs to see the operations."""
    if model.form is None or model.parameters is None:
        return model.form is not None
    watched = [start, increments, schedule.inputs, *model.parameters.tensors]
    return schedule.steps > 0 and not (torch.compiler.is_compiling() or is_transformed(watched))


def _overflow(start: Tensor) -> Bounds:
    """Return the bounds beyond which squares overflow."""
    return Bounds(0.0, math.sqrt(torch.finfo(torch.promote_types(start.dtype, torch.float32)).max))


def _finish(path: Tensor, lifetimes: Tensor, start: Tensor, schedule: Schedule) -> Tensor:
    _report_divergence(plain(lifetimes).flatten(), schedule)
    return path.to(start.dtype).view(-1, *start.shape)


def _noise_blocks(start: Tensor, schedule: Schedule, seed: Seed, increments: Any) -> tuple[Iterable[Tensor], float]:
    """Return blocks ``(n, members, r)`` and the factor that turns them into Wiener increments."""
    size = 8 * (schedule.steps + 1) * start.numel()
    require_memory(size, "This path", FEWER_STEPS, start.device)
    count, shape = schedule.steps * schedule.substeps, start.reshape(-1, start.shape[-1]).shape
    if increments is None:
        return normal_blocks(count, shape, seed, start.device), math.sqrt(schedule.step)
    if seed is not None:
        raise SPOpInfError("Given increments leave nothing for a seed to decide. Pass one or the other.")
    increments = as_tensor(increments, "increments")
    if increments.shape != (count, *start.shape):
        raise DataError(
            f"increments has shape {tuple(increments.shape)}. Give (steps * substeps, *x0.shape), "
            f"which is {(count, *start.shape)}."
        )
    if not plain(increments.sum(dtype=torch.promote_types(increments.dtype, torch.float32)).isfinite()).all():
        raise DataError("increments holds NaN or infinity. Every Wiener increment must be finite.")
    return moved(increments, start.device).reshape(count, *shape).split(block_length(shape)), 1.0


def _require_room_in_torch(members: Tensor, dtype: torch.dtype, schedule: Schedule, parts: int) -> None:
    """Raise if the torch stepper's peak cannot fit in memory, with `parts` steps of the method in each substep."""
    state = members.numel() * dtype.itemsize
    overhead = TENSOR_BYTES if members.device.type == "cpu" else 0
    size = (schedule.steps + 1) * max(TORCH_COPIES * state, 2 * state + overhead)
    require_memory(size, "This path", FEWER_STEPS, members.device)
    if torch.is_grad_enabled():  # each call of the drift saves a matrix (r, r) for each member
        calls = schedule.steps * schedule.substeps * parts * STAGES[schedule.method]
        size += calls * state * members.shape[-1]
        require_memory(size, "This path's gradient", "Take fewer steps or members at a time.", members.device)


def _run_torch(run: Callable[..., Tensor], blocks: Iterable[Tensor], bounds: Bounds) -> tuple[Tensor, Tensor]:
    blocks = list(blocks) if torch.is_grad_enabled() else blocks
    path = run(blocks)
    alive = bounds.hold(path.detach()).cummin(0).values
    if not plain(alive[-1]).all():
        if path.requires_grad:  # zero times an overflow is NaN, so the lost members must never enter the graph
            path = run(blocks, alive)
        path = path.where(alive[..., None], torch.nan)
    return path, alive.sum(0)


def _report_divergence(lifetimes: Tensor, schedule: Schedule) -> None:
    """Warn of the members whose number of finite snapshots falls short of the run's."""
    lost = (lifetimes <= schedule.steps).nonzero()[:, 0].tolist()
    if lost:
        dt = schedule.step * schedule.substeps
        first = sorted(zip(lifetimes[lost].tolist(), lost, strict=True))[:5]
        times = ", ".join(f"member {member} at t = {step * dt:.6g} (step {step})" for step, member in first)
        warn(
            f"{len(lost)} of {len(lifetimes)} members diverged and are NaN from then on: {times}"
            f"{', ...' if len(lost) > len(first) else ''}. Raise substeps; if that does not help, the model itself "
            "is unbounded, which fit(bounded=True) prevents."
        )
