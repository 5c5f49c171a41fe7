"""How a user's own closure, diffusion or known drift is called: on rows ``(n, r)``, each a state of its own."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf._tensors import as_tensor
from torch_spopinf.errors import DataError, warn
from torch_spopinf.nn.calls.builtin import ignores_mode, is_ours, parts_of
from torch_spopinf.structure.signals import NO_SIGNALS, Signals

SAME_VALUE = 1e-4  # relative; well above the rounding of a float32 network


def in_own_dtype(function: Callable[..., Tensor], signals: Signals = NO_SIGNALS) -> Callable[..., Tensor]:
    """Wrap a module so that it is fed rows in the dtype of its weights, and answers like the states ``(..., r)``.

    The wrapper also takes a model's `signals`, and hands on those of `u` and `t` that the function has arguments for.
    """
    wanted = later_arguments(function) & {"u", "t"} if signals else set()
    dtype = own_dtype(function)
    may_write = not is_ours(type(function))  # as solvers in NumPy often do, so they get a copy of the states

    def call(states: Tensor, held: Tensor | None = None) -> Tensor:
        held = as_rows(held, states) if wanted else None
        if states.ndim != 2:
            return call(states.reshape(-1, states.shape[-1]), held).reshape(states.shape)
        rows = states.to(dtype or states.dtype, copy=may_write)
        given = {} if held is None else signals.drive_of(held).pointwise()
        values = function(rows, **{name: given[name].to(rows.dtype) for name in wanted & given.keys()})
        if isinstance(function, nn.RNNBase):
            raise DataError(
                f"{function} would take the members of an ensemble for time. A closure sees only the present state; "
                "for one that sees the past, use MemoryModel."
            )
        values = as_tensor(values, "A drift function's value")
        if values.shape != states.shape:
            raise DataError(f"{function} maps shape {tuple(states.shape)} to {tuple(values.shape)}. It must keep it.")
        return values.to(states.dtype)

    return call


def own_dtype(function: Any) -> torch.dtype | None:
    """Return that of a module's weights, if it has any."""
    tensors = chain(function.parameters(), function.buffers()) if isinstance(function, nn.Module) else iter(())
    return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), None)


def as_rows(signals: Tensor | None, states: Tensor) -> Tensor | None:
    """Return the signals ``(n, k)`` of states ``(..., r)`` that are taken as rows."""
    return None if signals is None else signals.expand(*states.shape[:-1], -1).reshape(-1, signals.shape[-1])


def later_arguments(function: Callable[..., Tensor]) -> set[str]:
    """Return the names of the arguments after the states."""
    try:
        return set(list(inspect.signature(getattr(function, "forward", function)).parameters)[1:])
    except (TypeError, ValueError):  # one of torch's own functions
        return set()


@contextmanager
def evaluating(*parts: Any) -> Iterator[None]:
    """Switch off dropout and the like, and afterwards put each submodule back in the mode that it had."""
    roots = [part for part in parts if isinstance(part, nn.Module)]
    modules = [module for root in roots for module in parts_of(root)]
    if all(map(ignores_mode, modules)):
        roots, modules = [], []  # switching would take as long as a short run
    modes = [(module, module.training) for module in modules]
    for root in roots:
        root.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


@torch.no_grad()
def check_rows_are_independent(
    part: Any, states: Tensor, signals: Signals = NO_SIGNALS, call: Callable[..., Tensor] | None = None
) -> None:
    """Warn if a user's module gives the last of the states ``(n, r)`` another value once the others have moved."""
    if not isinstance(part, nn.Module) or all(is_ours(type(each)) for each in parts_of(part)) or len(states) < 2:
        return
    function = call or in_own_dtype(part, signals)
    moved = torch.cat([states[:-1] + (states[:-1].abs() + 1) / 2, states[-1:]])

    def last_value(rows: Tensor) -> Tensor:
        devices = [] if rows.device.type == "cpu" else [rows.device]
        with evaluating(part), torch.random.fork_rng(devices, device_type=rows.device.type):  # the same draws, if any
            return function(rows, rows.new_ones(signals.count))[-1]

    before = last_value(states)
    after = last_value(moved)
    if (after - before).norm() > SAME_VALUE * before.norm():
        warn(
            f"{type(part).__name__} mixes the rows of its input, but these are separate states and not a sequence, so "
            "the members of an ensemble affect each other. Treat each row alone; to see the past, use MemoryModel."
        )
