"""What every model offers its users, written once against the protocol: simulating, forecasting and saving."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_spopinf._devices import moved
from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_count, as_tensor, check_flag
from torch_spopinf._tracing import is_mapped, is_transformed, wants_gradient
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.labels import labelled
from torch_spopinf.data.pod import POD
from torch_spopinf.data.record import Record
from torch_spopinf.errors import DataError, SPOpInfError, option, warn
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.simulation import checked_increments, checked_start, report_divergence
from torch_spopinf.integration.stepper import State, Stepper, repeated
from torch_spopinf.integration.substeps import Stepping
from torch_spopinf.nn.calls.builtin import has_other_hooks, overrides
from torch_spopinf.nn.calls.calling import check_rows_are_independent, evaluating
from torch_spopinf.nn.calls.driving import drive_of_run, extent_of, warn_beyond
from torch_spopinf.nn.calls.fields import basis_of, forecast_fields, refuse_fields
from torch_spopinf.nn.calls.matching import (
    UNSTATED,
    as_history,
    inputs_in_order,
    start_time,
)
from torch_spopinf.nn.calls.sites import as_flat_states
from torch_spopinf.nn.files import modelfile
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.models.on_lattices import moved_to
from torch_spopinf.nn.models.protocol import (
    Knobs,
    advance,
    has_transformed_weights,
    schedule_for,
    start_from,
    stepping_for,
)
from torch_spopinf.nn.models.samples import own_features, take_samples
from torch_spopinf.structure.equations import channel_names, state_names
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import NO_SIGNALS, Drive, Signals
from torch_spopinf.typing import ArrayLike, Times, Trajectories


class Boundedness(NamedTuple):
    """Whether a model's long run is sure to have a finite variance, and why or why not."""

    bounded: bool
    reason: str


