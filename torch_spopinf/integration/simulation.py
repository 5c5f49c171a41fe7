"""One run of any model: drawing its noise, choosing between the torch loop and a kernel, and marking lost members."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import HOST, all_moved, full_precision, moved
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_tensor, until_first_false
from torch_spopinf._tracing import plain
from torch_spopinf.errors import DataError, SPOpInfError, option, warn
from torch_spopinf.integration import stepper as loop
from torch_spopinf.integration.adjoint import Parameters, Rerun, require_room
from torch_spopinf.integration.brownian import Seed, block_length, normal_blocks
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.jit import has_kernels
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State, Stepper

TORCH_COPIES = 3.25  # of its path that the torch loop holds at once: itself, and two and some masks to find losses
TENSOR_BYTES = 400  # that each stored step takes on the host besides its numbers, until the path is stacked


class Equation(NamedTuple):
    """A model as `integrate` takes it. With a `form` it runs compiled, and with `parameters` too it has an adjoint."""

    make_stepper: Callable[[Schedule], Stepper]
    layouts: dict[Any, Any]  # of the form for a kernel, which take as long to make as a short run takes
    form: Any = None  # one of `forms`, on the CPU wherever the model is
    parameters: Parameters | None = None
    fused: bool = False  # whether the torch loop takes its blocks through `torch.compile`


class Rollout(NamedTuple):
    """The outcome of a run."""

    path: Tensor  # (steps + 1, members, r): NaN once a member is lost
    lifetimes: Tensor  # (members,): each one's number of finite snapshots
    state: State  # to carry on from. No gradient passes through it.


def integrate(
    equation: Equation, state: State, schedule: Schedule, seed: Seed, increments: Tensor | None, bounds: Bounds
) -> Rollout:
    """Run from a state, under given Wiener increments ``(steps * substeps, members, r)`` or else random ones.

    The kernels run on the CPU. A state on another device travels there, and the results come back with their gradient.
    """
    start = state[0]
    home = start.device
    in_kernel = _compiles(equation, schedule) and has_kernels()
    device = HOST if in_kernel else home
    require_memory(8 * (schedule.steps + 1) * start.numel(), "This path", _fewer_steps(), device)
    blocks, scale = _noise_blocks(start, schedule, seed, increments, device)

    def in_torch(state: State, blocks: Iterable[Tensor], schedule: Schedule) -> Rollout:
        scaled = (block.to(start.dtype) * scale for block in blocks)
        return _in_torch(equation.make_stepper(schedule), state, scaled, bounds, equation.fused)

    if not in_kernel:
        return in_torch(state, blocks, schedule)
    from torch_spopinf.integration.compiled.runs import RUNS  # numba takes a while to import

    def again(draws: Tensor, inputs: Tensor | None, *state: Any) -> Tensor:
        """Repeat the run in torch. A second derivative needs that, since a kernel's adjoint gives only the first."""
        return in_torch(state, [draws.to(home)], schedule.under(inputs)).path.cpu()

    arguments = (state, schedule, scale, bounds)
    if home != HOST:
        arguments = all_moved(arguments, HOST)
    run = RUNS[type(equation.form)](equation.form, *arguments)
    with full_precision(HOST):
        if equation.parameters is None:  # no gradient is wanted
            key = (start.shape[0], schedule.step, schedule.method, scale)
            if key not in equation.layouts:
                equation.layouts[key] = run.laid_out()
            path, lifetimes = run.path(equation.layouts[key], blocks)
        else:
            require_room(*run.tape_shapes())
            pieces = list(blocks)
            draws = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
            rerun = Rerun([draws, schedule.drive.inputs, *state], equation.parameters, again)
            path, lifetimes = run.differentiable_path(draws, rerun)
    rollout = Rollout(path, lifetimes, run.left)
    return rollout if home == HOST else all_moved(rollout, home)


def _noise_blocks(
    start: Tensor, schedule: Schedule, seed: Seed, increments: Tensor | None, device: torch.device
) -> tuple[Iterable[Tensor], float]:
    """Return the noise of a run in blocks on a device, and the factor that makes them Wiener increments.

    Random blocks are drawn as they are needed, so that a long run never holds all its noise.
    """
    if increments is not None:
        return moved(increments, device).split(block_length(start.shape)), 1.0
    source = device
    if isinstance(seed, torch.Generator) and seed.device.type == start.device.type:
        source = start.device  # so that the generator's stream does not depend on where the run goes
    draws = normal_blocks(schedule.steps * schedule.substeps, start.shape, seed, source)
    return (block.to(device) for block in draws), math.sqrt(schedule.step)


