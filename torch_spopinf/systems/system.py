"""A stochastic system with known operators, and the settings at which the paper samples it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._tensors import as_count, as_positive
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.constraints import EnergyConstraint
from torch_spopinf.systems._recording import count_steps


@dataclass(frozen=True, eq=False)
class System:
    """A test system: a true model, with the paper's recipe for its training data.

    Attributes:
        name: The system's name in prose.
        model: The true layer.
        constraint: The energy constraint that the true quadratic term satisfies.
        initial_state: The state ``(r,)`` near which each run starts.
        initial_spread: The standard deviation of the Gaussian noise that is added to that state.
        duration: The time that is simulated, including the transient.
        transient: The time at the start that is discarded.
        dt: The sampling step.
    """

    name: str
    model: SPOpInfLayer
    constraint: EnergyConstraint
    initial_state: Tensor
    initial_spread: float
    duration: float
    transient: float
    dt: float = 0.005

    @property
    def dim(self) -> int:
        """The number of states."""
        return len(self.initial_state)

    @property
    def forcing(self) -> Tensor:
        """The constant term ``(r,)``, which the paper's fits take as their `known_drift`."""
        return self.model.constant.detach().clone()

    def sample(
        self,
        seed: int = 0,
        *,
        duration: float | None = None,
        transient: float | None = None,
        dt: float | None = None,
        substeps: int | None = None,
        method: str = "euler",
        members: int | None = None,
    ) -> Tensor:
        """Simulate the system, and discard the transient. The defaults give the paper's training data.

        Args:
            seed: The seed of the start and of the noise.
            duration: The time at which the run ends. It includes the transient. Default: the system's own.
            transient: The time at the start that is discarded. Default: the system's own.
            dt: The time between two snapshots. Default: the paper's step, 0.005.
            substeps: The number of parts in which each step is taken. Default: the fewest that are no longer than the
                paper's step.
            method: ``"euler"`` or ``"rk4"``, as in `Model.simulate`.
            members: The number of runs, if you want an ensemble.

        Returns:
            The states ``(time, r)``, or with `members` ``(time, members, r)``.
        """
        dt = self.dt if dt is None else as_positive(dt, "dt")
        duration = self.duration if duration is None else duration
        transient = self.transient if transient is None else transient
        steps = count_steps(duration, dt)
        discarded = 0 if transient == 0 else _steps_covering(as_positive(transient, "transient"), dt)
        if discarded >= steps:
            raise SPOpInfError(
                f"duration is {duration}, and includes a transient of {transient}, so no step is left. "
                "Lengthen it, or pass transient=0."
            )
        shape = (self.dim,) if members is None else (as_count(members, "members"), self.dim)
        # A child stream keeps the initial state independent of the Wiener path, which has the same seed.
        scatter = np.random.default_rng(as_count(seed, "seed", least=0)).spawn(1)[0].standard_normal(shape)
        start = (self.initial_state + self.initial_spread * torch.from_numpy(scatter)).to(self.model.linear.device)
        substeps = _steps_covering(dt, self.dt) if substeps is None else substeps
        return self.model.simulate(start, steps, dt, substeps=substeps, method=method, seed=seed)[discarded:]


def _steps_covering(time: float, step: float) -> int:
    return int(np.ceil(time / step * (1 - 1e-12)))
