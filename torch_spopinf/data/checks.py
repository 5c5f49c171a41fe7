"""The one place where what users pass to a fit is checked and becomes a `Record`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._devices import exact_device
from torch_spopinf._tensors import as_positive, as_tensor, check_choice, check_flag
from torch_spopinf._tracing import is_transformed, wants_gradient
from torch_spopinf.data import drives, gaps
from torch_spopinf.data.clock import timing
from torch_spopinf.data.labels import unlabelled
from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.times import GAP, steps_from_stamps
from torch_spopinf.data.transitions import Transitions
from torch_spopinf.errors import DataError, SPOpInfError, warn, wording
from torch_spopinf.structure.signals import Drive, Signals

SKIP = 'Repair it, or pass missing="skip" to drop the transitions that it touches.'


class _Source(NamedTuple):
    """A run as the user gave it, with a way to name its entries in the user's own indexing."""

    run: Run
    place: Callable[[int, int, int], str]
    stamps: str
    number: int | None = None  # its place in a list of trajectories
    times: Any = None  # its time stamps


def as_record(
    x: Any,
    dt: Any = None,
    t: Any = None,
    *,
    missing: str = "raise",
    dim: int | None = None,
    sharded: bool = False,
    u: Any = None,
    t0: Any = None,
    signals: Signals | None = None,
) -> Record:
    """Check trajectories and their timing.

    Args:
        x: ``(time, r)``, ``(time, batch, r)``, a list of those, `Transitions`, or a record already checked.
            Whatever has labels brings its names, and its times unless `dt` or `t` is given.
        dt: The step, or for a list one step a trajectory.
        t: Time stamps in place of `dt`; for a list, a list of them.
        missing: ``"raise"``, or ``"skip"`` to drop the transitions that touch a NaN or a fill value.
        dim: The number of states expected, if known.
        sharded: Whether `x` is this process's share of data spread over `torch.distributed`.
        u: The inputs beside `x`; for a list, a list of them.
        t0: The time of the first row, or one a trajectory. With None the record keeps no times.
        signals: Those of the model that the record is for, if known. Times are then kept only for a season.
    """
    if sharded:
        return _shard(lambda: as_record(x, dt, t, missing=missing, dim=dim, u=u, t0=t0, signals=signals))
    check_choice(missing, "missing", ("raise", "skip"))
    if isinstance(x, Record):
        return _suited(x, u, signals)

    # Take names and times off data frames and the like.
    x, names, stamps = unlabelled(x, "x", u)
    u, input_names, _ = unlabelled(u, "u")
    t, t0, clock = timing(stamps, isinstance(x, list | tuple), dt, t, t0)

    x = _as_trajectories(_where_float64_is(x))
    sources = _sources(x, dt, t, dim, missing)
    if signals is not None:
        drives.require_inputs(u is not None, signals.inputs)
        if signals.period is None:  # only a season needs the times
            t0 = None
        elif t0 is None:
            t0 = 0.0
    if u is not None or t0 is not None:
        sources = _with_drives(sources, x, u, t0, signals.inputs if signals else None, missing)

    runs, lowest, highest = _complete_runs(sources, missing)
    is_one_trajectory = len(sources) == 1 and sources[0].run.states.shape[1] == 1
    record = Record(runs, lowest, highest, names=names, clock=clock, consecutive=is_one_trajectory)
    if isinstance(x, Transitions):
        record = replace(record, derivatives=x.derivatives)
    if u is not None:
        record = replace(record, input_range=_input_range(runs), input_names=input_names)
    given_transitions = sum(source.run.states[1:, :, 0].numel() for source in sources)
    return replace(record, skipped=given_transitions - record.count())


def _as_trajectories(x: Any) -> Any:
    """Return a MATLAB cell array as a list, and any other data as they are."""
    is_cell_array = isinstance(x, np.ndarray) and x.dtype == object and x.size and np.ndim(x.flat[0])
    return list(x.flat) if is_cell_array else x


def _sources(x: Any, dt: Any, t: Any, dim: int | None, missing: str) -> list[_Source]:
    """Return each trajectory or ensemble of `x` with its steps. It may still have gaps."""
    if isinstance(x, Transitions):
        _refuse_gradient([x.start, x.end])
        return [_from_pairs(x, dt, t, dim)]
    _refuse_gradient(x)
    sources = _from_trajectories(x, dt, t, dim, missing)
    kinds = {(source.run.states.shape[-1], str(source.run.states.device)) for source in sources}
    if len(kinds) > 1:
        raise DataError(f"The trajectories in x differ in their number of states or their device: {sorted(kinds)}.")
    return sources


