"""What the layer and the hybrid model share: a drift and a noise, for our stepper and for torchsde."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import exact_device, has_float64, moved
from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.data.drives import require_inputs
from torch_spopinf.data.labels import labelled, require_order
from torch_spopinf.errors import DataError, SPOpInfError, option
from torch_spopinf.integration.exponential import ExponentialStepper
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.sde import Dynamics, SDEStepper
from torch_spopinf.integration.stepper import Stepper
from torch_spopinf.integration.substeps import (
    COSTLY,
    EXPONENTIAL_COST,
    STABLE,
    STIFF,
    Stepping,
    local_substeps,
    season_substeps,
    stable_substeps,
)
from torch_spopinf.nn.calls.builtin import copied, is_plain, overrides
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.calls.driving import extent_of, signals_at
from torch_spopinf.nn.models.for_torchsde import DrivenSDE
from torch_spopinf.nn.models.model import Model, input_range_of
from torch_spopinf.structure.kinds import differenced
from torch_spopinf.structure.lattice import as_site_rows
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.structure.signals import Drive, each_step, holding
from torch_spopinf.typing import ArrayLike, Times


class SDEModule(Model):
    """A stochastic differential equation ``da = f(a) dt + g(a) dW`` on ``dim`` states.

    Attributes:
        sde_type: ``"ito"``, or ``"stratonovich"`` for the torchsde methods that insist on it. The process is the same.
    """

    sde_type = "ito"

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        """Return the Itô equation in `dtype`, with whatever does not depend on the state worked out once."""
        raise NotImplementedError

    def _polynomial(self) -> Any:
        """Return the model as the compiled kernel takes it, or None if it is more than that."""
        return None

    def _noise(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        """Return the noise of `_dynamics`."""
        raise NotImplementedError

    def _jacobian(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return the drift's Jacobian at float64 states ``(n, r)``, closely enough to choose a step by."""
        raise NotImplementedError

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return each state's noise amplitude among float64 states ``(n, r)``. In both, `signals` are ``(k,)``."""
        raise NotImplementedError

    def make_stepper(self, schedule: Schedule, dtype: torch.dtype) -> Stepper:
        if schedule.method != "exponential":
            return SDEStepper(schedule, self._stepped(dtype))
        linear = self._linear_part()
        if linear is None:
            raise SPOpInfError(
                f"{option('method', 'exponential')} needs a dense layer, or a lattice whose axes are all periodic. "
                f"Use {option('method', 'rk4')} with enough {option('substeps')}."
            )
        return ExponentialStepper(schedule, self._stepped(dtype), linear)

    def _compiled(self) -> Any:
        self._refuse_torchsde_overrides()
        return self._polynomial() if is_plain(self) else None

    def _stepped(self, dtype: torch.dtype) -> Dynamics:
        """Return `_dynamics` for a stepper."""
        self._refuse_torchsde_overrides()
        return self._as_written(dtype)

    def _as_written(self, dtype: torch.dtype) -> Dynamics:
        """Return `_dynamics`, unless that would bypass a user's `forward` or hook, which may also renew the noise."""
        if is_plain(self):
            return self._dynamics(dtype)

        def drift(states: Tensor, held: Tensor | None = None) -> Tensor:
            return self(states, **({} if held is None else self.signals.drive_of(held).pointwise()))

        return Dynamics(drift, lambda *arguments: self._noise(dtype)(*arguments))

    def _jacobian_as_written(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        if is_plain(self):
            return self._jacobian(states, signals)
        return differenced(holding(self._as_written(states.dtype).drift, signals), states)

    def _refuse_torchsde_overrides(self) -> None:
        for name in ("f", "g", "g_prod"):
            if overrides(self, name):
                raise SPOpInfError(
                    f"{type(self).__name__} overrides {name}, which only torchsde calls. Use torchsde.sdeint, "
                    "or change the drift by overriding forward and the noise with HybridSDE's diffusion."
                )

    def forward(self, states: ArrayLike, u: ArrayLike | None = None, t: Times | None = None) -> Tensor:
        """Evaluate the whole drift. Call the model itself, as ``model(states)``.

        Args:
            states: The states, ``(..., r)``.
            u: The inputs ``(..., m)``, if the model has any.
            t: The times ``(...)``, if the model has a season.

        Returns:
            The rates of change, in the shape and the precision of the states.

        Raises:
            DataError: If the last axis of the states is not ``r`` long.
        """
        like = self._like()
        if not isinstance(states, Tensor):
            given = labelled(states)
            require_order(self.names, given.names)  # the drift must line up with its states
            states = moved(as_tensor(given.values, "a"), like.device)
        if states.shape[-1:] != (self.dim,):
            raise DataError(f"The states have shape {tuple(states.shape)}, but the model takes (..., {self.dim}).")
        dtype = torch.promote_types(states.dtype, like.dtype)
        drift = self._dynamics(dtype).drift
        signals = signals_at(self.signals, states, self._inputs_in_order(u), t)
        rates = holding(drift, signals)(states.to(dtype))
        return rates.to(states.dtype) if states.is_floating_point() else rates

    def with_inputs(
        self, u: ArrayLike | Callable[[Tensor], ArrayLike], dt: float | None = None, t0: float = 0.0
    ) -> DrivenSDE:
        """Attach inputs to the model, so that torchsde can integrate it.

        Args:
            u: A series ``(time, m)`` or ``(time, batch, m)``, a constant ``(m,)``, or a function of the time.
            dt: For a series, the time for which each row holds.
            t0: For a series, the time of its first row.

        Returns:
            An SDE that shares the model's parameters. Pass it to ``torchsde.sdeint`` with a step that divides `dt`.

        Raises:
            DataError: If the model has no inputs, or if a series comes without `dt`.
        """
        require_inputs(u is not None, self.inputs)
        return DrivenSDE(self, u, dt, t0)

    @torch.no_grad()
    def suggest_substeps(self, states: ArrayLike, dt: float) -> int:
        """Return the number of substeps with which `simulate` resolves the model.

        Args:
            states: States ``(..., r)`` that are typical of the run, such as the fitted data.
            dt: The length of a step.

        Returns:
            A number to pass as ``substeps``. It resolves both the fastest mode and the noise.
        """
        return self._substeps(self._typical(states), as_positive(dt, "dt"))

    def _typical(self, states: Any) -> Tensor:
        """Return a sample ``(n, r)`` of complete states, in float64."""
        states = as_tensor(states, "states").detach()
        if self.dim > 1 and states.shape[-1:] != (self.dim,):
            raise DataError(f"states has shape {tuple(states.shape)}, but the model takes (..., {self.dim}).")
        states = states.reshape(-1, self.dim)
        states = states[:: max(len(states) * self.sites // 100_000, 1)].to(exact_device(self._like().device)).double()
        states = states[states.isfinite().all(1)]
        if not len(states):
            raise DataError("states holds no complete state. Give some that are typical of the run.")
        return states

    def f(self, t: Tensor, y: Tensor, u: ArrayLike | None = None) -> Tensor:
        """Return the drift, as torchsde asks for it.

        Args:
            t: The time.
            y: The states, ``(batch, r)``.
            u: The inputs, which `with_inputs` supplies.

        Returns:
            The rates of change, ``(batch, r)``.
        """
        return self(y, **self._solver_keywords(t, u))

    def _solver_keywords(self, t: Tensor, u: Any) -> dict[str, Tensor]:
        if self.inputs and u is None:
            raise DataError("The model has inputs, which torchsde cannot pass. Give it model.with_inputs(u, dt).")
        return Drive(u, None if self.period is None else t).pointwise()

    def _solver_signals(self, t: Tensor, y: Tensor, u: Any) -> Tensor | None:
        return signals_at(self.signals, y, self._solver_keywords(t, u).get("u"), t) if self.signals else None

    def _linear_part(self) -> LinearPart | None:
        """Return what the exponential method integrates exactly, or None if the model has no such part."""
        return None

    @torch.no_grad()
    def _stepping(self, states: Tensor, dt: float, extent: Tensor | None) -> Stepping:
        if overrides(self, "suggest_substeps"):
            return Stepping("rk4", self.suggest_substeps(states, dt))
        states = self._typical(states)
        explicit = Stepping("rk4", self._substeps(states, dt, extent))
        if explicit.substeps <= STIFF or self._linear_part() is None or not has_float64(self._like().device):
            return explicit
        for_drift = self._substeps(states, dt, extent, noisy=False)
        for_remainder = self._substeps(states, dt, extent, noisy=False, exponential=True)
        # The noise of a fast mode needs more substeps than its drift, and the exponential method has it exactly.
        replaced = explicit.substeps if explicit.substeps > COSTLY else for_drift
        is_stiff = replaced > STIFF and EXPONENTIAL_COST * for_remainder <= replaced
        return Stepping("exponential", for_remainder) if is_stiff else explicit

    def _substeps_for(self, method: str, states: Tensor, dt: float, extent: Tensor | None) -> int:
        exponential = method == "exponential"
        if overrides(self, "suggest_substeps") and not exponential:
            return self.suggest_substeps(states, dt)
        return self._substeps(self._typical(states), dt, extent, not exponential, exponential)

    @torch.no_grad()
    def _is_stiff(self, schedule: Schedule) -> bool:
        linear = None if schedule.method == "exponential" else self._linear_part()
        if linear is None or not linear.matrices.isfinite().all():
            return False
        extent = None if schedule.drive.inputs is None else extent_of(schedule.drive.inputs)
        matrices = torch.stack([linear.at(signals) for signals in self._probes(linear.matrices.real, extent)])
        exponents = schedule.step * torch.linalg.eigvals(matrices.cpu())
        # What grows that fast is no fault of the method.
        return bool((exponents.abs() > STABLE[schedule.method]).any() and exponents.real.max() < 1)

    @torch.no_grad()
    def _substeps(
        self, states: Tensor, dt: float, extent: Tensor | None = None, noisy: bool = True, exponential: bool = False
    ) -> int:
        """Return the substeps for float64 states ``(n, r)``, and inputs within `extent` or else those of the fit.

        For the `exponential` method, only what the linear part leaves of the drift has to be resolved.
        """
        if not has_float64(self._like().device):
            return copied(self).cpu()._substeps(states, dt, extent, noisy, exponential)
        linear = self._linear_part() if exponential else None
        with evaluating(self):
            if self.lattice is not None:
                return self._substeps_on_lattice(states, dt, noisy, linear)
            counts = [season_substeps(self.signals, dt)]
            for signals in self._probes(states, extent):
                exact = 0 if linear is None else linear.at(signals)
                jacobian = holding(self._jacobian_as_written, signals)
                amplitude = self._typical_amplitude(states, signals)
                counts.append(stable_substeps(jacobian, amplitude, states, dt, noisy, exact))
        return max(counts)

    def _substeps_on_lattice(self, states: Tensor, dt: float, noisy: bool, linear: LinearPart | None) -> int:
        variance = as_site_rows(states, self.channels).var(0, correction=0)
        amplitude = as_site_rows(self._typical_amplitude(states), self.channels).amax(0)
        renewal = float((amplitude.square() / (2 * variance)).nan_to_num(0, math.inf).max())
        drift = self._as_written(states.dtype).drift
        explicit = drift if linear is None else lambda points: drift(points) - linear(points)
        return local_substeps(explicit, renewal, states, dt, noisy)

    def _probes(self, like: Tensor, extent: Tensor | None) -> Sequence[Tensor | None]:
        """Return a few signals ``(k,)``: the inputs at both ends of their range, in each quarter of the season."""
        inputs = None
        if self.inputs:
            ends = input_range_of(self) if extent is None else extent
            inputs = ends.to(like).nan_to_num(0, 0, 0).repeat(2, 1)
        signals = self.signals.at(Drive(inputs, like.new_tensor([0, 0.25, 0.5, 0.75]) * (self.period or 0)))
        return each_step(signals, 1)


def drift_under(model: SDEModule, states: Tensor, signals: Tensor | None) -> Tensor:
    """Return a model's drift for signals that have been worked out."""
    return model(states) if signals is None else model._as_written(states.dtype).drift(states, signals)
