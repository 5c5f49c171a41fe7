"""How any model is stepped: the schedule of a run, the choice of a kernel, and `advance`, which every run calls.

A model's *state* is a tuple. Its first entry is the snapshot ``(members, r)``. Any further entries hold whatever else
the next step depends on, such as the past of a memory.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_spopinf._devices import HOST
from torch_spopinf._tensors import as_count, as_positive, check_choice
from torch_spopinf._tracing import inside_transform, is_transformed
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
from torch_spopinf.structure.signals import NO_DRIVE, Drive, Signals

STEPPERS = ("auto", "cpu", "torch", "torch.compile")
# These compare a CPU kernel with the torch loop on an accelerator. They come from counting operations, at
# 8 microseconds a launch and 30 multiplications a nanosecond, and not from timing an accelerator.
LAUNCHES_A_TENSOR = 1.5  # in one evaluation of the drift, for each of the model's parameter tensors
LAUNCH_WORK = 2.5e5  # the multiplications that a kernel does in the time of one launch
STATE_WORK = 150  # what drawing and storing one state costs a kernel, in multiplications
SAME_STEP = 0.01  # a step this close to a discrete-time model's own is that step, rounded


class Knobs:
    """How `calibrate` changes a model in place. A new kind of model defines `turn` and `reset`.

    A *control* is a matrix ``(r, 1 + r)``. It adds ``control @ [1, a]`` to the rate of change of the state ``a``. On a
    lattice it does so at every site, and ``r`` counts the channels.
    """

    def turn(self, control: Tensor) -> None:
        """Make the model equal to the original model plus a control.

        Args:
            control: The control, ``(r, 1 + r)``.
        """
        raise NotImplementedError

    def reset(self) -> None:
        """Make the model exactly the original model again."""
        raise NotImplementedError

    def allowed(self, control: Tensor) -> Tensor | None:
        """Find a control near this one that keeps the model's guarantees, such as a certificate.

        Args:
            control: The control, ``(r, 1 + r)``.

        Returns:
            The allowed control, or None if none was found. By default every control is allowed.
        """
        return control

    def recenter(self) -> None:
        """Reconsider which controls are allowed, starting from the model as it is now. By default, do nothing."""

    def solve(self, variance: float) -> bool:
        """Give the model the mean of the data and a total variance in closed form, if that is possible.

        Args:
            variance: The total variance to reach.

        Returns:
            Whether it was possible. If not, the controller is run.
        """
        return False


class ModelProtocol(Protocol):
    """What the functions below ask of a model. `Model` has all these members, and describes them."""

    dim: int
    dt: float | None
    signals: Signals
    discrete_time: bool
    stepper: str

    @property
    def sites(self) -> int: ...
    def make_state(self, history: Tensor, drive: Drive) -> State: ...
    def make_stepper(self, schedule: Schedule, dtype: torch.dtype) -> Stepper: ...
    def _compiled(self) -> Any: ...
    def _stepping(self, states: Tensor, dt: float, extent: Tensor | None) -> Stepping: ...
    def _substeps_for(self, method: str, states: Tensor, dt: float, extent: Tensor | None) -> int: ...
    def _like(self) -> Tensor: ...
    def _own_step(self) -> float: ...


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
    steps = as_count(steps, "steps", least=0)
    substeps = as_count(substeps, "substeps")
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
    """Return the method and the substeps that resolve a model.

    This is the only place that chooses the exponential method. It does so if the model is stiff, and the stiffness is
    in its linear part.

    Args:
        model: Any model.
        states: States ``(..., r)`` that are typical of the run.
        dt: The length of a step.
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


def equation_of(model: Any, snapshot: Tensor, even: bool = True) -> Equation:
    """Return the model as it is now, for any number of runs from snapshots ``(members, r)`` like this one.

    A kernel takes only `even` steps.
    """
    check_choice(model.stepper, "The model's stepper", STEPPERS)
    dtype = snapshot.dtype
    device = snapshot.device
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


def prefers_kernel(model: Any, members: int) -> bool:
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


def compiled_form(model: Any, members: int = 1) -> Any:
    """Return the model as a kernel takes it, or None if a run of so many members is to take the torch loop."""
    in_graph = torch.is_grad_enabled() and torch.compiler.is_compiling()
    if in_graph or inside_transform():  # these need to see each operation
        return None
    wanted = prefers_kernel(model, members) and not overrides(model, "make_stepper")
    return model._compiled() if wanted else None


def has_transformed_weights(model: Any) -> bool:
    """Whether a `torch.func` transform follows the model's weights, as under `vmap` over stacked parameters."""
    return inside_transform() and is_transformed([*model.parameters(), *model.buffers()])


def has_kernel(model: Any) -> bool:
    """Whether a kernel could run the model without gradients, were it on the CPU."""
    with torch.no_grad(), evaluating(model):
        return not overrides(model, "make_stepper") and model._compiled() is not None


class _Holder(nn.Module):
    """Lets `functional_call` replace a model's parameters for the length of any call."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, call: Callable[[], Tensor]) -> Tensor:
        with evaluating(self.model):
            return call()


def _trainable(model: Any) -> Parameters:
    named = {f"model.{name}": tensor for name, tensor in model.named_parameters() if tensor.requires_grad}

    def replaced(tensors: Sequence[Tensor], call: Callable[[], Tensor]) -> Tensor:
        return torch.func.functional_call(_Holder(model), dict(zip(named, tensors, strict=True)), (call,))

    return Parameters(list(named.values()), replaced)
