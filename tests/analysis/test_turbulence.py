"""The diagnostics of two-dimensional turbulence and the flow that they are tried on, against closed forms."""

import math

import matplotlib.pyplot as plt
import pytest
import torch

import torch_spopinf as sp

LATTICE = sp.Lattice((16, 16))
Y, X = torch.meshgrid(*[torch.arange(16).double() * math.pi / 8] * 2, indexing="ij")
VORTICITY = (2 * (3 * X).cos() + 5 * (3 * X + 4 * Y).sin())[None]  # speeds of 2/3 and 1, at wavenumbers 3 and 5


def viscous(viscosity):
    layer = sp.SpectralLayer(LATTICE, known_drift=torch.sin)
    layer.raw_linear.data[0, 0, ..., 0] = -viscosity * (layer.wavenumbers * 16 / (2 * math.pi)) ** 2
    return layer


def test_the_kinetic_energy_of_two_waves_and_what_a_viscosity_takes_of_it():
    wavenumbers, energies = sp.analysis.kinetic_energy_spectrum(VORTICITY, LATTICE)
    expected = torch.zeros_like(wavenumbers).index_put((torch.tensor([3, 5]),), torch.tensor([1 / 9, 1 / 4]).double())
    torch.testing.assert_close(energies[:, 0], expected)
    transfer = sp.analysis.energy_transfer(viscous(0.01), VORTICITY)[1][:, 0]
    torch.testing.assert_close(transfer, -2 * 0.01 * wavenumbers**2 * expected)


def test_the_plot_shows_a_constant_viscosity():
    figure, ax = plt.subplots()
    sp.analysis.plot_eddy_viscosity(ax, viscous(0.01))
    assert ax.lines[0].get_ydata() == pytest.approx(0.01, rel=1e-4) and figure.axes[1].get_ylabel() == "backscatter"
    plt.close(figure)


def test_the_time_until_a_drifting_wave_loses_its_correlation():
    times = 0.02 * torch.arange(60).double()[:, None]
    forecast, truth = (X[0] + times).sin(), X[0].sin().expand(60, -1)
    ring = sp.Lattice(len(X[0]))
    assert sp.analysis.time_to_correlation(forecast, truth, ring, 0.02) == pytest.approx(math.acos(0.8), abs=1e-3)
    assert sp.analysis.time_to_correlation(truth, truth, ring) == math.inf


def test_fields_stay_correlated_for_as_long_as_their_flat_states():
    truth, noise = torch.randn(2, 30, 6, 4, generator=torch.Generator().manual_seed(0))
    forecast, lattice = truth + noise.cumsum(0) / 5, sp.Lattice((6, 4))
    as_states = sp.analysis.time_to_correlation(forecast.flatten(1), truth.flatten(1), lattice)
    assert 1 < as_states < 29 and sp.analysis.time_to_correlation(forecast, truth, lattice) == as_states
    with pytest.raises(sp.DataError, match="Swap them"):
        sp.analysis.time_to_correlation(forecast.mT, truth.mT, lattice)


def test_a_resolved_flow_obeys_the_coarse_solver_and_a_viscous_one_is_laminar():
    flow = sp.systems.KolmogorovFlow(36, viscosity=0.05, wavenumber=2)
    fields = flow.solve(0.02, 0.01, coarse=24, spin_up=3.0)
    waves = torch.fft.fftfreq(24).double() * 2 * math.pi
    unfiltered = torch.fft.ifft2(torch.fft.fft2(fields) * ((waves**2 + waves[:, None] ** 2) / 24).exp()).real.flatten(1)
    rate = (unfiltered[2] - unfiltered[0]) / 0.02
    assert (flow.coarse_solver(unfiltered[1:2])[0] - rate).norm() < 0.01 * rate.norm()
    laminar = sp.systems.KolmogorovFlow(24, viscosity=2.0, drag=1.0, wavenumber=1).solve(
        0.1, 0.1, coarse=16, spin_up=8.0
    )
    gain = math.exp(-((math.pi / 8) ** 2) / 24)
    torch.testing.assert_close(laminar[-1], -gain * Y.cos() / 3, atol=1e-3, rtol=0)