@portable
class Model(nn.Module):
    """The base class of every model. It gives each one `simulate`, `forecast` and `save`.

    Subclass it to add a new kind of model. The subclass needs a `dim`, at least one parameter, and `make_stepper`. It
    then also works with `verify`, `assimilate`, training on forecasts, and ONNX export.

    Attributes:
        dim: The number of states, ``r``.
        dt: The step of the data that the model was fitted to, or None.
        lattice: The `Lattice` over which the weights are shared, or None for a dense model.
        discrete_time: Whether the model has no drift, and takes only its own step `dt`.
        stepper: Where a run is computed. ``"auto"`` takes a compiled CPU kernel if the model has one, unless the run is
            large and the model is on a GPU. ``"cpu"`` takes that kernel at any size. ``"torch"`` takes a loop in torch,
            and ``"torch.compile"`` compiles that loop. The results are always on the model's device.
        names: The names of the states, or None.
        input_names: The names of the inputs, or None.
        basis: The `POD` whose coefficients the states are, or None.
        initial_state: The last state of the fitted data, ``(r,)``.
        initial_time: The time of that state, in a model with a season.
        notes: Free text. `autofit` and training write here what they chose, and why.
    """

    dim: int
    dt: float | None = None
    signals: Signals = NO_SIGNALS
    lattice: Lattice | None = None
    discrete_time = False
    stepper = "auto"
    saved_attributes: ClassVar[tuple[str, ...]] = ()
    names: list[str] | None = None
    input_names: list[str] | None = None
    basis: POD | None = None
    initial_state: Tensor | None = None
    initial_time: float | None = None
    notes = ""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "basis" and isinstance(type(self).basis, property):  # torch would store a module past the setter
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def inputs(self) -> int:
        """The number of inputs, ``m``."""
        return self.signals.inputs

    @property
    def period(self) -> float | None:
        """The period of the season, or None if the model has no season."""
        return self.signals.period

    @property
    def history_length(self) -> int:
        """The number of snapshots that a forecast starts from."""
        return 1

    @property
    def sites(self) -> int:
        """The number of sites that share the weights. A dense model counts as one site."""
        return 1 if self.lattice is None else self.lattice.sites

    @property
    def channels(self) -> int:
        """The number of states at one site. In a dense model, that is all the states."""
        return self.dim // self.sites

    def simulate(
        self,
        x0: ArrayLike,
        steps: int,
        dt: float | None = None,
        substeps: int = 1,
        method: str = "rk4",
        seed: Seed = None,
        increments: ArrayLike | None = None,
        differentiable: bool = False,
        *,
        u: ArrayLike | None = None,
        t0: Times = UNSTATED,
        noise: bool = True,
    ) -> Tensor:
        """Simulate paths from given initial states.

        A member that diverges is NaN from then on, and a warning gives the time. The other members are not affected. A
        `MemoryModel` has to guess the past of each state here, so use `forecast` if you know that past.

        Args:
            x0: The initial state ``(r,)``, or several states ``(..., r)``.
            steps: The number of steps to take and to store.
            dt: The length of a step. Default: the step of the fitted data.
            substeps: The number of parts in which each step is taken. `suggest_substeps` says how many are needed.
            method: ``"rk4"`` advances the drift by the classical Runge–Kutta method, and then adds the noise.
                ``"euler"`` is the Euler–Maruyama method. ``"exponential"`` integrates the linear term exactly, which
                suits a stiff model. It needs a dense layer or a periodic lattice.
            seed: A number or a ``torch.Generator`` for the noise. Default: torch's global generator.
            increments: Wiener increments ``(steps * substeps, *x0.shape)`` to use in place of random ones.
            differentiable: Whether to record gradients. Without it, an `x0` or a `u` that requires a gradient gets a
                warning.
            u: The inputs, with one row for each row of the path. The shape is ``(steps + 1, m)`` for all members,
                ``(steps + 1, ..., m)`` for each member, or ``(m,)`` for a constant. Row ``n`` holds during step ``n``,
                so the last row has no effect.
            t0: The time of `x0`, which sets the phase of a season. It is a number or a date, or one for each member.
                Default: the end of the fitted data if `x0` is their last state, and otherwise 0, with a warning.
            noise: False leaves out the noise, so that the run is deterministic.

        Returns:
            The paths, of shape ``(steps + 1, *x0.shape)``. They are on the model's device, and have the precision of
            `x0`.

        Raises:
            DataError: If `x0`, `u` or `increments` has the wrong shape, or is not finite.
            SPOpInfError: If the model has no step and `dt` is not given, or if the paths would not fit in memory.

        Example:
            >>> import torch_spopinf as sp
            >>> model = sp.systems.lorenz84().model
            >>> paths = model.simulate([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]], steps=100, dt=0.01, seed=0)
            >>> paths.shape
            torch.Size([101, 2, 3])
        """
        check_flag(noise, "noise")
        if increments is not None and not noise:
            raise SPOpInfError("noise=False leaves nothing for increments to drive. Pass one or the other.")
        # Bring fields and named columns into the model's own order.
        given = labelled(flat_states(self, x0, "x0", timed=False))
        states = given.in_order(self.names, source="x0").values
        u = self._inputs_in_order(u)
        schedule = schedule_for(self, steps, dt, substeps, method)
        dt = schedule.step * schedule.substeps

        with self._running(differentiable, x0=states, increments=increments, u=u):
            start = checked_start(states, self.dim, self._like())
            members = start.reshape(-1, self.dim)
            t0 = start_time(self, labelled(members[:1]), None, dt, t0)
            rows = schedule.steps + 1
            drive = self._drive(u, t0, start, dt, rows, f"a path of {steps} steps has {rows}")
            state = self.make_state_at(members, drive, dt)
            checked = checked_increments(increments, seed, start, schedule)
            return self._paths(state, start, schedule._replace(drive=drive), seed, checked, noise)

    def forecast(
        self,
        history: Trajectories,
        steps: int,
        members: int = 16,
        *,
        dt: float | None = None,
        u: ArrayLike | None = None,
        t0: Times = UNSTATED,
        seed: Seed = None,
        substeps: int | None = None,
        every: int = 1,
        differentiable: bool = False,
        method: str | None = None,
        noise: bool = True,
        fields: bool = False,
    ) -> Tensor:
        """Continue a history with an ensemble of forecasts.

        Unlike `simulate`, this method chooses the integration method and the number of substeps itself.

        Args:
            history: The past, as ``(time, r)``, ``(time, *batch, r)`` or a list of runs. Only its last `history_length`
                snapshots matter. Named columns are matched by their names.
            steps: The number of steps to forecast.
            members: The size of the ensemble.
            dt: The length of a step. Default: the step of the fitted data.
            u: The inputs from the first row of `history` on, ``(len(history) + steps, *batch, m)``. Without the axes of
                the batch, all histories share them. A constant input has the shape ``(m,)``.
            t0: The time of the first row of `history`, which sets the phase of a season. Default: the history's own
                times, or else as in `simulate`.
            seed: A number or a ``torch.Generator`` for the noise. Default: torch's global generator.
            substeps: The number of parts in which each step is taken. Default: enough to resolve the model.
            every: Keep only one in this number of steps. It must divide `steps`.
            differentiable: Whether to record gradients.
            method: ``"rk4"``, ``"euler"`` or ``"exponential"``, as in `simulate`. Default: ``"exponential"`` if the
                model is stiff and `substeps` is left out, and otherwise ``"rk4"``.
            noise: False leaves out the noise, so that all members are the same deterministic run.
            fields: Whether `history` and the result are fields of the model's `basis`, with ``*field_shape`` in place
                of ``r``. Each member then includes a random sample of what the basis leaves out, unless `noise` is
                False. That sample is the same at every lead, and the first row is the last field of the history.

        Returns:
            The ensemble, of shape ``(steps // every + 1, *batch, members, r)``. Its first row is ``history[-1]``.

        Raises:
            DataError: If `history` has the wrong shape, is too short, or ends in missing values.
            SPOpInfError: If the model has no step and `dt` is not given, or if a memory is asked for another step than
                its own.

        Example:
            >>> import torch_spopinf as sp
            >>> x = sp.systems.lorenz84().sample(seed=0)  # 16,001 snapshots, 0.005 apart
            >>> layer = sp.SPOpInfLayer(3)
            >>> result = layer.fit(x, dt=0.005)
            >>> layer.forecast(x, steps=200, members=50, seed=0).shape
            torch.Size([201, 50, 3])
        """
        check_flag(noise, "noise")
        check_flag(fields, "fields")
        if fields:
            options: dict[str, Any] = {
                "dt": dt,
                "u": u,
                "t0": t0,
                "substeps": substeps,
                "every": every,
                "method": method,
            }
            in_coefficients = partial(self.forecast, differentiable=differentiable, noise=noise, **options)
            return forecast_fields(basis_of(self), in_coefficients, history, steps, members, seed, noise)

        steps = as_count(steps, "steps", 0)
        members = as_count(members, "members")
        every = as_count(every, "every")
        if steps % every:
            raise SPOpInfError(f"every is {every}, which does not divide the {steps} steps. Choose one that does.")
        dt = schedule_for(self, steps, dt).step
        refuse_fields(self, history, "history")
        snapshots, u, t0 = as_history(self, flat_states(self, history, "history"), dt, u, t0)

        with self._running(differentiable, history=snapshots, u=u) as recording:
            past = self._checked_history(snapshots)  # only the end of the history, which is all that matters
            present = past[-1]
            length = len(snapshots)
            span = f"a history of {length} snapshots and {steps} steps take {length + steps}"
            drive = self._drive(u, t0, present, dt, length + steps, span, unused=length - len(past))
            if substeps is None:
                method, substeps = self._stepping_under(present, dt, drive, method)
            method = method or "rk4"
            start = present[..., None, :].expand(*present.shape[:-1], members, self.dim)

            if len(past) == 1 and overrides(self, "simulate"):  # a user's own `simulate` must be what runs
                keywords = _keywords_for_simulate(drive, present, steps, dt, method, noise)
                paths = self.simulate(start, steps, dt, substeps, seed=seed, differentiable=recording, **keywords)
                return paths[::every]
            state, drive = start_from(self, past.reshape(len(past), -1, self.dim), drive, dt)
            schedule = schedule_for(self, steps, dt, substeps, method, drive.repeated(members), every)
            return self._paths(repeated(state, members), start, schedule, seed, noise=noise)

    def suggest_substeps(self, states: ArrayLike, dt: float) -> int:
        """Return the number of substeps with which `simulate` resolves the model.

        Args:
            states: States ``(..., r)`` that are typical of the run, such as the fitted data.
            dt: The length of a step.

        Returns:
            A number to pass as ``substeps``. It resolves both the fastest mode and the noise.
        """
        schedule_for(self, 1, dt)  # a discrete-time model refuses any step but its own
        return 1

    def on(self, lattice: Lattice, **own: Any) -> Self:
        """Return a copy of the model on a lattice of another size.

        Args:
            lattice: The new lattice. It must have the same spacing, the same number of axes and the same channels.
            **own: Replacements for your own code, as ``known_drift=`` or ``closure=``. They are needed if that code
                works for only one size.

        Returns:
            A model with the same weights. Its `initial_state` is the original one, repeated or cut to size.

        Raises:
            SPOpInfError: If the model has a dense part, whose weights belong to its own sites.
        """
        return moved_to(self, lattice, own)

    def save(self, path: PathLike) -> None:
        """Write the model to one safetensors file, which `load` reads.

        Code is never stored. So a function or a module of your own must be passed back to `load`.

        Args:
            path: The file to write. An existing file is replaced only once the new one is complete.

        Raises:
            ModelFileError: If the model holds an object that cannot be stored.
        """
        if any(map(has_other_hooks, self.modules())):
            warn("Hooks are code, which is never stored. If they change the model, add them again after loading.")
        modelfile.write(self, path, take_samples(self))

    def equations(self, digits: int = 4) -> str:
        """Return the model as text, with one equation for each state.

        Args:
            digits: The number of significant digits of each coefficient.

        Returns:
            The equations, one to a line. Terms that are exactly zero are left out.
        """
        raise SPOpInfError(f"A {type(self).__name__} has no equations to print. Give it an equations method.")

    def boundedness(self) -> Boundedness:
        """Say whether the model is sure to stay bounded in a long run.

        Returns:
            A pair with the flag ``bounded`` and the sentence ``reason``. A model that is not provably bounded may still
            stay bounded.
        """
        return Boundedness(False, "Not provably bounded: nothing can be proved about a drift of your own.")

    # The methods from here on are hooks: the package calls them, and a new kind of model overrides some of them.

    def make_stepper(self, schedule: Schedule, dtype: torch.dtype) -> Stepper:
        """Hook: return the object that takes one step. Every kind of model must define it.

        Args:
            schedule: The steps of the run. Its ``step`` is the length of one substep.
            dtype: The precision of the states.

        Returns:
            A `Stepper`. Work that does not depend on the states belongs here, since this is called once for a run.
        """
        raise NotImplementedError

    def make_state(self, history: Tensor, drive: Drive) -> State:
        """Hook: return the state at the end of a history. A model with a past must define it.

        Args:
            history: The snapshots ``(history_length, members, r)``.
            drive: The inputs and the times that lie beside the history. Each is None if the model does not need it.

        Returns:
            A tuple. Its first entry is the snapshot ``(members, r)``, and any others have the members on their first
            axis. By default it holds the last snapshot alone.
        """
        return (history[-1].to(torch.promote_types(history.dtype, self._like().dtype)),)

    def make_history(self, states: Tensor, drive: Drive) -> tuple[Tensor, Tensor | None]:
        """Hook: guess the past of states whose history is unknown, as in `simulate`.

        Args:
            states: The present states ``(members, r)``.
            drive: The inputs and the times that lie beside the states. Each is None if the model does not need it.

        Returns:
            A history ``(history_length, members, r)`` that ends at the states, and its inputs or None. By default the
            states have been at rest.
        """
        inputs = None if drive.inputs is None else drive.inputs.expand(self.history_length, -1, -1)
        return states.expand(self.history_length, -1, -1), inputs

    def make_state_at(self, states: Tensor, drive: Drive, dt: float) -> State:
        """Hook: return the state for snapshots whose past is unknown.

        Args:
            states: The present states ``(members, r)``.
            drive: The inputs and the times that lie beside the states. Each is None if the model does not need it.
            dt: The length of a step.

        Returns:
            A tuple like that of `make_state`. By default it is the state at the end of `make_history`.
        """
        history, inputs = self.make_history(states, drive.stamped(1, dt, len(states)))
        if inputs is not None and drive.inputs is not None:
            inputs = inputs.to(drive.inputs.device)  # which has float64, if the model's lacks it
        times = None if drive.times is None else drive.times[:1] - (len(history) - 1) * dt
        return start_from(self, history, Drive(inputs, times), dt)[0]

    def named_parts(self) -> dict[str, Any]:
        """Hook: list the networks and the functions that the model holds.

        Returns:
            A dictionary from roles, such as ``"closure"``, to those parts.
        """
        return {}

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> Knobs:
        """Hook: say how `calibrate` adds a forcing and a damping to the model.

        Args:
            metric: A matrix ``(r, r)``. The energy of a state ``a`` is the squared norm of ``a @ metric``.
            mean: The mean of the data, ``(r,)``.
            interval: The time between two actions of the controller.

        Returns:
            The `Knobs`, which change the model in place.

        Raises:
            SPOpInfError: By default, since the package cannot know how to calibrate a new kind of model.
        """
        raise SPOpInfError(f"A {type(self).__name__} cannot be calibrated. Give it a calibration_knobs method.")

    def scale_noise(self, factor: float) -> bool:
        """Multiply the noise by a factor, in place.

        Args:
            factor: The factor on the amplitude of the noise.

        Returns:
            Whether that was possible. It is not for a ``diffusion`` of your own, or for pruned weights.
        """
        return False

    def prepare_training(self, record: Record, scheme: str, options: dict[str, Any]) -> None:
        """Hook: before training, fit in closed form whatever is not yet fitted, and scale the networks.

        Args:
            record: The checked training data. `fit` takes them in place of ``x, dt``.
            scheme: The scheme for the fit of a layer.
            options: Further keywords for that fit.
        """

    def held_parameters(self, layer_mode: str) -> set[nn.Parameter]:
        """Hook: say which parameters training must leave as they are.

        Args:
            layer_mode: The argument of that name of `ClosureModule`.

        Returns:
            The parameters that get no gradient. By default there are none.

        Raises:
            SPOpInfError: If the mode does not suit the model.
        """
        if layer_mode != "gradient":
            raise SPOpInfError(f"A {type(self).__name__} has no layer to hold or refit. Leave out layer_mode.")
        return set()

    def training_metrics(self, record: Record) -> dict[str, float]:
        """Hook: return figures to log after each epoch of training.

        Args:
            record: The training data.

        Returns:
            A dictionary from names to numbers. By default it is empty.
        """
        return {}

    def describe_additions(self) -> tuple[str, dict[str, Any]]:
        """Hook: describe what the model adds to the equations of its layer, for ``spopinf show``.

        Returns:
            Some sentences, and the same facts as a dictionary.
        """
        return "", {}

    def export_arrays(self) -> dict[str, Any]:
        """Hook: return the arrays that `export` writes to a ``.npz`` or ``.mat`` file.

        Returns:
            A dictionary from names to arrays. Networks are left out.

        Raises:
            SPOpInfError: By default, since a new kind of model has no known arrays.
        """
        raise SPOpInfError(f"A {type(self).__name__} has no form as arrays. Write .onnx instead.")

    def _compiled(self) -> Any:
        """Return the form in which a kernel may stand in for the model, or None."""
        return None

    def _stepping(self, states: Tensor, dt: float, extent: Tensor | None) -> Stepping:
        """See `stepping_for`."""
        return Stepping("rk4", self.suggest_substeps(states, dt))

    def _substeps_for(self, method: str, states: Tensor, dt: float, extent: Tensor | None) -> int:
        """Return the substeps that a given method needs there."""
        return self.suggest_substeps(states, dt)

    def _is_stiff(self, schedule: Schedule) -> bool:
        """Whether a schedule's method is unstable on the model's linear part."""
        return False

    def _like(self) -> Tensor:
        """Return a tensor with the model's device and dtype."""
        return next(self.parameters())

    def _own_step(self) -> float:
        if self.dt is None:
            raise SPOpInfError(
                f"The model was not fitted to a record, so it has no step of its own. Pass {option('dt')}."
            )
        return self.dt

    def _paths(
        self,
        state: State,
        start: Tensor,
        schedule: Schedule,
        seed: Seed,
        increments: Tensor | None = None,
        noise: bool = True,
    ) -> Tensor:
        """Return a run in the shape and the dtype of the states ``(..., r)`` that it starts from."""
        snapshot = state[0]
        if not (is_transformed(start) or has_transformed_weights(self)):
            for role, part in self.named_parts().items():
                if role != "network":  # the others are functions of the state
                    check_rows_are_independent(part, snapshot, self.signals, own_features(self, role))
        if not noise:
            increments = snapshot.new_zeros(()).expand(schedule.steps * schedule.substeps, *snapshot.shape)
        rollout = advance(self, state, schedule, seed, increments, Bounds.of_overflow(start.dtype))
        report_divergence(rollout.lifetimes, schedule, lambda: self._is_stiff(schedule))
        return rollout.path.to(start.dtype).view(-1, *start.shape)

    def _stepping_under(self, states: Tensor, dt: float, drive: Drive, method: str | None = None) -> Stepping:
        return stepping_for(self, states, dt, None if drive.inputs is None else extent_of(drive.inputs), method)

    def _drive(self, u: Any, t0: Any, start: Tensor, dt: float, rows: int, span: str, unused: int = 0) -> Drive:
        """Return `drive_of_run`, and warn if its inputs leave those of the fit."""
        drive = drive_of_run(self.signals, u, t0, start, dt, rows, span, unused)
        if drive.inputs is not None:
            self._warn_beyond(extent_of(drive.inputs))
        return drive

    def _record(self, x: Any, dt: Any, t: Any, u: Any, t0: Any, missing: str, sharded: bool = False) -> Record:
        """Return data for this model, given as to `fit`."""
        return as_record(x, dt, t, missing=missing, dim=self.dim, sharded=sharded, u=u, t0=t0, signals=self.signals)

    def _warn_beyond(self, extent: Tensor) -> None:
        warn_beyond(input_range_of(self), extent, self.signals.labels(self.input_names))

    def _running(self, differentiable: bool, **inputs: Any) -> AbstractContextManager[bool]:
        """Return the context of a run from `inputs`: evaluation mode. It yields whether it records gradients.

        A `torch.func` transform switches them on. A tensor that merely requires one does not, since its path would no
        longer convert to NumPy and would take far longer.
        """
        recording = bool(differentiable) or any(map(is_transformed, inputs.values())) or has_transformed_weights(self)
        recording &= not torch.is_inference_mode_enabled()
        for name, value in inputs.items():
            if not recording and torch.is_grad_enabled() and wants_gradient(value):
                warn(
                    f"{name} requires a gradient, but this run records none, so none will reach it. "
                    f"Pass differentiable=True, or {name}.detach() if you want none."
                )
        return _run_modes(self, recording)

    def _inputs_in_order(self, u: Any) -> Any:
        return u if u is None or isinstance(u, Tensor) else labelled(inputs_in_order(self, u)).values

    def _checked_history(self, history: Any) -> Tensor:
        """Return the end of a history that the model needs, on its device."""
        past = as_tensor(history, "history")
        needed = self.history_length
        like = self._like()
        if is_mapped(past):
            raise SPOpInfError("forecast takes a batch as it is, (time, *batch, r). Pass that in place of using vmap.")
        past = past[:, None] if past.ndim == 1 and self.dim == 1 else past
        if past.ndim < 2 or past.shape[-1] != self.dim or 0 in past.shape[1:]:
            raise DataError(
                f"history has shape {tuple(past.shape)}, but the model has dim={self.dim}. Give (time, r) or "
                "(time, *batch, r); for one state, pass state[None]."
            )
        if len(past) < needed:
            raise DataError(
                f"history is too short: it has {len(past)} snapshots, and the model needs {needed}. Pass more of the "
                "past, or use simulate to start from a state alone."
            )
        for time, *place in (~past[-needed:].isfinite()).nonzero()[:1].tolist():
            snapshots = "snapshot" if needed == 1 else f"{needed} snapshots"
            raise DataError(
                f"history{[len(past) - needed + time, *place]} is not finite. A forecast needs the last {snapshots} "
                "complete, so fill it in or end the history earlier."
            )
        return moved(past[-needed:], like.device) if past.is_floating_point() else past[-needed:].to(like)


