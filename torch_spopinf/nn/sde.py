"""What the layer and the hybrid model share: being called, simulated, saved and integrated by torchsde."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import exact_device, has_float64, moved, widened
from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.data.drives import require_inputs
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.integration import simulation
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.forms import Bounds, SDEForm
from torch_spopinf.integration.stepper import Dynamics, Schedule
from torch_spopinf.integration.steps import season_substeps, stable_substeps
from torch_spopinf.nn.calling import evaluating
from torch_spopinf.nn.driving import extent_of, signals_at
from torch_spopinf.nn.inputs import DrivenSDE
from torch_spopinf.nn.model import Model, Outlook
from torch_spopinf.structure.signals import Drive, each_step, holding


class SDEModule(Model):
    """A stochastic differential equation ``da = f(a) dt + g(a) dW`` on ``dim`` states.

    Attributes:
        sde_type: ``"ito"``, or ``"stratonovich"`` for the torchsde methods that insist on it. The process is the same.
    """

    sde_type = "ito"

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        """Return the Itô equation in `dtype`, with whatever does not depend on the state worked out once."""
        raise NotImplementedError

    def _polynomial(self) -> SDEForm | None:
        """Return the model as the compiled kernel takes it, or None if it is more than that."""
        return None

    def _compiled(self) -> SDEForm | None:
        """Return that form only if the kernel may stand in for the model."""
        return self._polynomial() if self._like().device.type == "cpu" and not self._overridden("forward") else None

    def _jacobian(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return the drift's Jacobian at float64 states ``(n, r)``, closely enough to choose a step by."""
        raise NotImplementedError

    def _typical_amplitude(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return each state's noise amplitude among float64 states ``(n, r)``. In both, `signals` are ``(k,)``."""
        raise NotImplementedError

    def _stepped(self, dtype: torch.dtype) -> Dynamics:
        """Return `_dynamics`, without bypassing the `forward` of a user's subclass."""
        dynamics = self._dynamics(dtype)
        if not self._overridden("forward"):
            return dynamics
        if not self.signals:
            return dynamics._replace(drift=self)
        return dynamics._replace(drift=lambda states, held: self(states, **self.signals.drive_of(held).pointwise()))

    def _overridden(self, method: str) -> bool:
        """Whether a user's subclass replaces a method, which no shortcut may then bypass."""
        return not getattr(type(self), method).__module__.startswith("torch_spopinf.")

    def forward(self, states: Any, u: Any = None, t: Any = None) -> Tensor:
        """Return the whole drift at states ``(..., r)``, in their dtype, for inputs ``(..., m)``, times ``(...)``."""
        like = self._like()
        if not isinstance(states, Tensor):
            self._check_labels(states)
            states = moved(as_tensor(states, "a"), like.device)
        if states.shape[-1:] != (self.dim,):
            raise DataError(f"The states have shape {tuple(states.shape)}, but the model takes (..., {self.dim}).")
        dtype = torch.promote_types(states.dtype, like.dtype)
        drift = holding(self._dynamics(dtype).drift, signals_at(self.signals, states, u, t))(states.to(dtype))
        return drift.to(states.dtype) if states.is_floating_point() else drift

    def simulate(
        self,
        x0: Any,
        steps: int,
        dt: float,
        substeps: int = 1,
        method: str = "rk4",
        seed: Seed = None,
        increments: Any = None,
        differentiable: bool = False,
        *,
        u: Any = None,
        t0: Any = 0.0,
    ) -> Tensor:
        """Return paths ``(steps + 1, *x0.shape)`` on the model's device, in the dtype of `x0`.

        A member that diverges is NaN from then on, and an `SPOpInfWarning` gives its time.

        Args:
            x0: The initial states, ``(r,)`` or ``(..., r)``.
            steps: The number of steps of length `dt` to store.
            substeps: The number of parts in which each is taken.
            method: ``"rk4"`` advances the drift by RK4 and then adds the noise; ``"euler"`` is Euler-Maruyama.
            seed: A number or a `torch.Generator`. Default: torch's global generator.
            increments: Wiener increments ``(steps * substeps, *x0.shape)`` to use in place of random ones.
            differentiable: Whether to record gradients. Without it, an `x0` or `u` that requires one gets a warning.
            u: The inputs, a row beside each row of the path: ``(steps + 1, m)`` for all, ``(steps + 1, ..., m)`` for
                each of `x0`, or ``(m,)`` throughout. Row ``n`` holds during step ``n``, so the last has no effect.
            t0: The time of `x0`, for the season: a number or a date, or one a member.
        """
        self._check_labels(x0)
        schedule = simulation.make_schedule(steps, dt, substeps, method)
        with self._running(differentiable, x0=x0, increments=increments, u=u) as recording:
            start, rows = simulation.checked_start(x0, self.dim, self._like()), schedule.steps + 1
            course = self._course(u, t0, start, float(dt), rows, f"a path of {steps} steps has {rows}")
            return self._run(start, schedule._replace(course=course), seed, increments, recording)

    def with_inputs(self, u: Any, dt: float | None = None, t0: float = 0.0) -> DrivenSDE:
        """Return the SDE under given inputs, for torchsde: ``sdeint(model.with_inputs(u, dt), y0, ts, dt=dt)``.

        Args:
            u: A series ``(time, m)`` or ``(time, batch, m)`` whose rows each hold for `dt`, the first from `t0`. Or,
                without `dt`, a constant ``(m,)`` or a function of the time.
        """
        require_inputs(u is not None, self.inputs)
        return DrivenSDE(self, u, dt, t0)

    @torch.no_grad()
    def suggest_substeps(self, states: Any, dt: float) -> int:
        """Return the `substeps` with which `simulate` resolves steps of `dt` among states like these, ``(..., r)``."""
        states = as_tensor(states, "states").detach()
        if self.dim > 1 and states.shape[-1:] != (self.dim,):
            raise DataError(f"states has shape {tuple(states.shape)}, but the model takes (..., {self.dim}).")
        states = states.reshape(-1, self.dim)
        states = states[:: max(len(states) // 100_000, 1)].to(exact_device(self._like().device)).double()
        states = states[states.isfinite().all(1)]
        if not len(states):
            raise DataError("states holds no complete state. Give some that are typical of the run.")
        return self._substeps(states, as_positive(dt, "dt"))

    def f(self, t: Tensor, y: Tensor, u: Any = None) -> Tensor:
        """The drift, as torchsde asks for it. `with_inputs` supplies `u`, here and in the noise."""
        return self(y, **self._solver_keywords(t, u))

    def _solver_keywords(self, t: Tensor, u: Any) -> dict[str, Tensor]:
        if self.inputs and u is None:
            raise DataError("The model has inputs, which torchsde cannot pass. Give it model.with_inputs(u, dt).")
        return Drive(u, None if self.period is None else t).pointwise()

    def _solver_signals(self, t: Tensor, y: Tensor, u: Any) -> Tensor | None:
        return signals_at(self.signals, y, self._solver_keywords(t, u).get("u"), t) if self.signals else None

    def _run(
        self,
        start: Tensor,
        schedule: Schedule,
        seed: Seed,
        increments: Any,
        recording: bool,
        bounds: Bounds | None = None,
    ) -> Tensor:
        for name in filter(self._overridden, ("f", "g", "g_prod")):
            raise SPOpInfError(
                f"{type(self).__name__} overrides {name}, which only torchsde calls. Use torchsde.sdeint, "
                "or change the drift by overriding forward and the noise with HybridSDE's diffusion."
            )
        self._check_parts(start)
        dtype = torch.promote_types(start.dtype, self._like().dtype)
        equation = self._equation(lambda: self._stepped(dtype), self._compiled, recording)
        schedule = schedule._replace(fused=self.stepper == "torch.compile")
        return simulation.simulate(equation, start, schedule, seed, increments, dtype, bounds)

    @torch.no_grad()
    def _substeps(self, states: Tensor, dt: float, extent: Tensor | None = None, noisy: bool = True) -> int:
        """Return the substeps for float64 states ``(n, r)``, and inputs within `extent` or else those of the fit."""
        if not has_float64(self._like().device):
            return copy.deepcopy(self).cpu()._substeps(states, dt, extent, noisy)
        counts = [season_substeps(self.signals, dt)]
        with evaluating(self):
            for signals in self._probes(states, extent):
                amplitude = self._typical_amplitude(states, signals) if noisy else torch.zeros_like(states[0])
                counts.append(stable_substeps(holding(self._jacobian, signals), amplitude, states, dt))
        return max(counts)

    def _probes(self, like: Tensor, extent: Tensor | None) -> Sequence[Tensor | None]:
        """Return a few signals ``(k,)``: the inputs at both ends of their range, in each quarter of the season."""
        inputs = None
        if self.inputs:
            ends = self._input_range() if extent is None else extent
            inputs = ends.to(like).nan_to_num(0, 0, 0).repeat(2, 1)
        signals = self.signals.at(Drive(inputs, like.new_tensor([0, 0.25, 0.5, 0.75]) * (self.period or 0)))
        return each_step(signals, 1)

    def _forecast(self, history: Tensor, outlook: Outlook) -> Tensor:
        steps, members, dt, substeps, every, seed, differentiable, course = outlook
        start = history[-1, ..., None, :].expand(*history.shape[1:-1], members, self.dim)
        if course is None:
            substeps = self.suggest_substeps(history[-1], every * dt) if substeps is None else every * substeps
            return self.simulate(start, steps // every, every * dt, substeps, seed=seed, differentiable=differentiable)
        if substeps is None:  # for one step at a time, since no substep may straddle two inputs
            extent = None if course.inputs is None else extent_of(course.inputs)
            substeps = self._substeps(widened(history[-1].detach()).reshape(-1, self.dim), dt, extent)
        schedule = simulation.make_schedule(steps // every, every * dt, every * substeps, "rk4")
        return self._run(start, schedule._replace(course=course.repeated(members)), seed, None, differentiable)


def full_precision(device: torch.device) -> Any:
    """Return a context without autocast, whose three digits would break the conservation of energy."""
    active = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()
