"""The exponential method, against matrix exponentials, Lyapunov equations and RK4 with many substeps."""

import lightning
import numpy as np
import pytest
import scipy.linalg
import torch

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.data.checks import as_record
from torch_spopinf.nn.models.protocol import stepping_for
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

STIFF = np.array([[-1.0, 30.0], [2.0, -400.0]])
EXPONENTIAL = {"method": "exponential"}


def linear(matrix, sigma=None, **driving):
    return sp.SPOpInfLayer.from_operators(np.zeros((len(matrix),) * 3), matrix, sigma=sigma, **driving)


def diffusion(lattice, rate, sigma=0.0, **form):
    terms = {(-1,): rate, (0,): -2 * rate - 1 + form.get("conserve_mass", 0), (1,): rate}
    return sp.StencilLayer.from_terms(lattice, terms, sigma, **form)


def test_a_stiff_linear_model_with_inputs_is_exact():
    forcing, bilinear = np.array([[1.0], [50.0]]), np.array([[[0.0, 1], [0, -300]]])
    layer = linear(STIFF, input_operator=forcing, bilinear_operator=bilinear)
    u = np.random.default_rng(0).choice([0.0, 0.5, 2.0], size=(6, 4, 1))
    found = layer.simulate(np.ones((4, 2)), 5, 0.1, u=u, **EXPONENTIAL)
    for member in range(4):
        state = np.ones(3)
        for (value,) in u[:-1, member]:
            matrix = np.vstack([np.hstack([STIFF + value * bilinear[0], value * forcing]), np.zeros(3)])
            state = scipy.linalg.expm(0.1 * matrix) @ state
        assert ref.distance(found[-1, member], state[:2]) < 1e-11


def two_channels_on_a_plane():
    terms = [
        {((0, (0, 1)),): 2.0, ((0, (0, 0)),): -3.0, ((1, (1, 0)),): 1.0, ((0, (0, 0)), (1, (0, 0))): 1.0},
        {((0, (-1, 0)),): -1.0, ((1, (0, 0)),): -2.0, ((0, (0, 0)), (0, (0, 0))): -1.0, (): 0.5},
    ]
    return sp.StencilLayer.from_terms(sp.Lattice((4, 5), channels=2), terms)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sp.systems.lorenz84().model,
        lambda: sp.HybridSDE(sp.systems.lorenz84().model, torch.sin),
        lambda: sp.StencilLayer.from_terms(sp.Lattice(9), {(-1, 1): 1, (-2, -1): -1, (0,): -1, (1,): 2, (): 8}),
        two_channels_on_a_plane,
    ],
    ids=["dense", "hybrid", "ring", "plane"],
)
def test_it_is_of_fourth_order(build):
    model = build()
    model.stepper, start = "torch", torch.arange(model.dim).double().cos()
    exact = model.simulate(start, 1, 0.4, 400, noise=False)[-1]
    coarse, fine = (model.simulate(start, 1, 0.4, n, noise=False, **EXPONENTIAL)[-1] - exact for n in (16, 32))
    assert float((coarse.norm() / fine.norm()).log2()) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("sigma", [[0.5, 30.0], [0.0, 30.0], [[1.0, 0], [-20, 5]]])
def test_a_linear_model_has_its_exact_stationary_covariance_at_a_long_step(sigma):
    factor = np.array(sigma) if np.ndim(sigma) == 2 else np.diag(sigma)
    expected = scipy.linalg.solve_continuous_lyapunov(STIFF, -factor @ factor.T)
    states = linear(STIFF, sigma).simulate(np.zeros((40_000, 2)), 8, 1.0, seed=0, **EXPONENTIAL)[-1]
    scale = np.sqrt(np.outer(*[expected.diagonal()] * 2))
    assert np.abs((np.cov(states.T) - expected) / scale).max() < 0.03


@pytest.mark.parametrize(
    "build",
    [
        lambda: linear([[0.0, 1], [-1, -0.2]], [0.0, 1.0]),
        lambda: sp.HybridSDE(linear([[0.0, 1], [-1, -0.2]], 1.0), None, lambda a: 1 + a.sin() / 2),
        lambda: diffusion(sp.Lattice(6), 1.0, 0.5, conserve_mass=True),
    ],
    ids=["one noise", "multiplicative", "fluxes"],
)
def test_paths_converge_to_those_of_rk4_under_the_same_increments(build):
    model = build()
    model.stepper, start = "torch", torch.ones(model.dim).double()
    increments = np.random.default_rng(0).normal(size=(200, model.dim)) * 0.05
    paths = [model.simulate(start, 200, 0.0025, method=name, increments=increments) for name in ("rk4", "exponential")]
    assert ref.distance(*paths) < 0.01