def checked_start(x0: Any, dim: int, like: Tensor) -> Tensor:
    """Return initial states ``(..., r)`` on the device of `like`, whose dtype they take if they are integers."""
    start = as_tensor(x0, "x0")
    start = start.reshape(1) if start.ndim == 0 and dim == 1 else start
    if start.shape[-1:] != (dim,) or not start.numel():
        raise DataError(f"x0 has shape {tuple(start.shape)}, but the model has dim={dim}. Give (r,) or (members, r).")
    if not math.isfinite(plain(start).detach().abs().max()):
        place = (~plain(start).isfinite()).nonzero()[0].tolist()
        raise DataError(f"x0{place} is not finite. Start from a complete state.")
    return moved(start, like.device) if start.is_floating_point() else start.to(like)


def checked_increments(increments: Any, seed: Seed, start: Tensor, schedule: Schedule) -> Tensor | None:
    """Return a user's Wiener increments for states ``(..., r)``, with those states as rows."""
    if increments is None:
        return None
    if seed is not None:
        raise SPOpInfError("Given increments leave nothing for a seed to decide. Pass one or the other.")
    increments = as_tensor(increments, "increments")
    count = schedule.steps * schedule.substeps
    if increments.shape != (count, *start.shape):
        raise DataError(
            f"increments has shape {tuple(increments.shape)}. Give (steps * substeps, *x0.shape), "
            f"which is {(count, *start.shape)}."
        )
    if not plain(increments.sum(dtype=torch.promote_types(increments.dtype, torch.float32)).isfinite()).all():
        raise DataError("increments holds NaN or infinity. Every Wiener increment must be finite.")
    return moved(increments, start.device).reshape(count, start.shape[:-1].numel(), start.shape[-1])


def report_divergence(lifetimes: Tensor, schedule: Schedule, is_stiff: Callable[[], bool]) -> None:
    """Warn of the members whose number of finite snapshots falls short of the run's.

    `is_stiff` says whether the model's linear part is too fast for the run's method, and is asked only then.
    """
    lifetimes = plain(lifetimes)
    if int(lifetimes.min()) <= schedule.steps:
        lengths = lifetimes.flatten().tolist()
        lost = [member for member, length in enumerate(lengths) if length <= schedule.steps]
        dt = schedule.step * schedule.substeps
        first = sorted((lengths[member], member) for member in lost)[:5]
        times = ", ".join(f"member {member} at t = {step * dt:.6g} (step {step})" for step, member in first)
        remedy = (
            f"Raise {option('substeps')}; if that does not help, the model itself is unbounded, which a fit with "
            f"{option('bounded', True)} prevents in a dense quadratic layer."
        )
        if is_stiff():
            remedy = (
                "The model is stiff: its linear part is too fast for steps of this length. Pass "
                f"{option('method', 'exponential')}, or raise {option('substeps')}."
            )
        warn(
            f"{len(lost)} of {len(lengths)} members diverged and are NaN from then on: {times}"
            f"{', ...' if len(lost) > len(first) else ''}. {remedy}"
        )


def _compiles(equation: Equation, schedule: Schedule) -> bool:
    """A run of no steps has nothing for an adjoint to go back through, and no kernel has the exponential method."""
    if schedule.method == "exponential":
        return False
    return equation.form is not None and (equation.parameters is None or schedule.steps > 0)


def _in_torch(stepper: Stepper, state: State, blocks: Iterable[Tensor], bounds: Bounds, fused: bool) -> Rollout:
    _require_room_in_torch(stepper, state[0])
    blocks = list(blocks) if torch.is_grad_enabled() else blocks
    path, end = loop.run(stepper, state, blocks, fused=fused)
    alive = until_first_false(bounds.hold(path.detach()))
    if not plain(alive[-1]).all():
        if path.requires_grad:  # zero times an overflow is NaN, so the lost members must never enter the graph
            rest = (path.new_zeros(()) + bounds.center).to(path.dtype)
            path, _ = loop.run(stepper, state, blocks, alive, rest)
        path = path.where(alive[..., None], torch.nan)
    return Rollout(path, alive.sum(0), loop.detached(end))


def _require_room_in_torch(stepper: Stepper, start: Tensor) -> None:
    """Raise if the torch loop's peak cannot fit in memory."""
    schedule = stepper.schedule
    snapshot = start.numel() * start.dtype.itemsize
    overhead = TENSOR_BYTES if start.device.type == "cpu" else 0
    size = (schedule.steps + 1) * max(TORCH_COPIES * snapshot, 2 * snapshot + overhead)
    require_memory(size, "This path", _fewer_steps(), start.device)
    if torch.is_grad_enabled():  # each call of the drift saves all that each state sees
        seen = stepper.seen or start.shape[-1]
        size += schedule.steps * schedule.substeps * stepper.drift_calls * snapshot * seen
        require_memory(size, "This path's gradient", "Take fewer steps or members at a time.", start.device)


def _fewer_steps() -> str:
    return f"Store fewer steps by raising {option('dt')} and {option('substeps')} together."
