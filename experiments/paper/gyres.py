"""The quasi-geostrophic flow in POD coordinates, computed once and cached under the output folder."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.paper.common import results_folder

DT = 0.01
RANK = 64


@dataclass(frozen=True)
class Gyres:
    """The flow on t in [10, 80], in the uncentred POD of its vorticity. A model of rank r uses the first r modes.

    Attributes:
        coefficients: ``(7001, 64)``, every `DT`.
        modes: The vorticity modes ``(64, nx, ny)``.
        mean_vorticity: The full model's time mean ``(nx, ny)``, not projected.
    """

    flow: sp.systems.QuasiGeostrophic
    coefficients: Tensor
    modes: Tensor
    mean_vorticity: Tensor
    folder: Path  # of the full model's run

    def vorticity(self) -> Tensor:
        """Return the full model's snapshots beside the coefficients, memory-mapped."""
        duration = DT * (len(self.coefficients) - 1) * 8 / 7
        return self.flow.solve(round(duration), DT, folder=self.folder)[-len(self.coefficients) :]

    def training(self, rank: int) -> Tensor:
        """Return the coefficients on t in [10, 50], the first four sevenths: shape ``(4001, rank)``."""
        return self.coefficients[: (len(self.coefficients) - 1) * 4 // 7 + 1, :rank]

    def galerkin(self, rank: int) -> sp.SPOpInfLayer:
        """Return the Galerkin model, whose `constant` is the projected forcing."""
        return self.flow.galerkin(self.modes[:rank])

    def streamfunction(self, coefficients: Tensor | None = None) -> Tensor:
        """Return ψ ``(nx, ny)`` of `coefficients` ``(r,)``, or by default the full model's time mean."""
        if coefficients is None:
            return self.flow.streamfunction(self.mean_vorticity)
        return self.flow.streamfunction(torch.tensordot(coefficients, self.modes[: len(coefficients)], 1))

    def squared_error(self, mean: Tensor) -> float:
        """Return the squared L² error of the mean streamfunction, from a model's mean coefficients ``(r,)``."""
        if not mean.isfinite().all():
            return torch.inf
        return self.flow.cell_area * float((self.streamfunction(mean) - self.streamfunction()).square().sum())

    def error(self, mean: Tensor) -> float:
        """Return the L² error of the mean streamfunction, which is the paper's measure."""
        return self.squared_error(mean) ** 0.5


def load_gyres(quick: bool = False, grid: tuple[int, int] | None = None) -> Gyres:
    """Return the reduced flow. The first call runs the full model, which resumes if it is interrupted."""
    nx, ny = grid or ((25, 49) if quick else (129, 257))
    flow = sp.systems.QuasiGeostrophic((nx, ny))
    folder = results_folder(quick) / "cache" / f"qg_{nx}x{ny}"
    path = folder / "reduced.pt"
    if not path.exists():
        duration = 8.0 if quick else 80.0
        vorticity = flow.solve(duration, DT, folder=folder)[round(duration / 8 / DT) :]
        basis = sp.POD.fit(vorticity[:-1:2], RANK, weights=flow.cell_area, center=False)
        mean = sum(chunk.double().sum(0) for chunk in vorticity.split(100)) / len(vorticity)
        reduced = {"coefficients": basis.encode(vorticity), "modes": basis.modes, "mean_vorticity": mean}
        torch.save(reduced, partial := path.with_suffix(".partial"))
        partial.replace(path)
    return Gyres(flow, **torch.load(path), folder=folder)
