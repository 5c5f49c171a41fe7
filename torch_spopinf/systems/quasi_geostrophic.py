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

_COURANT = 2.6  # RK4 is stable up to 2.6 in every direction of the left half-plane


class QuasiGeostrophic:
    """∂ω/∂t + J(ω, ψ) − ψₓ/Ro = Δω/Re + F/Ro with ω = −Δψ on [0, 1] × [0, 2], and ω = ψ = 0 on the boundary.

    Space is discretised to second order with Arakawa's Jacobian, and time by RK4 at the CFL limit. Fields have shape
    `grid`, which is ``(nx, ny)`` with the boundary included. `wind` is F on the grid,
    by default the double gyre sin(π(y − 1)).
    """

    def __init__(
        self, grid: tuple[int, int] = (129, 257), *, reynolds: float = 450.0, rossby: float = 0.0036, wind: Any = None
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
        initial: Any = None,
        seed: int = 0,
        folder: PathLike | None = None,
    ) -> Tensor:
        """Return the vorticity every `dt` from time 0 to `duration`, shape ``(time, nx, ny)``, stored in float32.

        The default `initial` vorticity is rest with a small perturbation drawn from `seed`, which breaks the
        north–south symmetry. With a `folder`, snapshots go to ``snapshots.npy`` there and come back memory-mapped,
        and a later call continues an interrupted or shorter run.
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

    def streamfunction(self, vorticity: Any) -> Tensor:
        """Return the ψ with −Δψ = ω, ``(..., nx, ny) -> (..., nx, ny)``."""
        fields = self._fields(vorticity, "vorticity")
        for field in fields.reshape(-1, *self.grid):
            field[:] = self._poisson(field)
        return torch.from_numpy(fields)

    def galerkin(self, modes: Any) -> SPOpInfLayer:
        """Return the equations projected on vorticity `modes`, shape ``(r, nx, ny)``, as a layer without noise.

        The modes must be orthonormal in ``cell_area * sum(u * v)``. The quadratic term conserves the enstrophy |a|²/2.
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
