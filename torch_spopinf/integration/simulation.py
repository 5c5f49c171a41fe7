"""One simulation: checking its arguments, choosing the stepper, and reporting members that diverge."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_positive, as_tensor, check_choice
from torch_spopinf._tracing import plain
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.integration import memory, stepper
from torch_spopinf.integration.brownian import Seed, block_length, normal_blocks
from torch_spopinf.integration.memory import Past, Recursion
from torch_spopinf.integration.stepper import Dynamics, Schedule
from torch_spopinf.structure.memory import Memory


class Polynomial(NamedTuple):
    """A quadratic drift with additive noise: what the compiled kernel can run."""

    coefficients: Tensor  # (r, p), the constant included; with signals, `Terms.with_signals_as_states`
    noise: Tensor  # amplitudes (r,), or the matrix (r, r) that multiplies the increments
    seasonal_noise: Tensor | None = None  # (r, 2h): the noise of each state is multiplied by exp(this @ waves)


class PolynomialRecursion(NamedTuple):
    """A memory on a quadratic base, whose flow takes `parts` RK4 steps: what the other kernel can run."""

    coefficients: Tensor
    parts: int
    memory: Memory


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
    return start.to(like.device, start.dtype if start.is_floating_point() else like.dtype)


def simulate(
    model: Dynamics | Polynomial, start: Tensor, schedule: Schedule, seed: Seed, increments: Any, dtype: torch.dtype
) -> Tensor:
    """Return an SDE's path ``(steps + 1, *start.shape)`` in the dtype of `start`, computed in `dtype` or better."""
    members = start.reshape(-1, start.shape[-1])
    blocks, scale, limit = _prepare(start, schedule, seed, increments)
    if isinstance(model, Polynomial):
        from torch_spopinf.integration.compiled import tiles  # numba takes a while to import

        noise = model.noise * scale
        if schedule.course is not None:
            blocks = _kicks_and_signals(model._replace(noise=noise), schedule, blocks)
            noise = noise.new_ones(len(noise))
        outcome = tiles.run(model.coefficients, noise, members, schedule, blocks, limit)
    else:
        widened = (block.to(dtype) * scale for block in blocks)
        outcome = _run_torch(partial(stepper.run, model, members.to(dtype), schedule), widened, limit)
    return _finish(*outcome, start, schedule)


def simulate_with_memory(
    model: Recursion | PolynomialRecursion,
    past: Past,
    start: Tensor,
    schedule: Schedule,
    seed: Seed,
    increments: Any,
    limit: float | None,
) -> tuple[Tensor, Past]:
    """The same for a model with memory whose `past` ends in `start`, with the past that it leaves.

    It keeps every `substeps`-th step.
    """
    blocks, scale, overflow = _prepare(start, schedule, seed, increments)
    limit = limit or overflow
    if isinstance(model, PolynomialRecursion):
        from torch_spopinf.integration.compiled import tiles

        scaled = model.memory._replace(noise=model.memory.noise * scale)
        path, lives, left = tiles.run_with_memory(
            model.coefficients, model.parts, scaled, past, schedule, blocks, limit
        )
        return _finish(path, lives, start, schedule), left
    ends = []

    def run(*arguments: Any) -> Tensor:
        path, end = memory.run(model, past, schedule, *arguments)
        ends.append(end)
        return path

    widened = (block.to(past.states.dtype) * scale for block in blocks)
    return _finish(*_run_torch(run, widened, limit), start, schedule), ends[-1]


def _kicks_and_signals(model: Polynomial, schedule: Schedule, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Yield blocks ``(n, members, r + k)``: the finished noise of each substep, and the signals that hold in it."""
    # The kernel's threads may draw these, and they do not share the caller's mode of autograd.
    noise, seasonal = (None if part is None else part.detach() for part in (model.noise, model.seasonal_noise))
    done = 0
    for block in blocks:
        signals = schedule.signals(done, len(block))
        assert signals is not None and noise is not None
        kicks = block.double() * noise if noise.ndim == 1 else block.double() @ noise.T
        if seasonal is not None:
            kicks = kicks * (signals[..., -seasonal.shape[1] :] @ seasonal.T).exp()
        done += len(block)
        yield torch.cat([kicks, signals], dim=-1)


def _prepare(start: Tensor, schedule: Schedule, seed: Seed, increments: Any) -> tuple[Iterable[Tensor], float, float]:
    """Return the noise's blocks and their factor, and the size from which a state has diverged."""
    size = 8 * (schedule.steps + 1) * start.numel()
    require_memory(size, "This path", "Store fewer steps by raising dt and substeps together.", start.device)
    limit = math.sqrt(torch.finfo(torch.promote_types(start.dtype, torch.float32)).max)  # beyond it, squares overflow
    return *_noise_blocks(start, schedule, seed, increments), limit


def _finish(path: Tensor, lifetimes: Tensor, start: Tensor, schedule: Schedule) -> Tensor:
    _report_divergence(plain(lifetimes).flatten(), schedule)
    return path.to(start.dtype).view(-1, *start.shape)


def _noise_blocks(start: Tensor, schedule: Schedule, seed: Seed, increments: Any) -> tuple[Iterable[Tensor], float]:
    """Return blocks ``(n, members, r)`` and the factor that turns them into Wiener increments."""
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
    return increments.to(start.device).reshape(count, *shape).split(block_length(shape)), 1.0


def _run_torch(run: Callable[..., Tensor], blocks: Iterable[Tensor], limit: float) -> tuple[Tensor, Tensor]:
    blocks = list(blocks) if torch.is_grad_enabled() else blocks
    path = run(blocks)
    alive = (path.detach().abs() < limit).all(-1).cummin(0).values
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