def _keywords_for_simulate(
    drive: Drive, present: Tensor, steps: int, dt: float, method: str, noise: bool
) -> dict[str, Any]:
    """Return the keywords with which `simulate` makes a forecast from states ``(*batch, r)``."""
    batch = present.shape[:-1]
    stamped = drive.stamped(steps + 1, dt, batch.numel())
    keywords = stamped.map(lambda part: part.reshape(-1, *batch, 1, *part.shape[2:])).from_start()
    # An override that was written for an earlier release knows neither of these, so their defaults are not passed.
    if method != "rk4":
        keywords["method"] = method
    if not noise:
        keywords["noise"] = False
    return keywords


@contextmanager
def _run_modes(model: Model, recording: bool) -> Iterator[bool]:
    with evaluating(model), torch.set_grad_enabled(recording):
        yield recording


def continued(model: Model, state: State, steps: int, dt: float, u: Any, t0: float, seed: Seed) -> Tensor:
    """Return the paths ``(steps + 1, members, r)`` from a state, with `u` and `t0` as `simulate` takes them."""
    with model._running(False, u=u):
        span = f"a path of {steps} steps has {steps + 1}"
        drive = model._drive(model._inputs_in_order(u), t0, state[0], dt, steps + 1, span)
        method, substeps = model._stepping_under(state[0], dt, drive)
        schedule = schedule_for(model, steps, dt, substeps, method, drive)
        return model._paths(state, state[0], schedule, seed)