def test_its_gradient_is_that_of_finite_differences():
    layer = linear(STIFF, [0.5, 3.0], input_operator=[[1.0], [0]], bilinear_operator=[[[0.0, 1], [0, -30]]])
    layer = sp.HybridSDE(layer, lambda a: a.sin())
    start, u = (torch.ones(size, dtype=torch.float64, requires_grad=True) for size in (2, 1))

    def run(*_):
        return layer.simulate(start, 2, 0.1, seed=0, differentiable=True, u=u, **EXPONENTIAL)

    assert torch.autograd.gradcheck(run, (start, u, layer.layer.raw_linear, layer.layer.raw_noise))


@ref.STRICT
def test_forecast_chooses_it_and_a_diverging_simulation_names_it():
    layer = linear(10 * STIFF)
    expected = scipy.linalg.expm(3 * STIFF).sum(1)
    assert ref.distance(layer.forecast(np.ones((1, 2)), 3, 1, dt=0.1)[-1, 0], expected) < 1e-11
    with pytest.warns(sp.SPOpInfWarning, match='stiff.*method="exponential"'):
        layer.simulate([1.0, 1.0], 50, 0.1)
    with pytest.warns(sp.SPOpInfWarning, match="itself is unbounded"):
        linear([[50.0]]).simulate([1.0], 500, 0.1)
    assert stepping_for(sp.systems.lorenz84().model, torch.ones(1, 3).double(), 0.05).method == "rk4"


def test_what_has_no_exponential_method_says_so():
    with pytest.raises(sp.SPOpInfError, match="all periodic"):
        diffusion(sp.Lattice(6, periodic=False), 1.0).simulate(np.ones(6), 1, 0.1, **EXPONENTIAL)
    with pytest.raises(sp.SPOpInfError, match="as it did in the fit"):
        sp.MemoryModel(sp.SPOpInfLayer(3), 1).fit(ref.record(), ref.DT).simulate(np.ones(3), 1, **EXPONENTIAL)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_long_run_of_a_stiff_but_stable_model_keeps_its_variance(periodic):
    model = diffusion(sp.Lattice(8, periodic=periodic), 250.0, 1.0)
    x = model.simulate(np.zeros((8, 8)), 100, 0.3, 1000, seed=0)[10:]
    run = long_run(model, Climate.of(as_record(x, 0.3), model), 0, most_substeps=50_000 if not periodic else 200)
    assert run.paths.isfinite().all() and 0.5 < run.errors.variance_ratio < 2


@ref.QUIET
def test_the_filter_and_default_training_take_it():
    truth = linear(STIFF, [1.0, 10.0])
    x = truth.simulate([0.0, 0], 400, 0.2, seed=0, **EXPONENTIAL)
    y = x + 0.3 * torch.randn(x.shape, generator=torch.Generator().manual_seed(1), dtype=x.dtype)
    assert (sp.assimilate(truth, y, 0.2, noise=0.3).mean - x).square().mean().sqrt() < 0.3
    module = ClosureModule(sp.HybridSDE(truth, sp.MLPClosure(2, 4)), compare=False)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    lightning.Trainer(max_steps=4, accelerator="cpu", **quiet).fit(module, TrajectoryDataModule(x, 0.2))
    assert module.objective.rollouts.method == "exponential" and not module.diverged


def test_noise_false_is_a_run_under_zero_increments():
    layer, x = ref.true_layer(3), ref.record()
    expected = layer.simulate(x[-1], 5, ref.DT, increments=np.zeros((5, 3)))
    assert layer.simulate(x[-1], 5, ref.DT, noise=False).equal(expected)
    assert ref.distance(layer.forecast(x, 5, 2, dt=ref.DT, substeps=1, noise=False)[:, 1], expected) < 1e-14
    memory = sp.MemoryModel(sp.SPOpInfLayer(3), 2).fit(x, ref.DT)
    assert memory.forecast(x, 5, 2, noise=False, seed=0).equal(memory.forecast(x, 5, 2, noise=False, seed=1))
    with pytest.raises(sp.SPOpInfError, match="one or the other"):
        layer.simulate(x[-1], 5, ref.DT, increments=np.zeros((5, 3)), noise=False)
