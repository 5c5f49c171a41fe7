"""The headline figures of the README and the results pages, each measured once more on one seed.

The bounds leave room for another processor, on which chaotic records differ. Speeds are left to the benchmark, and
the climate of the public records to `tests/experiments/test_real_data.py`.
"""

import lightning
import numpy as np
import pytest
import torch

import torch_spopinf as sp
from experiments import features
from experiments.grids import __main__ as grids
from experiments.grids.systems import coarse_kuramoto, kuramoto
from experiments.hybrid import defaults
from experiments.inputs import enso, silverbox
from experiments.observations import twins
from experiments.paper.gyres import DT as GYRES_DT
from experiments.paper.gyres import load_gyres
from experiments.real_data import measures, records
from experiments.real_data.common import Study
from experiments.turbulence import closures
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that what `seed_everything` sets is undone
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    torch.manual_seed(0)


def over_the_var(model, record):
    verified = measures.verified(model, record)
    return measures.over(verified, verified.baselines["var"])


def test_a_memory_beats_a_var_on_the_gyres_and_keeps_their_variance():
    """On half the README's resolution, since the full one takes a quarter of an hour to solve."""
    states = load_gyres(grid=(65, 129)).coefficients[:, :10]
    record = records.Record("Gyres", states[:4001], GYRES_DT, states, 10, states[4001:], (2, 5, 10, 20))
    model = sp.autofit(record.states, record.dt, closure="memory")
    assert over_the_var(model, record) < 0.97
    assert model.simulate(states[0], 50_000, seed=0).var(0).sum() / record.states.var(0).sum() == pytest.approx(
        1, abs=0.15
    )


def test_a_memory_and_its_network_on_two_scale_lorenz96():
    record = records.two_scale()
    linear, neural = (sp.autofit(record.states, record.dt, closure=closure) for closure in ("memory", "neural"))
    assert over_the_var(linear, record) < 0.21
    assert over_the_var(neural, record) < 0.95 * over_the_var(linear, record)


def test_the_examples_hybrid_gains_a_third_with_an_honest_spread():
    truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.05).model, lambda a: (3 * a).sin() / 2)
    past, future = truth.simulate([1.0, 1.0, 1.0], 8000, dt=0.05, substeps=5, seed=0).tensor_split([6000])
    hybrid = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3))
    lightning.Trainer(max_steps=300, **defaults.QUIET).fit(ClosureModule(hybrid), TrajectoryDataModule(past, dt=0.05))
    ours, layers = (sp.verify(model, future, leads=range(1, 9)) for model in (hybrid, sp.autofit(past, 0.05)))
    assert measures.over(ours, layers) < 0.75
    assert ours.spread_ratio.log().mean().exp() == pytest.approx(1, abs=0.12)


def test_default_training_beats_the_layer_on_two_scale_lorenz96(tmp_path):
    run = defaults.run(Study(tmp_path), records.two_scale(), "unfitted", seed=0)
    assert run["start"] < 0.72 and run["variance"] == pytest.approx(1, abs=0.1) and not run["warned"]


@pytest.mark.parametrize(
    "key", ["mjo", *(pytest.param(key, marks=pytest.mark.study) for key in ("enso", "wake", "kuramoto"))]
)
def test_default_training_does_no_harm(public_data, key):
    run = defaults.run(Study(public_data), defaults.CASES[key](public_data).split(), "unfitted", seed=0)
    assert run["start"] < 1.03 and run["variance"] == pytest.approx(1, abs=0.15)


def test_seasonal_forecasts_of_nino34_at_six_months(public_data):
    x = sp.read_series(public_data / "enso_xro" / "XRO_indices_oras5.nc", variables=enso.NAMES).states.double().numpy()
    layer = sp.autofit(x[: enso.TRAINING], 1.0, period=12, standardize=True)
    months = np.arange(enso.TRAINING, len(x) - 6)
    forecasts = enso.noise_free(layer)(x[months], months)[6, :, 0]
    assert np.corrcoef(forecasts, x[months + 6, 0])[0, 1] > 0.72


