"""What a kind of model has to say, and `advance`, through which everything steps one.

A new kind needs a `dim`, a parameter and `make_stepper`. One with a past also has a `history_length` and `make_state`.
The other members have defaults.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf._devices import HOST
from torch_spopinf._tensors import as_count, as_positive, check_choice
from torch_spopinf._tracing import inside_transform, is_transformed
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError, option
from torch_spopinf.integration.adjoint import Parameters
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.forms import Bounds, on_host
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.sde import METHODS
from torch_spopinf.integration.simulation import Equation, Rollout, integrate
from torch_spopinf.integration.stepper import State, Stepper
from torch_spopinf.integration.substeps import Stepping
from torch_spopinf.nn.calls.builtin import overrides
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.files.portable import Portable
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import NO_DRIVE, NO_SIGNALS, Drive, Signals

STEPPERS = ("auto", "cpu", "torch", "torch.compile")
# These compare a CPU kernel with the torch loop on an accelerator. They come from counting operations, at
# 8 microseconds a launch and 30 multiplications a nanosecond, and not from timing an accelerator.
LAUNCHES_A_TENSOR = 1.5  # in one evaluation of the drift, for each of the model's parameter tensors
LAUNCH_WORK = 2.5e5  # the multiplications that a kernel does in the time of one launch
STATE_WORK = 150  # what drawing and storing one state costs a kernel, in multiplications
SAME_STEP = 0.01  # a step this close to a discrete-time model's own is that step, rounded


class Knobs:
    """How `calibrate` turns a model, in place. A *control* ``(r, 1 + r)`` adds ``control @ [1, a]`` to its rates.

    On a lattice it does so at every site, and ``r`` counts the channels.
    """

    def turn(self, control: Tensor) -> None:
        """Make the model its original under a control."""
        raise NotImplementedError

    def reset(self) -> None:
        """Make it exactly the original again."""
        raise NotImplementedError

    def allowed(self, control: Tensor) -> Tensor | None:
        """Return a control near this one that keeps the model's guarantees, or None if none was found."""
        return control

    def recenter(self) -> None:
        """Take the chance to reconsider what is allowed, from the model as it is turned now."""

    def solve(self, variance: float) -> bool:
        """Give the model the record's mean and this total variance in closed form, and return whether it could."""
        return False