def flat_states(model: Model, x: Any, name: str, timed: bool = True) -> Any:
    """Return data with a model's states along the last axis. On a lattice, they may come as fields."""
    if model.lattice is None:
        return x
    stencil = next((part for part in model.modules() if hasattr(part, "channel_names")), None)
    return as_flat_states(x, model.lattice, name, stencil, timed)


def equation_names(model: Model) -> list[str]:
    """Return the names of the states, or on a lattice of the channels."""
    if model.lattice is None:
        return state_names(model.names, model.dim)
    return given_channel_names(model) or channel_names(model.channels)


def given_channel_names(model: Model) -> list[str] | None:
    return next((names for part in model.modules() if (names := getattr(part, "channel_names", None))), None)


def input_range_of(model: Model) -> Tensor:
    """Return that ``(2, m)`` of the inputs that the model was fitted to; all numbers, if it was not."""
    ranges = (buffer for name, buffer in model.named_buffers() if name.rpartition(".")[2] == "input_range")
    return next(ranges, model._like().new_tensor([[-math.inf], [math.inf]]).expand(2, model.inputs))


def of_layer(name: str) -> Any:
    """Return a property through which a model shares an attribute with the layer that it holds."""
    return property(
        lambda self: getattr(self.layer, name),
        lambda self, value: setattr(self.layer, name, value),
        doc=f"The ``{name}`` of the model's layer.",
    )
