"""The wind-driven quasi-geostrophic basin: a full-order model and its Galerkin projection."""

import math
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_count, as_finite, as_positive
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.monomials import triangular
from torch_spopinf.systems._recording import count_steps, record
from torch_spopinf.typing import ArrayLike

_COURANT = 2.6  # RK4 is stable up to 2.6 in every direction of the left half-plane


class QuasiGeostrophic:
    """A solver of the quasi-geostrophic equation for wind-driven ocean gyres.

    The equation is ``ω_t + J(ω, ψ) − ψ_x / Ro = Δω / Re + F / Ro``, with ``ω = −Δψ``. The basin is [0, 1] × [0, 2], and
    ``ω = ψ = 0`` on its boundary. The solver uses second-order differences with Arakawa's Jacobian, and RK4 at the CFL
    limit.

    Args:
        grid: The number of points ``(nx, ny)``, including the boundary.
        reynolds: The Reynolds number ``Re``.
        rossby: The Rossby number ``Ro``.
        wind: The forcing ``F`` on the grid. Default: the double gyre ``sin(π (y − 1))``.
    """

    def __init__(
        self,
        grid: tuple[int, int] = (129, 257),
        *,
        reynolds: float = 450.0,
        rossby: float = 0.0036,
        wind: ArrayLike | None = None,
    ) -> None:
        from torch_spopinf.systems._poisson import PoissonSolver

        if np.shape(grid) != (2,):
            raise SPOpInfError(f"grid is {grid!r}. Give the numbers of points in x and y, such as (129, 257).")
        self.grid = nx, ny = as_count(grid[0], "grid[0]", 3), as_count(grid[1], "grid[1]", 3)
        self.reynolds, self.rossby = as_positive(reynolds, "reynolds"), as_positive(rossby, "rossby")
        self.x = torch.linspace(0, 1, nx, dtype=torch.float64, device="cpu")
        self.y = torch.linspace(0, 2, ny, dtype=torch.float64, device="cpu")
        self._hx, self._hy = 1 / (nx - 1), 2 / (ny - 1)
        self.cell_area = self._hx * self._hy
        wind = torch.sin(math.pi * (self.y - 1)).expand(nx, ny) if wind is None else wind
        self._source = self._fields(wind, "wind", ndim=2) / self.rossby
        self._poisson = PoissonSolver(self.grid, self._hx, self._hy)

    def solve(
        self,
        duration: float = 80.0,
        dt: float = 0.01,
        *,
        initial: ArrayLike | None = None,
        seed: int = 0,
        folder: PathLike | None = None,
    ) -> Tensor:
        """Simulate the flow.

        Args:
            duration: The time at which the run ends. It starts at 0.
            dt: The time between two snapshots.
            initial: The initial vorticity, ``(nx, ny)``. Default: rest, with a small perturbation that breaks the
                north–south symmetry.
            seed: The seed of that perturbation.
            folder: A folder for a long run. The snapshots go to ``snapshots.npy`` there, and come back memory-mapped. A
                later call continues an interrupted or a shorter run. Default: the run stays in memory.

        Returns:
            The vorticity ``(time, nx, ny)``, in float32.

        Raises:
            SPOpInfError: If the folder holds a run with other settings.
        """
        steps, dt = count_steps(duration, dt), float(dt)
        if initial is None:
            initial = 1e-3 * np.random.default_rng(as_count(seed, "seed", 0)).standard_normal(self.grid)
        settings = {
            "grid": self.grid,
            "reynolds": self.reynolds,
            "rossby": self.rossby,
            "wind": zlib.crc32(self._source.astype(np.float32).tobytes()),
            "dt": dt,
        }
        start = self._fields(initial, "initial", ndim=2)
        return torch.from_numpy(record(lambda w, _: self._advance(w, dt), start, steps, np.float32, folder, settings))

    def streamfunction(self, vorticity: ArrayLike) -> Tensor:
        """Solve ``−Δψ = ω`` for the stream function.

        Args:
            vorticity: ``(..., nx, ny)``.

        Returns:
            The stream function, in the same shape.
        """
        fields = self._fields(vorticity, "vorticity")
        for field in fields.reshape(-1, *self.grid):
            field[:] = self._poisson(field)
        return torch.from_numpy(fields)

    def galerkin(self, modes: ArrayLike) -> SPOpInfLayer:
        """Project the equation onto modes of the vorticity.

        Args:
            modes: ``(r, nx, ny)``. They must be orthonormal in the inner product ``cell_area * sum(u * v)``.

        Returns:
            The reduced model, as a layer without noise. Its quadratic term conserves the enstrophy.
        """
        from torch_spopinf.systems._kernels import vorticity_tendency

        fields = self._fields(modes, "modes", ndim=3)
        tests = self.cell_area * fields.reshape(len(fields), -1)
        if not np.allclose(tests @ fields.reshape(len(fields), -1).T, np.eye(len(fields)), atol=1e-5):
            raise DataError("The modes are not orthonormal on this grid. Fit the POD with weights=cell_area.")
        streams, zero = [self._poisson(field) for field in fields], np.zeros(self.grid)

        def project(tendencies: list[np.ndarray]) -> np.ndarray:
            return tests @ np.reshape(tendencies, (len(tendencies), -1)).T

        beta, viscosity = 1 / self.rossby, 1 / self.reynolds
        quadratic = [project([vorticity_tendency(w, p, zero, 1.0, 0.0, 0.0) for p in streams]) for w in fields]
        linear = [vorticity_tendency(w, p, zero, 0.0, beta, viscosity) for w, p in zip(fields, streams, strict=True)]
        upper = triangular(torch.from_numpy(np.stack(quadratic, axis=1)))
        return SPOpInfLayer.from_operators(upper, project(linear), tests @ self._source.ravel())

    def _advance(self, vorticity: np.ndarray, remaining: float) -> np.ndarray:
        from torch_spopinf.systems._kernels import advection_rate, runge_kutta_stage, vorticity_tendency

        beta, viscosity = 1 / self.rossby, 1 / self.reynolds
        diffusion_rate = 4 * viscosity * (self._hx**-2 + self._hy**-2)
        stage = np.empty(self.grid)
        while remaining > 0:
            stream = self._poisson(vorticity)
            # No Rossby wave is faster than beta/7. Counting beta keeps them accurate, and steps short from rest.
            rate = math.hypot(advection_rate(stream) + beta, diffusion_rate)
            if not math.isfinite(rate):
                return np.full(self.grid, np.nan)
            step = remaining / math.ceil(remaining * rate / _COURANT)
            total = vorticity.copy()
            for index, (reach, weight) in enumerate([(1 / 2, 1 / 6), (1 / 2, 1 / 3), (1, 1 / 3), (0, 1 / 6)]):
                w, p = (stage, self._poisson(stage)) if index else (vorticity, stream)
                slope = vorticity_tendency(w, p, self._source, 1.0, beta, viscosity)
                runge_kutta_stage(vorticity, slope, reach * step, weight * step, stage, total)
            vorticity, remaining = total, remaining - step
        return vorticity

    def _fields(self, value: Any, name: str, ndim: int | None = None) -> np.ndarray:
        """Return a float64 copy of fields on the grid, with the boundary set to zero."""
        fields = np.ascontiguousarray(as_finite(value, name, "cpu").numpy())
        if fields.shape[-2:] != self.grid or ndim not in (None, fields.ndim):
            leading = {None: "..., ", 2: "", 3: "r, "}[ndim]
            raise DataError(
                f"{name} has shape {fields.shape}. Reshape it to ({leading}{self.grid[0]}, {self.grid[1]})."
            )
        fields[..., [0, -1], :] = fields[..., :, [0, -1]] = 0
        return fields
