"""The viscous stochastic Burgers equation: a full-order model in sine modes, and its Galerkin truncations."""

import math
from typing import Any, NamedTuple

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


class BurgersRun(NamedTuple):
    """Sine `coefficients` ``(time, modes)``, and the Wiener `increments` ``(substeps in all, forced modes)``."""

    coefficients: Tensor
    increments: Tensor

    def increments_for(self, rank: int) -> Tensor:
        """Return the increments that drive a model of the first `rank` modes; those of unforced modes are zero."""
        return torch.nn.functional.pad(self.increments, (0, as_count(rank, "rank") - self.increments.shape[1]))


class StochasticBurgers:
    """du = (ν uₓₓ + κu − γ u uₓ) dt + Σ σₖ eₖ dWₖ on (0, L) with u = 0 at both ends, and eₖ = √(2/L) sin(kπx/L).

    The state holds the coefficients of the first `modes` sines, and `sigma` the amplitudes of the leading ones.
    `viscosity` is ν, `growth` κ and `advection` γ. The defaults are the paper's.
    """

    def __init__(
        self,
        modes: int = 64,
        *,
        length: float = 2 * math.pi,
        viscosity: float = 0.005,
        growth: float = 0.01125,
        advection: float = 1.0,
        sigma: Any = (0.003, 0.003, 0.003, 0.003),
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
        initial: Any = (0.1, 0.0, 0.0, 0.1),
        seed: int = 0,
        folder: PathLike | None = None,
    ) -> BurgersRun:
        """Return the coefficients every `dt` from time 0 to `duration`, with the Wiener path that drove them.

        Each of the `substeps` is an Euler–Maruyama step with the linear term integrated exactly. `initial` lists the
        leading coefficients. With a `folder`, snapshots go to ``snapshots.npy`` there and come back memory-mapped, and
        a later call continues an interrupted or shorter run.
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

    def field(self, coefficients: Any, points: int = 129) -> Tensor:
        """Return u at equally spaced `points`, both ends included, from leading coefficients: ``(..., points)``."""
        a = torch.atleast_1d(as_tensor(coefficients, "coefficients").double())
        angles = torch.linspace(0, math.pi, as_count(points, "points", least=2), dtype=a.dtype, device=a.device)
        numbers = torch.arange(1, a.shape[-1] + 1, dtype=a.dtype, device=a.device)
        return math.sqrt(2 / self.length) * a @ torch.sin(numbers[:, None] * angles)

    def galerkin(self, rank: int) -> SPOpInfLayer:
        """Return the equation projected on the first `rank` sines, with the projected noise."""
        if as_count(rank, "rank") > self.modes:
            raise SPOpInfError(f"rank is {rank}, but the model has {self.modes} modes. Lower the rank.")
        require_memory(32.0 * rank**3, f"A Galerkin model of {rank} modes", "Lower the rank.")
        k, m, n = np.ogrid[1 : rank + 1, 1 : rank + 1, 1 : rank + 1]
        quadratic = self._coupling[:rank, None, None] * (1.0 * (abs(m - n) == k) - (m + n == k))
        sigma = np.pad(self.sigma.numpy(), (0, rank))[:rank]
        upper = triangular(torch.from_numpy(quadratic))
        return SPOpInfLayer.from_operators(upper, np.diag(self._rates[:rank]), sigma=sigma)
