"""Kolmogorov flow: two-dimensional turbulence in a periodic square, forced at one wavenumber."""

import math

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count, as_finite, as_positive
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.structure.fourier import fourier_of, jacobian
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.systems._recording import count_steps

COURANT = 2.0  # radians that the fastest flow turns the shortest wave in a substep. RK4 is stable up to 2.8.


class KolmogorovFlow:
    """A pseudo-spectral solver of Kolmogorov flow, the standard test of closures for two-dimensional turbulence.

    The equation is ``ω_t + u · ∇ω = ν Δω − α ω − n cos(n y)``, on a periodic square of side 2π. Fields have the axes
    ``(y, x)``. The full model runs in single precision.

    Args:
        size: The number of points along each axis of the full model.
        viscosity: ``ν``.
        drag: ``α``.
        wavenumber: The wavenumber ``n`` of the forcing.
    """

    def __init__(self, size: int = 128, *, viscosity: float = 0.002, drag: float = 0.1, wavenumber: int = 4) -> None:
        self.size, self.wavenumber = as_count(size, "size", least=8), as_count(wavenumber, "wavenumber")
        self.viscosity, self.drag = as_positive(viscosity, "viscosity"), float(as_finite(drag, "drag"))

    @torch.no_grad()
    def solve(
        self, duration: float = 100.0, dt: float = 0.05, *, coarse: int = 24, spin_up: float = 20.0, seed: int = 0
    ) -> Tensor:
        """Simulate the flow from a random start, and filter it to a coarse grid.

        Args:
            duration: The time that is recorded.
            dt: The time between two snapshots.
            coarse: The number of points along each axis of the result. With their spacing Δ, the field is filtered by
                ``exp(-k² Δ² / 24)``, and then cut to the waves that they resolve.
            spin_up: The time that is simulated before the recording starts.
            seed: The seed of the start.

        Returns:
            The filtered vorticity, ``(time, coarse, coarse)``.
        """
        steps, skipped = count_steps(duration, dt), round(float(spin_up) / dt)
        if 3 * (coarse := as_count(coarse, "coarse", least=4)) > 2 * self.size:
            raise SPOpInfError(f"coarse is {coarse}. Choose at most two thirds of the flow's size, {self.size}.")
        require_memory(8.0 * steps * coarse**2, "This record", "Shorten the duration.")
        generator = torch.Generator().manual_seed(as_count(seed, "seed", least=0))
        noise = torch.randn(1, self.size**2, generator=generator, dtype=torch.float32, device="cpu")
        fine = fourier_of(Lattice((self.size, self.size)), noise)
        spacing = 2 * math.pi / self.size
        modes = (10 * fine.to_modes(noise) * (fine.size < 2 * self.wavenumber * spacing) * (fine.size > 0))[0, 0]
        snapshots = []
        with progress("Solving", skipped + steps, "step") as bar:
            for step in range(skipped + steps + 1):
                if step >= skipped:
                    snapshots.append(self._coarsened(modes, coarse))
                modes = self._advanced(modes, dt)
                bar.update()
        return torch.stack(snapshots).double()

    def coarse_solver(self, states: Tensor) -> Tensor:
        """Evaluate the same equation on a coarse grid, without aliasing and without a closure.

        Pass this method as the ``known_drift`` of a layer.

        Args:
            states: The vorticity on a square grid of any size, as flat states ``(n, r)``.

        Returns:
            Its rate of change, in the same shape.
        """
        side = math.isqrt(states.shape[-1])
        if side**2 != states.shape[-1]:
            raise DataError(f"The states have {states.shape[-1]} values, which make no square. Flatten each field.")
        fourier = fourier_of(Lattice((side, side)), states)
        modes = fourier.to_modes(states)
        # The grid spacing cancels in the advection, which has two derivatives and one inverse Laplacian.
        rates = self._decay_rates(fourier.laplacian, side) * modes - fourier.advection(modes)
        return fourier.from_modes(rates) + self._forcing(side, states).flatten()

    def _decay_rates(self, laplacian: Tensor, side: int) -> Tensor:
        return self.viscosity * (side / (2 * math.pi)) ** 2 * laplacian - self.drag

    def _forcing(self, side: int, like: Tensor) -> Tensor:
        y = torch.arange(side, dtype=like.dtype, device=like.device) * (2 * math.pi / side)
        return (-self.wavenumber * (self.wavenumber * y).cos())[:, None].expand(side, side)

    def _advanced(self, modes: Tensor, dt: float) -> Tensor:
        """Take RK4 steps with an integrating factor. Products are dealiased by keeping two thirds of the waves."""
        fine, shape = fourier_of(Lattice((self.size, self.size)), modes), (self.size, self.size)
        kept = torch.stack(fine.wavenumbers).abs().amax(0) < 2 * math.pi / 3
        factors = torch.cat([fine.derivatives * fine.inverse_laplacian, fine.derivatives])
        forcing = torch.fft.rfft2(self._forcing(self.size, fine.size), norm="forward")

        def gradients(modes: Tensor) -> Tensor:
            return torch.fft.irfft2(factors * modes, shape, norm="forward")

        def rate(modes: Tensor) -> Tensor:
            return forcing - kept * torch.fft.rfft2(jacobian(*gradients(modes).chunk(2)), norm="forward")

        speed = float(gradients(modes)[:2].norm(dim=0).max())  # in sites for each unit of time
        substeps = max(math.ceil(dt * speed * 2 * math.pi / 3 / COURANT), 1)
        step = dt / substeps
        half = (self._decay_rates(fine.laplacian, self.size) * step / 2).exp()
        for _ in range(substeps):
            first = rate(modes)
            second = rate(half * (modes + step / 2 * first))
            third = rate(half * modes + step / 2 * second)
            fourth = rate(half * (half * modes + step * third))
            modes = half * (half * (modes + step / 6 * first) + step / 3 * (second + third)) + step / 6 * fourth
        return modes

    def _coarsened(self, modes: Tensor, side: int) -> Tensor:
        fourier = fourier_of(Lattice((side, side)), modes)
        rows = torch.cat([modes[: (side + 1) // 2], modes[-(side // 2) :]])[:, : side // 2 + 1]
        return torch.fft.irfft2(rows * fourier.resolved * (fourier.laplacian / 24).exp(), (side, side), norm="forward")
