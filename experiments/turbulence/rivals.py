"""The deterministic closures that a spectral closure is compared with."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_spopinf as sp
from torch_spopinf.structure.fourier import fourier_of

Drift = Callable[[Tensor], Tensor]
SMAGORINSKY_CONSTANTS = (0.1, 0.17, 0.25, 0.35)


def as_model(drift: Drift, lattice: sp.Lattice, dt: float) -> sp.SpectralLayer:
    """Return a model without noise that only integrates a drift."""
    model = sp.SpectralLayer(lattice, known_drift=drift)
    model.raw_noise.data.zero_()
    model.fitted.fill_(True)
    model.dt = dt
    return model


def with_smagorinsky(solver: Drift, lattice: sp.Lattice, constant: float) -> Drift:
    """Add the diffusion of vorticity by the eddy viscosity ``(constant Δ)² |S|``, with the strain rate ``S``."""

    def drift(states: Tensor) -> Tensor:
        fourier = fourier_of(lattice, states)
        modes = fourier.to_modes(states)
        along_y, along_x = fourier.derivatives
        stream = fourier.inverse_laplacian * modes
        stretching = fourier.from_modes(2 * along_x * along_y * stream)
        shearing = fourier.from_modes((along_x**2 - along_y**2) * stream)
        viscosity = constant**2 * torch.hypot(stretching, shearing)
        fluxes = [fourier.to_modes(viscosity * fourier.from_modes(each * modes)) for each in (along_y, along_x)]
        return solver(states) + fourier.from_modes(along_y * fluxes[0] + along_x * fluxes[1])

    return drift


def smagorinsky(x: Tensor, dt: float, solver: Drift, lattice: sp.Lattice, lead: int) -> sp.SpectralLayer:
    """Return Smagorinsky's model, with the constant that forecasts the record best at a lead."""
    starts = torch.linspace(0, len(x) - lead - 1, 20).long()

    def error(model: sp.SpectralLayer) -> float:
        return float((model.forecast(x[starts][None], lead, 1)[-1, :, 0] - x[starts + lead]).norm())

    drifts = [with_smagorinsky(solver, lattice, constant) for constant in SMAGORINSKY_CONSTANTS]
    return min((as_model(drift, lattice, dt) for drift in drifts), key=error)


def plain_network(lattice: sp.Lattice, width: int = 32, depth: int = 3) -> nn.Sequential:
    """Return a convolutional network on periodic fields, made of torch's own layers."""
    layers: list[nn.Module] = []
    for inputs in [lattice.channels, *[width] * (depth - 1)]:
        layers += [nn.Conv2d(inputs, width, 3, padding=1, padding_mode="circular"), nn.SiLU()]
    return nn.Sequential(*layers, nn.Conv2d(width, lattice.channels, 1))


def cnn(x: Tensor, dt: float, solver: Drift, lattice: sp.Lattice, steps: int) -> sp.SpectralLayer:
    """Return the solver with a network that is trained a priori, on what the solver misses in one step."""
    stepped = torch.cat(
        [as_model(solver, lattice, dt).forecast(part[None], 1, 1)[1, :, 0] for part in x[:-1].split(64)]
    )
    subgrid = (x[1:] - stepped) / dt
    midpoints = (x[1:] + x[:-1]) / 2
    network, state_size, subgrid_size = plain_network(lattice), x.std(), subgrid.std()

    def closure(states: Tensor) -> Tensor:
        return subgrid_size * network(lattice.fields(states / state_size).float()).flatten(1).to(states.dtype)

    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    with torch.enable_grad():
        for batch in torch.randint(len(subgrid), (steps, 8)):
            optimizer.zero_grad()
            ((closure(midpoints[batch]) - subgrid[batch]) / subgrid_size).square().mean().backward()
            optimizer.step()
            schedule.step()
    network.requires_grad_(False)
    return as_model(lambda states: solver(states) + closure(states), lattice, dt)