def _complete_runs(sources: list[_Source], missing: str) -> tuple[list[Run], Tensor, Tensor]:
    """Cut the sources at their gaps. Return the pieces, and the lowest and the highest value of each state."""
    runs: list[Run] = []
    extents = []
    for source in sources:
        run = source.run
        low, high = gaps.extent(run.states)
        has_all_steps = not isinstance(run.dt, Tensor) or run.dt.isfinite().all()
        has_all_inputs = run.drive.inputs is None or not run.drive.inputs.isnan().any()
        has_all_states = (torch.maximum(-low, high) < gaps.FILL).all()  # false for NaN too
        if has_all_steps and has_all_inputs and has_all_states:
            runs.append(run)
            extents.append((low, high))
        else:
            pieces = _mend(source, missing)
            runs += pieces
            extents += [gaps.extent(piece.states) for piece in pieces]
    if not runs:
        _refuse_empty_states(sources)
        raise DataError(
            "The record has no two consecutive snapshots without a missing value. Leave out the empty columns, or "
            f"{wording('use fit_to_observations', 'fit with --from-observations')}."
        )
    lows, highs = zip(*extents, strict=True)
    return runs, torch.stack(lows).amin(0), torch.stack(highs).amax(0)


def _refuse_empty_states(sources: list[_Source]) -> None:
    if not sources:
        return
    is_empty = torch.stack([~source.run.states.isfinite().any(1).any(0) for source in sources]).all(0)
    if is_empty.any() and not is_empty.all():
        raise DataError(
            f"The record has no two consecutive snapshots without a missing value, since {int(is_empty.sum()):,} of "
            f"its {len(is_empty):,} states are always missing. Leave out the empty columns. If they are sites of a "
            f"field, such as land, reduce it with {wording('POD', '--rank')}, which masks them; a stencil cannot."
        )


def with_stationarity(record: Record, stationary: bool | None) -> Record:
    """Return a record that carries the user's word on whether it has long-run statistics. None leaves that open."""
    if stationary is None:
        return record
    check_flag(stationary, "stationary, unless it is None,")
    return replace(record, stationary=bool(stationary))


def _where_float64_is(x: Any) -> Any:
    """Return trajectories on a device that can fit them."""
    if isinstance(x, list | tuple) and all(isinstance(part, Tensor) for part in x):
        return [_where_float64_is(part) for part in x]
    return x.to(exact_device(x.device)) if isinstance(x, Tensor) else x


def _suited(record: Record, u: Any, signals: Signals | None) -> Record:
    """Return a record that was checked before, if it holds what a model's signals need."""
    if u is not None:
        raise DataError("x is a record, which carries its own inputs. Leave out u.")
    if signals is None:
        return record
    drives.require_inputs(record.inputs > 0, signals.inputs)
    if record.inputs != signals.inputs:
        raise DataError(f"u has {record.inputs} columns, but the model has inputs={signals.inputs}. Make them equal.")
    if signals.period is not None and record.runs[0].drive.times is None:
        raise DataError("The model has a season, but the record keeps no times. Pass x with dt and t0, or with t.")
    return record


def _with_drives(sources: list[_Source], x: Any, u: Any, t0: Any, count: int | None, missing: str) -> list[_Source]:
    """Give each trajectory its inputs and its times."""
    _refuse_gradient(u, "u")
    driven = []
    for source in sources:
        states, step, _ = source.run
        inputs = times = None
        if u is not None:
            inputs = _recorded_inputs(*_own(u, "u", source, x), source, isinstance(x, Transitions), count, missing)
            count = inputs.shape[-1]
        if t0 is not None:
            starts = list(t0) if source.number is not None and getattr(t0, "ndim", 0) == 1 else t0
            start, name = _own(starts, "t0", source, x)
            times = drives.record_times(states, step, source.times, start, name.removeprefix("t0"))
        driven.append(source._replace(run=Run(states, step, Drive(inputs, times))))
    return driven


def _own(values: Any, name: str, source: _Source, x: Any) -> tuple[Any, str]:
    """Return a trajectory's entry in a list beside a list, and its name. Anything else is shared by all."""
    if source.number is None or not isinstance(values, list | tuple):
        return values, name
    if len(values) != len(x):
        raise DataError(f"x holds {len(x)} trajectories but {name} holds {len(values)}. Give one {name} a trajectory.")
    return values[source.number], f"{name}[{source.number}]"


def _recorded_inputs(u: Any, name: str, source: _Source, paired: bool, count: int | None, missing: str) -> Tensor:
    """Return the inputs ``(time, batch, m)`` of a trajectory, with NaN where one is missing and may be skipped."""
    states = source.run.states
    inputs = as_tensor(u, name).detach().to(states.device)
    inputs = drives.without_fill_values(inputs if inputs.is_floating_point() else inputs.double())
    if missing == "raise":
        drives.require_finite_inputs(inputs, name, SKIP)
    rows, batch = states.shape[:2]
    if paired:
        return drives.shaped_inputs(inputs, name, batch, (), count, f"there are {batch} pairs").expand(rows, -1, -1)
    return drives.shaped_inputs(inputs, name, rows, (batch,), count, f"its trajectory has {rows} snapshots")