class ModelProtocol(Portable):
    """A stochastic model of ``dim`` states, driven by its `signals`.

    Attributes:
        lattice: That of a model whose weights are the same at every site, if it is one.
        discrete_time: Whether it has no drift, and takes only its own step `dt`.
        stepper: ``"auto"`` runs a model of built-in parts in a compiled CPU kernel, unless the model is on another
            device and the run is large enough to be faster there. ``"cpu"`` takes the kernel at any size. ``"torch"``
            takes a torch loop on the model's device, as does any model without a kernel. ``"torch.compile"`` compiles
            the steps of that loop in blocks. Results are always on the model's device.
    """

    dim: int
    dt: float | None = None
    signals: Signals = NO_SIGNALS
    lattice: Lattice | None = None
    discrete_time = False
    stepper = "auto"

    @property
    def history_length(self) -> int:
        """The number of snapshots that a forecast starts from."""
        return 1

    @property
    def sites(self) -> int:
        """How many share its weights, and so have the same statistics."""
        return 1 if self.lattice is None else self.lattice.sites

    @property
    def channels(self) -> int:
        """The number of states at one site. Without a lattice, that is all of them."""
        return self.dim // self.sites

    def make_state(self, history: Tensor, drive: Drive) -> State:
        """Return the state at the end of a history ``(history_length, members, r)``, beside which the drive lies."""
        return (history[-1].to(torch.promote_types(history.dtype, self._like().dtype)),)

    def make_history(self, states: Tensor, drive: Drive) -> tuple[Tensor, Tensor | None]:
        """Return a likely history that ends at states ``(members, r)``, with its inputs. By default, at rest."""
        inputs = None if drive.inputs is None else drive.inputs.expand(self.history_length, -1, -1)
        return states.expand(self.history_length, -1, -1), inputs

    def make_state_at(self, states: Tensor, drive: Drive, dt: float) -> State:
        """Return the state for snapshots ``(members, r)`` whose past is unknown. By default, after `make_history`."""
        history, inputs = self.make_history(states, drive.stamped(1, dt, len(states)))
        if inputs is not None and drive.inputs is not None:
            inputs = inputs.to(drive.inputs.device)  # which has float64, if the model's lacks it
        times = None if drive.times is None else drive.times[:1] - (len(history) - 1) * dt
        return start_from(self, history, Drive(inputs, times), dt)[0]

    def make_stepper(self, schedule: Schedule, dtype: torch.dtype) -> Stepper:
        """Return the step in torch for states of `dtype`, with what does not depend on them worked out once."""
        raise NotImplementedError

    def suggest_substeps(self, states: Any, dt: float) -> int:
        """Return the `substeps` that resolve steps of `dt` among states like these, ``(..., r)``."""
        schedule_for(self, 1, dt)  # a discrete-time model refuses any step but its own
        return 1

    def named_parts(self) -> dict[str, Any]:
        """Return the networks and functions that the model holds, by their roles."""
        return {}

    def calibration_knobs(self, metric: Tensor, mean: Tensor, interval: float) -> Knobs:
        """Return them for a record with this `mean` and the energy ``|a @ metric|^2``, and rounds of an `interval`."""
        raise SPOpInfError(f"A {type(self).__name__} cannot be calibrated. Give it a calibration_knobs method.")

    def scale_noise(self, factor: float) -> bool:
        """Multiply the noise by a factor in place, and return whether that could be done."""
        return False

    def prepare_training(self, record: Record, scheme: str, options: dict[str, Any]) -> None:
        """Fit in closed form whatever is not yet fitted, with these keywords of a layer's fit, and scale networks."""

    def held_parameters(self, layer_mode: str) -> set[nn.Parameter]:
        """Return the parameters that training leaves alone. Raise if the `layer_mode` does not suit the model."""
        if layer_mode != "gradient":
            raise SPOpInfError(f"A {type(self).__name__} has no layer to hold or refit. Leave out layer_mode.")
        return set()

    def training_metrics(self, record: Record) -> dict[str, float]:
        """Return figures to log in the middle of training."""
        return {}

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


