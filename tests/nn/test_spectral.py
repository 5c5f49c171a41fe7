"""The spectral layer, against closed forms and the equations that made its data."""

import math
import pickle

import lightning
import numpy as np
import pytest
import torch
import torchsde

import torch_spopinf as sp
from torch_spopinf.errors import quietly
from torch_spopinf.structure.fourier import fourier_of
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

PLANE, DT = sp.Lattice((8, 8)), 0.1
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def draws(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@torch.no_grad()
def turbulent(lattice=PLANE, sigma=0.5):
    """Return advection with a viscosity, a drag and a noise."""
    layer = sp.SpectralLayer(lattice, advection=True)
    layer.raw_linear[0, 0, ..., 0] = -0.3 - 0.2 * layer.wavenumbers**2
    layer.raw_advection.fill_(-1.5)
    layer.scale_noise(sigma)
    layer.fitted.fill_(True)
    layer.dt = DT
    return layer


@pytest.fixture(scope="module")
def record():
    return turbulent().simulate(draws(8, 64), 150, substeps=2, seed=0)[20:]


@pytest.fixture(scope="module")
def fitted(record):
    layer = sp.SpectralLayer(PLANE, advection=True)
    layer.fit(record, DT)
    return layer


def test_the_terms_are_those_of_calculus():
    y, x = torch.meshgrid(*[torch.arange(12).double()] * 2, indexing="ij")
    a, b = 2 * math.pi / 12, 4 * math.pi / 12
    vorticity = -(a**2) * (a * x).sin() - b**2 * (b * y).sin()  # of the stream function sin(a x) + sin(b y)
    product = a * b * (a * x).cos() * (b * y).cos()
    factors = torch.tensor([a**2 - b**2, b**4 - a**4, a**4 * b**2 - a**2 * b**4], dtype=torch.float64)
    torch.testing.assert_close(sp.Jacobians()(vorticity.view(1, -1))[0], factors[:, None] * product.flatten())
    line, wave = sp.SpectralLayer(sp.Lattice(12), advection=True), (a * x[0]).sin()
    line.raw_advection.data.fill_(1)
    torch.testing.assert_close(line(wave), wave * a * (a * x[0]).cos())


@pytest.mark.parametrize("shape", [(9,), (16,), (8, 8), (7, 10), (12, 5)])
def test_the_advection_conserves_energy_and_enstrophy(shape):
    layer = sp.SpectralLayer(sp.Lattice(shape), advection=True)
    layer.raw_advection.data.fill_(1)
    states = draws(3, layer.dim)
    rates, fourier = layer(states).detach(), fourier_of(layer.lattice, states)
    assert rates.norm() > 1 and (states * rates).sum(1).abs().max() < 1e-12
    if len(shape) == 2:
        assert (fourier.filtered(states, fourier.inverse_laplacian) * rates).sum(1).abs().max() < 1e-12


@pytest.mark.parametrize("shared", [False, True])
def test_exact_derivatives_give_back_every_kind_of_coefficient(shared):
    lattice = sp.Lattice((4, 6), channels=2)

    def features(states):
        return torch.stack([states**3, states.roll(1, 1) * states], dim=1)

    truth, layer = (sp.SpectralLayer(lattice, features=features, known_drift=torch.sin) for _ in range(2))
    truth.raw_features.data = draws(*truth.raw_features.shape)
    if shared:
        truth.raw_linear.data[..., 0] = draws(2, 2, 1, 1) * truth.wavenumbers.gt(0)
    else:
        truth.raw_linear.data, truth.raw_constant.data = draws(*truth.raw_linear.shape), draws(48)
    states, unseen = draws(200, 48, seed=1), draws(5, 48, seed=2)
    layer.fit(sp.Transitions.from_derivatives(states, truth(states).detach(), DT), shared=shared)
    torch.testing.assert_close(layer(unseen), truth(unseen), atol=1e-6, rtol=0)


def test_it_recovers_a_noisy_flow_and_shares_what_is_isotropic(record):
    truth, layer = turbulent(), sp.SpectralLayer(PLANE, advection=True)
    result = layer.fit(record, DT)
    assert layer.advection.item() == pytest.approx(-1.5, rel=0.1) and result.own_share < 0.1
    assert (layer.linear - truth.linear).abs().mean() < 0.1 * truth.linear.abs().mean()
    assert layer.sigma.item() == pytest.approx(0.5, rel=0.08)


def test_a_forced_wave_gets_coefficients_of_its_own():
    truth, layer = turbulent(), sp.SpectralLayer(PLANE, advection=True)
    truth.raw_constant.data = (torch.arange(8) * math.pi / 2).cos().double().repeat_interleave(8)
    assert 0 < layer.fit(truth.simulate(draws(8, 64), 100, seed=0), DT).own_share < 0.2
    assert (layer.constant - truth.constant).norm() < 0.15 * truth.constant.norm()


def test_a_feature_that_is_only_rounding_in_a_band_gets_no_coefficient_there(record):
    def one_wave(states):
        return (states[:, :1] ** 3 * (torch.arange(64).double() * math.pi / 4).cos())[:, None]

    layer = sp.SpectralLayer(PLANE, advection=True, features=one_wave)
    layer.fit(record[:40], DT)
    assert layer.feature_operator.abs().max() < 1


def test_a_stiff_equation_without_noise_is_recovered():
    """Kuramoto-Sivashinsky, whose shortest waves decay 20 times within a step."""
    lattice = sp.Lattice(32)
    truth, layer = (sp.SpectralLayer(lattice, advection=True, conserve_mass=True) for _ in range(2))
    k = truth.wavenumbers * 32 / 22
    truth.raw_linear.data[0, 0, :, 0], truth.raw_advection.data[0] = k**2 - k**4, -32 / 22
    start = draws(12, 32) - draws(12, 32).mean(1, keepdim=True)
    x = truth.simulate(0.3 * start, 120, 0.25, 4, "exponential", noise=False)[80:]
    layer.fit(x[:, :10], 0.25)
    forecast = layer.forecast(x[:1, 10:], 40, 1, noise=False)[:, :, 0]
    assert (forecast - x[:, 10:]).norm() < 0.01 * x[:, 10:].norm()


def test_its_noise_has_its_spectrum_and_keeps_the_mass():
    layer = sp.SpectralLayer(PLANE, conserve_mass=True)
    layer.noise_pattern.copy_(1 + layer.wavenumbers)
    steps = layer.simulate(torch.zeros(4000, 64).double(), 1, 1.0, seed=0)[1]
    found = (64 * fourier_of(PLANE, steps).power(steps)).sqrt()
    torch.testing.assert_close(found, layer.noise_spectrum.detach(), rtol=0.06, atol=1e-9)
    assert steps.sum(1).abs().max() < 1e-10


def test_torchsde_takes_the_same_steps(fitted):
    start, increments = draws(2, 64), 0.1 * draws(3, 2, 64, seed=1)
    ours = fitted.simulate(start, 3, 0.01, method="euler", increments=increments)

    class Given:
        shape, levy_area_approximation = (2, 64), "none"

        def __call__(self, begin, end):
            return increments[round(float(begin) / 0.01)]

    theirs = torchsde.sdeint(fitted, start, 0.01 * torch.arange(4).double(), Given(), "euler", dt=0.01)
    torch.testing.assert_close(ours, theirs.detach())
    torch.testing.assert_close(
        fitted.g(0, start) @ increments[0, ..., None], fitted.g_prod(0, start, increments[0])[..., None]
    )


def test_a_memory_finds_errors_that_persist():
    noise, states = torch.zeros(8, 64).double(), [draws(8, 64)]
    for step in range(200):
        noise = 0.8 * noise + 0.1 * draws(8, 64, seed=step + 1)
        states.append(0.9 * states[-1] + noise)
    x = torch.stack(states)[30:]
    model = sp.MemoryModel(sp.SpectralLayer(PLANE)).fit(x[:120], 1.0)
    alone, remembering = (sp.verify(each, x[120:], leads=[1], members=8, history=5) for each in (model.base, model))
    # The states are an AR(2) process with the second coefficient -0.72, whose best AR(1) fit has this larger error.
    expected_gain = math.sqrt(1 - 0.72**2)
    assert model.lags == (1,)
    assert float(remembering.energy_score / alone.energy_score) == pytest.approx(expected_gain, rel=0.05)
    assert float(remembering.rmse.mean()) == pytest.approx(0.1, rel=0.12)
    assert float(remembering.spread_ratio) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("memory", [False, True])
def test_it_is_saved_moved_exported_and_filtered(record, tmp_path, memory):
    solver = sp.systems.KolmogorovFlow(wavenumber=1).coarse_solver
    model = sp.SpectralLayer(PLANE, known_drift=solver, features=sp.Jacobians())
    with quietly():
        model.fit(record[:40], DT)
        model = sp.MemoryModel(model, lags=1).fit(record[:40], DT) if memory else model
    model.save(tmp_path / "model")
    expected = model.forecast(record[:3], 2, 2, seed=0)
    for copy in (sp.load(tmp_path / "model", known_drift=solver), pickle.loads(pickle.dumps(model)), model.on(PLANE)):
        torch.testing.assert_close(copy.forecast(record[:3], 2, 2, seed=0), expected)
    sp.export(model, tmp_path / "model.npz", closure_only=True)
    assert np.load(tmp_path / "model.npz")["feature_operator"].shape == (3, 1, 8, 5)
    y = record[40:70, 0] + 0.1 * draws(30, 64)
    with quietly():
        assert (sp.assimilate(model, y, noise=0.1, seed=0).mean - record[40:70, 0]).std() < 0.1
    assert model.on(sp.Lattice((12, 12))).simulate(draws(144), 2, seed=0).isfinite().all()


def test_on_a_larger_lattice_a_repeated_field_moves_alike(fitted, record):
    field = record[0, 0].view(8, 8)
    larger = fitted.on(sp.Lattice((16, 24)))
    expected = fitted(field.flatten()).view(8, 8).repeat(2, 3)
    torch.testing.assert_close(larger(field.repeat(2, 3).flatten()), expected.flatten())


@pytest.mark.filterwarnings("ignore:Calibration did not reach")  # in so few rounds
def test_calibration_damps_every_wave_alike():
    """The variance of a linear model is its noise's over twice its damping."""
    model = sp.SpectralLayer(sp.Lattice(8))
    model.raw_linear.data[..., 0] = -1
    model.fitted.fill_(True)
    record = model.simulate(draws(32, 8), 200, 0.2, seed=0)[20:]
    model.scale_noise(1.3)
    outcome = sp.calibrate(model, record, 0.2, rounds=40, seed=0)
    damping = -model.linear.real.detach()
    assert damping.min() == damping.max() > 1.1
    assert outcome.after.variance_ratio == pytest.approx(outcome.before.variance_ratio / damping.mean().item(), rel=0.1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("settings", [{"loss": "likelihood", "keep": "last"}, pytest.param({}, marks=pytest.mark.slow)])
def test_it_trains_beside_a_network(record, settings):
    model = sp.HybridSDE(sp.SpectralLayer(PLANE, advection=True), sp.ConvClosure(PLANE, 4, 1))
    data = TrajectoryDataModule(record[:60, :2], DT)
    lightning.Trainer(max_steps=4, **QUIET).fit(ClosureModule(model, **settings), data)
    assert model.layer.advection.item() == pytest.approx(-1.5, rel=0.3) and "trained this model" in model.notes


@pytest.mark.filterwarnings("ignore")
def test_a_closure_is_trained_on_the_subgrid_term_and_exported_alone(tmp_path):
    onnxruntime, lattice = pytest.importorskip("onnxruntime"), sp.Lattice((6, 6))
    solver, states = sp.systems.KolmogorovFlow(wavenumber=1).coarse_solver, draws(200, 36)
    subgrid = states.abs() - 0.5 * states
    torch.manual_seed(0)
    layer = sp.StencilLayer(lattice, 1, degree=1, known_drift=solver)
    model = sp.HybridSDE(layer, sp.ConvClosure(lattice, 8, 1))
    data = TrajectoryDataModule(sp.Transitions.from_derivatives(states, solver(states) + subgrid, DT))
    lightning.Trainer(max_steps=150, **QUIET).fit(ClosureModule(model), data)
    with pytest.raises(sp.SPOpInfError, match="closure_only=True"):
        sp.export(model, tmp_path / "whole.onnx")
    sp.export(model, tmp_path / "closure.onnx", closure_only=True)
    (tendency,) = onnxruntime.InferenceSession(tmp_path / "closure.onnx").run(None, {"state": states.numpy()})
    np.testing.assert_allclose(tendency, (model(states) - solver(states)).detach(), atol=1e-4)
    assert np.std(tendency - subgrid.numpy()) < 0.5 * states.abs().std()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sp.SpectralLayer(sp.Lattice(8, periodic=False)), "all periodic"),
        (lambda: sp.SpectralLayer(sp.Lattice(8, 2), advection=True), "single channel"),
        (lambda: sp.SpectralLayer(sp.Lattice(8), features=sp.Jacobians()), "two axes"),
        (lambda: sp.SpectralLayer(PLANE, features=torch.sin), "k terms"),
        (lambda: sp.SpectralLayer(PLANE).fit(draws(20, 64), DT, sparse=True), "sparse does not go"),
        (lambda: sp.SpectralLayer(PLANE).fit(draws(4, 64), DT), "Add data"),
        (lambda: sp.autofit(draws(20, 4), DT, spectral=True), "Give lattice"),
        (lambda: sp.export(turbulent(), "a.onnx"), "as .npz"),
    ],
)
def test_what_makes_no_sense_is_refused(call, words):
    with pytest.raises(sp.SPOpInfError, match=words):
        call()


@pytest.mark.parametrize(
    "build",
    [
        lambda solver: sp.SpectralLayer(PLANE, known_drift=solver),
        lambda solver: sp.SpectralLayer(PLANE, features=lambda states: solver(states).square()[:, None]),
        lambda solver: sp.StencilLayer(PLANE, degree=1, known_drift=solver),
    ],
)
def test_a_solver_that_writes_into_its_argument_spoils_neither_the_data_nor_the_forecast(record, build):
    def in_place(states):
        return states.mul_(-0.3)

    data, forecasts = record[:40].clone(), []
    for solver in (in_place, lambda states: -0.3 * states):
        layer = build(solver)
        with quietly():
            layer.fit(data, DT)
        forecasts.append(layer.forecast(data[:, 0], 3, members=1, noise=False))
    assert data.equal(record[:40]) and forecasts[0].equal(forecasts[1])


def test_a_warning_from_inside_the_fit_points_at_the_caller(record):
    with pytest.warns(sp.SPOpInfWarning, match="did not converge") as caught:
        sp.SpectralLayer(PLANE, advection=True).fit(record, DT, max_iter=1, tol=1e-12)
    assert caught[0].filename == __file__