def _input_range(runs: list[Run]) -> Tensor:
    extents = torch.stack([torch.stack(gaps.extent(run.drive.inputs)) for run in runs if run.drive.inputs is not None])
    return _widest(extents)


def _widest(ranges: Tensor) -> Tensor:
    """Return the range ``(2, m)`` that holds all of ``(n, 2, m)``."""
    return torch.stack([ranges[:, 0].amin(0), ranges[:, 1].amax(0)])


def _refuse_gradient(x: Any, name: str = "x") -> None:
    """Say so if the caller expects a derivative through data, which are only ever read."""
    if is_transformed(x):
        raise DataError(
            f"{name} cannot be differentiated or mapped over here. Fit outside the transform, on plain tensors."
        )
    if wants_gradient(x):
        warn(
            f"{name} requires a gradient, but it is read as fixed data, so none will reach whatever computed it. "
            f"Pass {name}.detach(), and train an encoder on a loss that calls the fitted model."
        )


def _from_trajectories(x: Any, dt: Any, t: Any, dim: int | None, missing: str) -> list[_Source]:
    if dt is not None and t is not None:
        raise DataError("Pass either the step, dt=..., or the time stamps, t=..., and not both.")
    if dt is None and t is None:
        raise DataError("Pass either the step, dt=..., or the time stamps, t=....")
    if not _is_list_of_trajectories(x, dim):
        return [_from_array(_checked_states(x, "x", dim, least=2), dt, t, "")]
    timing, name = (dt, "dt") if t is None else (t, "t")
    one_each = isinstance(timing, list | tuple) and (t is None or any(hasattr(item, "__len__") for item in timing))
    if one_each and len(timing) != len(x):
        raise DataError(f"x holds {len(x)} trajectories but {name} holds {len(timing)}. Give one {name} a trajectory.")
    sources = []
    for n, item in enumerate(x):
        states = _checked_states(item, f"x[{n}]", dim, least=2 if missing == "raise" else 0)
        own = timing[n] if one_each else timing
        if len(states) > 1:
            step, stamps = (own, None) if t is None else (None, own)
            sources.append(_from_array(states, step, stamps, f"[{n}]")._replace(number=n))
    return sources


def _is_list_of_trajectories(x: Any, dim: int | None) -> bool:
    """Tell a list of trajectories from one trajectory written as a list of its rows."""
    if not isinstance(x, list | tuple) or not x:
        return False
    first = as_tensor(x[0], "x[0]")
    if first.ndim != 1:
        return first.ndim > 1
    if dim is None:
        return any(hasattr(item, "__len__") and len(item) != len(first) for item in x)
    return dim == 1 and len(first) != 1


def _checked_states(value: Any, name: str, dim: int | None, least: int) -> Tensor:
    states = as_tensor(value, name).detach()
    shape = tuple(states.shape)
    if not 1 <= states.ndim <= 3:
        raise DataError(
            f"{name} has shape {shape}. Give (time, r) or (time, batch, r); reduce fields with "
            f"{wording('POD', '--rank')} first."
        )
    if 0 in shape[1:] or (shape[0] == 0 and least):
        raise DataError(f"{name} is empty: its shape is {shape}. Give at least two snapshots, as (time, r).")
    width = shape[-1] if states.ndim > 1 else 1
    if dim is not None and width != dim:
        if states.ndim == 2 and shape[0] == dim:
            raise DataError(
                f"{name} has shape {shape}, but the layer has dim={dim} and time runs along the first axis. "
                f"It looks transposed: pass {name}.T."
            )
        raise DataError(f"{name} has shape {shape}, but the layer has dim={dim}. Its last axis must have that length.")
    if dim is None and states.ndim == 2 and width > max(shape[0], 20):
        raise DataError(
            f"{name} has shape {shape}: more states than snapshots. Time runs along the first axis, so pass "
            f"{name}.T if it is transposed, or reduce a field with {wording('POD', '--rank')} first."
        )
    if len(states) < least:
        raise DataError(f"{name} is too short: it has shape {shape}. A transition takes two snapshots.")
    return states


