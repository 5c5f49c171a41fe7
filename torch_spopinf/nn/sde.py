"""What the layer and the hybrid model share: being called, simulated, saved and integrated by torchsde."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.integration import simulation
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.stepper import Dynamics
from torch_spopinf.integration.steps import stable_substeps
from torch_spopinf.nn.calling import evaluating
from torch_spopinf.nn.model import Model, Outlook


class SDEModule(Model):
    """A stochastic differential equation ``da = f(a) dt + g(a) dW`` on ``dim`` states.

    Attributes:
        sde_type: ``"ito"``, or ``"stratonovich"`` for the torchsde methods that insist on it. The process is the same.
    """

    sde_type = "ito"

    def _dynamics(self, dtype: torch.dtype) -> Dynamics:
        """Return the Itô equation in `dtype`, with whatever does not depend on the state worked out once."""
        raise NotImplementedError

    def _polynomial(self) -> simulation.Polynomial | None:
        """Return the model as the compiled kernel takes it, or None if it is more than that."""
        return None

    def _compiled(self) -> simulation.Polynomial | None:
        """Return that form only if the kernel may stand in for the model."""
        return self._polynomial() if self._like().device.type == "cpu" and not self._overridden("forward") else None

    def _jacobian(self, states: Tensor) -> Tensor:
        """Return the drift's Jacobian at float64 states ``(n, r)``, closely enough to choose a step by."""
        raise NotImplementedError

    def _typical_amplitude(self, states: Tensor) -> Tensor:
        """Return each state's noise amplitude among float64 states ``(n, r)``."""
        raise NotImplementedError

    def _overridden(self, method: str) -> bool:
        """Whether a user's subclass replaces a method, which no shortcut may then bypass."""
        return not getattr(type(self), method).__module__.startswith("torch_spopinf.")

    def forward(self, states: Any) -> Tensor:
        """Return the whole drift at states ``(..., r)``, in their dtype."""
        like = self._like()
        if not isinstance(states, Tensor):
            self._check_labels(states)
            states = as_tensor(states, "a").to(like.device)
        if states.shape[-1:] != (self.dim,):
            raise DataError(f"The states have shape {tuple(states.shape)}, but the model takes (..., {self.dim}).")
        dtype = torch.promote_types(states.dtype, like.dtype)
        drift = self._dynamics(dtype).drift(states.to(dtype))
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
            differentiable: Whether to record gradients. That takes a torch loop, far slower than the CPU kernel.
                Without it, an `x0` that requires a gradient gets a warning.
        """
        for name in filter(self._overridden, ("f", "g", "g_prod")):
            raise SPOpInfError(
                f"{type(self).__name__} overrides {name}, which only torchsde calls. Use torchsde.sdeint, "
                "or change the drift by overriding forward and the noise with HybridSDE's diffusion."
            )
        like = self._like()
        self._check_labels(x0)
        schedule = simulation.make_schedule(steps, dt, substeps, method)
        with self._running(differentiable, x0=x0, increments=increments) as recording:
            start = simulation.checked_start(x0, self.dim, like)
            self._check_parts(start)
            dtype = torch.promote_types(start.dtype, like.dtype)
            model: simulation.Polynomial | Dynamics
            if self._overridden("forward"):
                model = self._dynamics(dtype)._replace(drift=self)
            else:
                model = (None if recording else self._compiled()) or self._dynamics(dtype)
            return simulation.simulate(model, start, schedule, seed, increments, dtype)

    @torch.no_grad()
    def suggest_substeps(self, states: Any, dt: float) -> int:
        """Return the `substeps` with which `simulate` resolves steps of `dt` among states like these, ``(..., r)``."""
        states = as_tensor(states, "states").detach()
        if self.dim > 1 and states.shape[-1:] != (self.dim,):
            raise DataError(f"states has shape {tuple(states.shape)}, but the model takes (..., {self.dim}).")
        states = states.reshape(-1, self.dim)
        states = states[:: max(len(states) // 100_000, 1)].to(self._like().device, torch.float64)
        states = states[states.isfinite().all(1)]
        if not len(states):
            raise DataError("states holds no complete state. Give some that are typical of the run.")
        with evaluating(self):
            return stable_substeps(self._jacobian, self._typical_amplitude(states), states, as_positive(dt, "dt"))

    def _forecast(self, history: Tensor, outlook: Outlook) -> Tensor:
        steps, members, dt, substeps, every, seed, differentiable = outlook
        start = history[-1, ..., None, :].expand(*history.shape[1:-1], members, self.dim)
        substeps = self.suggest_substeps(history[-1], every * dt) if substeps is None else every * substeps
        return self.simulate(start, steps // every, every * dt, substeps, seed=seed, differentiable=differentiable)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift, as torchsde asks for it."""
        return self(y)


def full_precision(device: torch.device) -> Any:
    """Return a context without autocast, whose three digits would break the conservation of energy."""
    active = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()
