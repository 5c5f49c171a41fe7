"""The viscous stochastic Burgers equation: a full-order model in sine modes, and its Galerkin truncations."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._files import PathLike
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_finite, as_positive, as_tensor
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.monomials import triangular
from torch_spopinf.systems._recording import count_steps, record
from torch_spopinf.typing import ArrayLike


class BurgersRun(NamedTuple):
    """Sine `coefficients` ``(time, modes)``, and the Wiener `increments` ``(substeps in all, forced modes)``."""

    coefficients: Tensor
    increments: Tensor

    def increments_for(self, rank: int) -> Tensor:
        """Return the increments that drive a model of the first `rank` modes; those of unforced modes are zero."""
        return torch.nn.functional.pad(self.increments, (0, as_count(rank, "rank") - self.increments.shape[1]))


class StochasticBurgers:
    """A solver of the stochastic Burgers equation, by a Galerkin method with sines.

    The equation is ``du = (ν u_xx + κ u − γ u u_x) dt + Σ σ_k e_k dW_k`` on ``(0, L)``, with ``u = 0`` at both ends.
    The sines are ``e_k = √(2/L) sin(kπx/L)``. The defaults are those of the paper.

    Args:
        modes: The number of sines.
        length: ``L``.
        viscosity: ``ν``.
        growth: ``κ``.
        advection: ``γ``.
        sigma: The amplitudes of the noise on the leading sines.
    """

    def __init__(
        self,
        modes: int = 64,
        *,
        length: float = 2 * math.pi,
        viscosity: float = 0.005,
        growth: float = 0.01125,
        advection: float = 1.0,
        sigma: ArrayLike = (0.003, 0.003, 0.003, 0.003),
    ) -> None:
        self.modes, self.length = as_count(modes, "modes"), as_positive(length, "length")
        self.sigma = as_finite(sigma, "sigma", "cpu")
        if self.sigma.ndim != 1 or len(self.sigma) > self.modes or (self.sigma < 0).any():
            raise SPOpInfError(f"sigma is {self.sigma.tolist()}. List up to {modes} amplitudes, none of them negative.")
        growth, advection = as_finite([growth, advection], "(growth, advection)").tolist()
        wavenumbers = np.arange(1, self.modes + 1) * (math.pi / self.length)
        self._rates = growth - as_positive(viscosity, "viscosity") * wavenumbers**2
        # Mode k of −γ u uₓ is coupling[k] · (2 Σ aₘ aₘ₊ₖ − Σ aₘ aₖ₋ₘ).
        self._coupling = advection * wavenumbers / math.sqrt(8 * self.length)

    def solve(
        self,
        duration: float = 1000.0,
        dt: float = 0.05,
        *,
        substeps: int = 50,
        initial: ArrayLike = (0.1, 0.0, 0.0, 0.1),
        seed: int = 0,
        folder: PathLike | None = None,
    ) -> BurgersRun:
        """Simulate the equation.

        Args:
            duration: The time at which the run ends. It starts at 0.
            dt: The time between two snapshots.
            substeps: The number of parts of each step. Each is an Euler–Maruyama step, with the linear term integrated
                exactly.
            initial: The initial coefficients of the leading sines.
            seed: The seed of the noise.
            folder: A folder for a long run. The snapshots go to ``snapshots.npy`` there, and come back memory-mapped. A
                later call continues an interrupted or a shorter run. Default: the run stays in memory.

        Returns:
            The sine ``coefficients`` ``(time, modes)``, and the Wiener ``increments`` that drove them.
            ``increments_for(rank)`` gives the increments for a reduced model.

        Raises:
            SPOpInfError: If the folder holds a run with other settings.
        """
        from torch_spopinf.systems._kernels import advance_burgers

        steps, substeps = count_steps(duration, dt), as_count(substeps, "substeps")
        step, sigma = float(dt) / substeps, self.sigma.numpy()
        start = as_finite(initial, "initial", "cpu").numpy()
        if start.ndim != 1 or len(start) > self.modes:
            raise DataError(f"initial has shape {start.shape}. List up to {self.modes} sine coefficients.")
        require_memory(8.0 * steps * substeps * len(sigma), "The Wiener path", "Use fewer substeps.")
        seed = as_count(seed, "seed", least=0)
        increments = np.random.default_rng(seed).normal(0, math.sqrt(step), (steps, substeps, len(sigma)))
        decay, coupling = np.exp(step * self._rates), step * self._coupling

        def advance(a: np.ndarray, index: int) -> np.ndarray:
            return advance_burgers(a, decay, coupling, sigma * increments[index])

        equation = [self._rates[0], self._rates[-1], self._coupling[0], *sigma]
        settings = {"equation": equation, "dt": float(dt), "substeps": substeps, "seed": seed}
        states = record(advance, np.pad(start, (0, self.modes - len(start))), steps, np.float64, folder, settings)
        return BurgersRun(torch.from_numpy(states), torch.from_numpy(increments).flatten(0, 1))

    def field(self, coefficients: ArrayLike, points: int = 129) -> Tensor:
        """Evaluate the field on a grid.

        Args:
            coefficients: The coefficients of the leading sines, ``(..., n)``.
            points: The number of equally spaced points, with both ends included.

        Returns:
            The field, ``(..., points)``.
        """
        a = torch.atleast_1d(as_tensor(coefficients, "coefficients").double())
        angles = torch.linspace(0, math.pi, as_count(points, "points", least=2), dtype=a.dtype, device=a.device)
        numbers = torch.arange(1, a.shape[-1] + 1, dtype=a.dtype, device=a.device)
        return math.sqrt(2 / self.length) * a @ torch.sin(numbers[:, None] * angles)

    def galerkin(self, rank: int) -> SPOpInfLayer:
        """Project the equation and its noise onto the leading sines.

        Args:
            rank: The number of sines.

        Returns:
            The reduced model, as a layer.
        """
        if as_count(rank, "rank") > self.modes:
            raise SPOpInfError(f"rank is {rank}, but the model has {self.modes} modes. Lower the rank.")
        require_memory(32.0 * rank**3, f"A Galerkin model of {rank} modes", "Lower the rank.")
        k, m, n = np.ogrid[1 : rank + 1, 1 : rank + 1, 1 : rank + 1]
        quadratic = self._coupling[:rank, None, None] * (1.0 * (abs(m - n) == k) - (m + n == k))
        sigma = np.pad(self.sigma.numpy(), (0, rank))[:rank]
        upper = triangular(torch.from_numpy(quadratic))
        return SPOpInfLayer.from_operators(upper, np.diag(self._rates[:rank]), sigma=sigma)