def schedule_for(
    model: ModelProtocol,
    steps: int,
    dt: Any = None,
    substeps: Any = 1,
    method: Any = "rk4",
    drive: Drive = NO_DRIVE,
    every: int = 1,
) -> Schedule:
    """Return the checked schedule of so many steps of `dt`, of which the run keeps `every` so many."""
    check_choice(method, "method", METHODS)
    steps, substeps = as_count(steps, "steps", least=0), as_count(substeps, "substeps")
    dt = model._own_step() if dt is None else as_positive(dt, "dt")
    if model.discrete_time:
        if abs(dt / model._own_step() - 1) > SAME_STEP:
            raise SPOpInfError(
                f"dt is {dt:g}, but the model steps only at the step of its record, {model.dt:.6g}. Use that step and "
                "thin the result, or fit the model to a record at the step that you want."
            )
        if (substeps, method) != (1, "rk4"):
            raise SPOpInfError(
                f"The model takes each step as it did in the fit. Leave out {option('substeps')} and "
                f"{option('method')}."
            )
        dt = model._own_step()
    drive = drive if model.signals else NO_DRIVE
    return Schedule(steps // every, every * substeps, dt / substeps, method, model.signals, drive, held=substeps)


def stepping_for(
    model: ModelProtocol, states: Tensor, dt: float, extent: Tensor | None = None, method: str | None = None
) -> Stepping:
    """Return the method and the substeps that resolve steps of `dt` among states like these, ``(..., r)``.

    This is the only place that chooses the exponential method. It does so if the model is stiff, and the stiffness is
    in its linear part.

    Args:
        extent: ``(2, m)``: the lowest and the highest inputs of the run. Default: those of the fit.
        method: The method, if that is not to be chosen.
    """
    if method is None:
        return model._stepping(states, dt, extent)
    check_choice(method, "method", METHODS)
    return Stepping(method, model._substeps_for(method, states, dt, extent))


def start_from(model: ModelProtocol, history: Tensor, drive: Drive, dt: float) -> tuple[State, Drive]:
    """Return the state after a history ``(history_length, members, r)``, and what is then left of a run's drive."""
    rows, members, _ = history.shape
    return model.make_state(history, drive.stamped(rows, dt, members)), drive.after(rows - 1, dt)


def advance(
    model: ModelProtocol,
    state: State,
    schedule: Schedule,
    seed: Seed = None,
    increments: Tensor | None = None,
    bounds: Bounds | None = None,
) -> Rollout:
    """Run an ensemble on from a state, with gradients if they are enabled, and without a word about lost members.

    A member is lost beyond the `bounds`. Default: once the square of a state would overflow.
    """
    dtype = state[0].dtype
    equation = equation_of(model, state[0], even=schedule.uneven is None)
    return integrate(equation, state, schedule, seed, increments, bounds or Bounds.of_overflow(dtype))


def equation_of(model: ModelProtocol, snapshot: Tensor, even: bool = True) -> Equation:
    """Return the model as it is now, for any number of runs from snapshots ``(members, r)`` like this one.

    A kernel takes only `even` steps.
    """
    check_choice(model.stepper, "The model's stepper", STEPPERS)
    dtype, device = snapshot.dtype, snapshot.device
    form = compiled_form(model, len(snapshot)) if even else None
    if form is not None and device != HOST:
        form = on_host(form, device)
    return Equation(
        lambda schedule: model.make_stepper(schedule, dtype),
        {},
        form,
        _trainable(model) if torch.is_grad_enabled() and form is not None else None,
        fused=model.stepper == "torch.compile",
    )


def prefers_kernel(model: ModelProtocol, members: int) -> bool:
    """Whether a run of so many members is to go to a CPU kernel, if the model has one.

    This is the only place that chooses between the kernels and the torch loop by size. On an accelerator the loop
    takes the same few launches a step however small the work is, while a kernel's time grows with the work.
    """
    device = model._like().device
    if model.stepper not in ("auto", "cpu") or device.type == "meta":
        return False
    if model.stepper == "cpu" or device == HOST:
        return True
    sizes = [parameter.numel() for parameter in model.parameters()]  # each is multiplied once at each site
    kernel_work = members * (model.sites * sum(sizes) + STATE_WORK * model.dim)
    return kernel_work < LAUNCHES_A_TENSOR * len(sizes) * LAUNCH_WORK


def compiled_form(model: ModelProtocol, members: int = 1) -> Any:
    """Return the model as a kernel takes it, or None if a run of so many members is to take the torch loop."""
    in_graph = torch.is_grad_enabled() and torch.compiler.is_compiling()
    if in_graph or inside_transform():  # these need to see each operation
        return None
    wanted = prefers_kernel(model, members) and not overrides(model, "make_stepper")
    return model._compiled() if wanted else None


def has_transformed_weights(model: ModelProtocol) -> bool:
    """Whether a `torch.func` transform follows the model's weights, as under `vmap` over stacked parameters."""
    return inside_transform() and is_transformed([*model.parameters(), *model.buffers()])


def has_kernel(model: ModelProtocol) -> bool:
    """Whether a kernel could run the model without gradients, were it on the CPU."""
    with torch.no_grad(), evaluating(model):
        return not overrides(model, "make_stepper") and model._compiled() is not None


class _Holder(nn.Module):
    """Lets `functional_call` replace a model's parameters for the length of any call."""

    def __init__(self, model: ModelProtocol) -> None:
        super().__init__()
        self.model = model

    def forward(self, call: Callable[[], Tensor]) -> Tensor:
        with evaluating(self.model):
            return call()


def _trainable(model: ModelProtocol) -> Parameters:
    named = {f"model.{name}": tensor for name, tensor in model.named_parameters() if tensor.requires_grad}

    def replaced(tensors: Sequence[Tensor], call: Callable[[], Tensor]) -> Tensor:
        return torch.func.functional_call(_Holder(model), dict(zip(named, tensors, strict=True)), (call,))

    return Parameters(list(named.values()), replaced)