def _from_array(states: Tensor, dt: Any, t: Any, index: str) -> _Source:
    ndim = states.ndim
    if ndim == 3 and _looks_batch_first(states):
        warn(
            f"x{index} has shape {tuple(states.shape)} and changes smoothly along its second axis, but time runs along "
            f"the first. If it is (batch, time, r), pass x{index}.swapaxes(0, 1)."
        )
    states = states[:, None, None] if ndim == 1 else states[:, None] if ndim == 2 else states
    step: float | Tensor
    if t is None:
        if getattr(dt, "ndim", 0) or isinstance(dt, list | tuple):
            dt = as_tensor(dt, "dt")
            if dt.numel() != 1:
                raise DataError(f"dt has shape {tuple(dt.shape)}. Give one number, or pass time stamps as t=...")
        step = as_positive(dt, "dt")
    else:
        step = steps_from_stamps(t, f"t{index}", len(states), states.device)
        step = step[:, None].expand(-1, states.shape[1]) if isinstance(step, Tensor) else step

    def place(time: int, member: int, component: int) -> str:
        return f"x{index}{[[time], [time, component], [time, member, component]][ndim - 1]}"

    return _Source(Run(states, step), place, f"t{index}", times=t)


def _looks_batch_first(states: Tensor) -> bool:
    """Whether neighbouring members are much closer than distant ones, and than successive snapshots."""
    if states.shape[1] < max(2 * len(states), 16):
        return False
    corner = states[:8, :256].double()
    neighbours, *others = (
        (corner - corner.roll(shift, axis)).abs().nanmedian()
        for shift, axis in ((1, 1), (corner.shape[1] // 2, 1), (1, 0))
    )
    return bool(3 * neighbours < torch.minimum(*others))


def _from_pairs(pairs: Transitions, dt: Any, t: Any, dim: int | None) -> _Source:
    if dt is not None or t is not None:
        raise DataError("Transitions carry their own dt. Leave out dt and t.")
    start = _checked_states(pairs.start, "start", dim, least=1)
    states = torch.stack([start, pairs.end.detach()]).reshape(2, len(start), -1)
    step: float | Tensor
    if pairs.dt.numel() == 1:
        step = as_positive(pairs.dt, "dt")
    else:
        step = pairs.dt.detach().to(states.device, torch.float64).reshape(1, -1)
        for _, pair in ((step <= 0) | step.isinf()).nonzero()[:1].tolist():
            as_positive(step[0, pair], f"dt[{pair}]")
    return _Source(Run(states, step), lambda time, pair, i: f"{('start', 'end')[time]}[{pair}, {i}]", "dt")


def _mend(source: _Source, missing: str) -> list[Run]:
    """Return the usable stretches of a run that has missing values or breaks, or raise at the first missing value."""
    states, dt, (inputs, _) = source.run
    limit = gaps.missing_limit(states)
    present = gaps.present(states, limit)
    if missing == "raise" and not present.all():
        time, member = (~present).nonzero()[0].tolist()
        component = int((~(states[time, member].abs() < limit)).nonzero()[0])
        value = states[time, member, component]
        fault = f"{value:g}, a fill value for missing data" if value.isfinite() else "NaN" if value.isnan() else value
        raise DataError(f"{source.place(time, member, component)} is {fault}. {SKIP}")
    present = present if inputs is None else present & ~inputs.isnan().any(-1)
    usable = present[:-1] & present[1:]
    if isinstance(dt, Tensor):
        if missing == "raise" and dt.isnan().any():
            raise DataError(f"{source.stamps} is NaN at transition {int(dt.isnan().nonzero()[0].max())}. {SKIP}")
        if missing == "raise" and dt.isinf().any():
            warn(
                f"{source.stamps} jumps by over {GAP} times its usual step after snapshot "
                f'{int(dt.isinf().nonzero()[0, 0])}, so the record is split there. missing="skip" does so quietly.'
            )
        usable &= dt.isfinite()
    return [source.run] if usable.all() else gaps.split(source.run, usable)


def _shard(check: Callable[[], Record]) -> Record:
    """Check this process's share, and fail in every process if any fails, so that none is left waiting."""
    if not torch.distributed.is_available() or not torch.distributed.is_initialized():
        raise SPOpInfError("distributed=True needs a process group. Call torch.distributed.init_process_group first.")
    outcome: list[Any] = [None] * torch.distributed.get_world_size()
    try:
        record = check()
        torch.distributed.all_gather_object(outcome, (record.lowest.tolist(), record.highest.tolist(), record.inputs))
    except SPOpInfError as error:
        torch.distributed.all_gather_object(outcome, str(error))
    for rank, item in enumerate(outcome):
        if isinstance(item, str):
            raise DataError(f"In process {rank}: {item}")
    if len(dims := {len(lowest) for lowest, *_ in outcome}) > 1:
        raise DataError(f"The processes hold different numbers of states: {sorted(dims)}. Give all the same columns.")
    if len(counts := {inputs for *_, inputs in outcome}) > 1:
        raise DataError(f"The processes hold different numbers of inputs: {sorted(counts)}. Give all the same columns.")
    lowest, highest = _widest(record.lowest.new_tensor([extent for *extent, _ in outcome]))
    record = replace(record, lowest=lowest, highest=highest, sharded=True)
    if record.input_range is None:
        return record
    return replace(record, input_range=_widest(record.gather(record.input_range)))