def test_a_cubic_layer_saturates_at_the_amplitude_of_the_wake(public_data):
    x = sp.read_series(public_data / "vonkarman" / "vonKarman_a.dat").states[:, 1:3].double()
    layer, (amplitude, _) = sp.SPOpInfLayer(2, features=sp.Monomials(3)), features.cycle(x[-1000:], 0.1)
    layer.fit(x, 0.1, scheme="midpoint")
    path = layer.simulate([0.01 * amplitude, 0], 6000, substeps=2, seed=0)
    assert features.cycle(path[-1000:], 0.1)[0] == pytest.approx(amplitude, rel=0.003)


def test_the_silverbox_runs_freely_within_a_millivolt(public_data):
    series = sp.read_series(public_data / "silverbox" / "SNLS80mV.mat", variables=["V1", "V2"])
    (u, y), fitted, tested = series.states.double().split(1, dim=1), silverbox.TRAINING, silverbox.TEST
    model = sp.autofit(y[fitted], silverbox.DT, u=u[fitted], closure="memory", features=sp.Monomials(3))
    assert silverbox.free_run_error(model, y[tested], u[tested])[0] < 0.7


@pytest.fixture(scope="module")
def coarse():
    """A record of Kuramoto-Sivashinsky, the stencil that `autofit` finds, and the true equation's valid time."""
    x, test = coarse_kuramoto(64, 2000, 0), coarse_kuramoto(64, 2000, 10)

    def true_equation(starts, steps):
        return torch.from_numpy(kuramoto(starts.numpy(), 64, steps, grids.DT))

    return x, test, sp.autofit(x, grids.DT, lattice=sp.Lattice(32)), grids.valid_time(true_equation, test)


def test_a_stencil_forecasts_twice_as_far_as_the_true_equation_and_moves_to_a_longer_domain(coarse):
    _, test, stencil, true_time = coarse
    assert grids.valid_time(grids.runners(stencil)[0], test) > 1.7 * true_time
    longer = coarse_kuramoto(256, 2000, 10)
    run = grids.long_run(grids.runners(stencil.on(sp.Lattice(128)))[1], longer, quick=False)
    assert run.var() / longer.var() == pytest.approx(1, abs=0.1)


@pytest.mark.study
def test_a_convolutional_closure_forecasts_about_five_times_as_far(coarse):
    x, test, stencil, true_time = coarse
    model = grids.trained(stencil.on(stencil.lattice), x, seed=0, quick=False)
    assert grids.valid_time(grids.runners(model)[0], test) > 4 * true_time


def test_a_spectral_closure_beats_smagorinsky_and_a_stencil_on_kolmogorov_flow():
    case = closures.case_of("24", seed=0)
    with torch.no_grad():
        models = [closures.MODELS[name](case) for name in ("spectral", "stencil", "smagorinsky")]
        spectral, stencil, smagorinsky = (closures.forecast_scores(model, case) for model in models)
    assert spectral["Score 20"] < min(0.85 * stencil["Score 20"], 0.6 * smagorinsky["Score 20"])
    assert spectral["Spread 20"] > 0.7


@pytest.mark.parametrize(
    ("twin", "members", "published"),
    [
        (lambda: twins.Twin(twins.lorenz63(), 2000, 0.25, 25, 2**0.5), 10, 0.60),
        (lambda: twins.Twin(twins.lorenz96(40), 2000, 0.05, 1, 1.0), 40, 0.18),
    ],
    ids=["Lorenz-63", "Lorenz-96"],
)
def test_the_filter_matches_the_tuned_errors_of_dapper(twin, members, published):
    x, y = (twin := twin()).record(seed=0)
    analysis = sp.assimilate(twin.truth, y, twin.dt, noise=twin.noise, members=members, seed=0)
    assert twins.rmse(analysis.mean, x) < 1.1 * published


def test_lorenz96_is_learned_from_noisy_values_of_which_half_are_missing():
    twin, model = twins.Twin(twins.lorenz96(40), 2000, 0.05, 1, 1.0, 0.5), sp.StencilLayer(sp.Lattice(40))
    sp.fit_to_observations(model, twin.record(seed=0)[1], twin.dt, seed=0)
    x, y = twin.record(seed=10)
    assert twins.rmse(sp.assimilate(model, y, twin.dt, noise=twin.noise, seed=0).mean, x) < 0.38
