"""What runs where when a model is on a second device, and that the device does not change the result."""

import copy
from contextlib import contextmanager

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.accelerator import DEVICE, emulated, is_remote, trainer_options
from tests.reference import DT, distance
from torch_spopinf.training import ClosureModule, EnergyScore, TrajectoryDataModule

pytestmark = [ref.QUIET, pytest.mark.filterwarnings("ignore")]
BOTH = pytest.mark.parametrize("float64", [True, False], ids=["CUDA", "MPS"])
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def with_weights(network):
    for parameter in network.parameters():
        parameter.data.normal_(std=0.2)
    return network


def hybrid():
    layer, _ = ref.fitted(ref.record(3, 300), layer={"noise": "full"})
    closure = sp.DissipativeClosure(3, 8, weight=[1.0, 2.0, 3.0])
    return sp.HybridSDE(layer, with_weights(closure), with_weights(sp.StateDependentNoise(3, 4)))


def memory():
    x, u = driven.record(200)
    network = with_weights(sp.MemoryGRU(3, 4, warm_up=2, inputs=2))
    return sp.MemoryModel(driven.true_layer(), 2, network).fit(x, DT, u=u)


def with_features():
    layer, _ = ref.fitted(ref.record(3, 300), layer={"features": sp.Monomials([(0, 0, 1)]), "known_drift": [1, 0, 2]})
    return sp.MemoryModel(layer, 1, feature_steps=1).fit(ref.record(3, 300), DT)


def own_perceptron():
    return sp.HybridSDE(ref.true_layer(3), nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)))


@BOTH
def test_one_long_path_takes_few_device_operations(float64):
    layer = ref.true_layer(6) if float64 else ref.true_layer(6).float()
    start = torch.ones(6, dtype=layer.linear.dtype)
    expected = layer.simulate(start, 2000, DT, seed=0)
    with emulated(float64) as launches:
        layer.to(DEVICE)
        launches.clear()
        path = layer.simulate(start, 2000, DT, seed=0)
        assert launches.total() < 100 and is_remote(path.device) and path.cpu().equal(expected)


@BOTH
@pytest.mark.parametrize("build", [hybrid, memory, with_features, own_perceptron])
def test_a_small_rollout_and_its_gradient_take_few_device_operations(build, float64):
    torch.manual_seed(0)
    model = build() if float64 else build().float()
    history, u = torch.tensor(ref.record(3, 9)).to(model._like()), driven.record(200)[1][: 10 + 50]

    def gradients():
        start = history.to(model._like().device).requires_grad_()
        signals = {"u": u, "t0": 0.0} if model.inputs else {}
        path = model.forecast(start, 50, 64, dt=DT, substeps=1, seed=0, differentiable=True, **signals)
        found = torch.autograd.grad(path.square().mean(), [start, *model.parameters()], materialize_grads=True)
        assert {tensor.device for tensor in (path, *found)} == {start.device}
        return torch.cat([tensor.cpu().flatten() for tensor in found])

    expected = gradients()
    with emulated(float64) as launches:
        model.to(DEVICE)
        launches.clear()
        assert distance(gradients(), expected) < (1e-6 if float64 else 1e-4)
        assert 0 < launches.total() < 1000


def test_a_second_derivative_comes_back_to_the_device_too():
    def curvature(model):
        start = torch.ones(2, 3, dtype=torch.float64).to(model._like().device).requires_grad_()
        path = model.simulate(start, 3, DT, seed=0, differentiable=True)
        (slope,) = torch.autograd.grad(path.square().sum(), start, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), model.layer.raw_linear)[0].cpu()

    expected = curvature(model := hybrid())
    with emulated():
        assert distance(curvature(model.to(DEVICE)), expected) < 1e-6


@pytest.mark.parametrize(
    ("stepper", "members", "stays"), [("auto", 256, True), ("auto", 2, False), ("cpu", 256, False), ("torch", 2, True)]
)
def test_a_large_ensemble_stays_on_the_device_unless_the_user_says_otherwise(stepper, members, stays):
    layer = sp.systems.lorenz96(50).model
    layer.stepper = stepper
    with emulated() as launches:
        layer.to(DEVICE)
        launches.clear()
        assert is_remote(layer.simulate(np.ones((members, 50)), 5, 0.005, seed=0).device)
        assert launches[torch.ops.aten.addmm.default] == (4 * 5 if stays else 0)  # one for each stage of RK4


def readme_example(steps, **options):
    torch.manual_seed(0)
    truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.05).model, lambda a: (3 * a).sin() / 2)
    past = truth.simulate([1.0, 1.0, 1.0], 6000, dt=0.05, substeps=5, seed=0)
    model, trainer = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3)), lightning.Trainer(max_steps=steps, **options)
    trainer.fit(ClosureModule(model), TrajectoryDataModule(past, dt=0.05))
    return model, trainer.callback_metrics


@pytest.mark.slow
def test_the_readmes_example_selects_the_same_model_on_any_device():
    expected, figures = readme_example(300, accelerator="cpu", **QUIET)
    assert figures["kept_step"] > 0 and figures["forecast_ratio"] < 0.9
    for float64 in (True, False):
        with emulated(float64, budget=4 * 10**5) as launches:
            model, found = readme_example(300, **trainer_options(), **QUIET)
        assert (launches.total() > 10**4) == float64  # without float64, the training is done on the CPU
        assert model.notes.splitlines()[:2] == expected.notes.splitlines()[:2]
        assert model.layer.linear.dtype == torch.float64 and found["kept_step"] == figures["kept_step"]
        assert float(found["forecast_ratio"]) == pytest.approx(float(figures["forecast_ratio"]), abs=0.01)
        assert f"run of {expected.notes.split('run of ')[1].split()[0]} time units" in model.notes


@BOTH
def test_a_trainer_on_the_device_fits_resumes_tests_and_predicts(float64, tmp_path):
    x = ref.record(2, 400)

    def trained(trainer, **resume):
        torch.manual_seed(0)
        module = ClosureModule(
            sp.HybridSDE(sp.SPOpInfLayer(2), sp.MLPClosure(2, 4)), {"likelihood": 1, EnergyScore(2): 1}
        )
        data = TrajectoryDataModule(x, DT, test=x[:50])
        trainer.fit(module, data, **resume)
        trainer.test(module, data, verbose=False)
        assert trainer.predict(module, data)[0].isfinite().all()
        return module.model(x).detach()

    expected = trained(lightning.Trainer(max_steps=3, accelerator="cpu", **QUIET))
    with emulated(float64):
        trainer = lightning.Trainer(max_steps=3, **trainer_options(), **QUIET)
        found = trained(trainer)
        assert is_remote(trainer.strategy.root_device) and not trainer.callbacks
        trainer.save_checkpoint(tmp_path / "run.ckpt")
        trained(lightning.Trainer(max_steps=4, **trainer_options(), **QUIET), ckpt_path=tmp_path / "run.ckpt")
    assert distance(found, expected) < 1e-6


def test_a_trainer_gets_its_device_back_after_an_error():
    with emulated(float64=False):
        trainer = lightning.Trainer(max_steps=1, **trainer_options(), **QUIET)
        with pytest.raises(sp.DataError, match="dim=3"):
            trainer.fit(ClosureModule(sp.SPOpInfLayer(3)), TrajectoryDataModule(ref.record(2, 100), DT))
        assert is_remote(trainer.strategy.root_device)


def test_what_the_first_process_sends_holds_no_tensor_of_its_device(monkeypatch):
    sent, options = [], trainer_options()
    monkeypatch.setattr(options["strategy"], "broadcast", lambda value, src=0: sent.append(value) or value)
    model = sp.HybridSDE(sp.SPOpInfLayer(2), lambda states: -0.1 * states.sin())  # which no kernel runs
    with emulated():
        trainer = lightning.Trainer(max_steps=1, **options, **QUIET)
        trainer.fit(ClosureModule(model, "likelihood"), TrajectoryDataModule(ref.record(2, 200), DT))
    tensors = [leaf for leaf in torch.utils._pytree.tree_leaves(sent) if isinstance(leaf, torch.Tensor)]
    assert tensors and not any(is_remote(tensor.device) for tensor in tensors)


@pytest.mark.parametrize("known", [lambda: nn.Linear(2, 2), lambda: with_weights(sp.MLPClosure(2, 4))])
def test_a_search_takes_a_known_drift_along_to_the_cpu(known, monkeypatch):
    monkeypatch.setattr("torch_spopinf.analysis.long_run.LOOP_SUBSTEPS", 10)  # the emulation slows the CPU's work too
    monkeypatch.setattr("torch_spopinf.analysis.long_run.FEWEST_STEPS", 10)
    monkeypatch.setattr("torch_spopinf.tuning.finishing.ROUNDS", 10)
    monkeypatch.setattr("torch_spopinf.tuning.search.table_for", lambda task: [])
    torch.manual_seed(0)
    x, drift = torch.tensor(ref.record(2, 60)), known().requires_grad_(False)
    expected = sp.autofit(x, DT, known_drift=copy.deepcopy(drift))
    with emulated(budget=5000):
        drift.to(DEVICE)
        layer = sp.autofit(x.to(DEVICE), DT, known_drift=drift)
        assert distance(layer(x.to(DEVICE)).cpu(), expected(x)) < 1e-6 and is_remote(next(drift.parameters()).device)
    with emulated(budget=20000):
        model = sp.HybridSDE(sp.SPOpInfLayer(2, known_drift=known()), sp.MLPClosure(2, 4))
        trainer = lightning.Trainer(max_steps=1, **trainer_options(), **QUIET)
        trainer.fit(ClosureModule(model, compare=False), TrajectoryDataModule(x, DT))
    assert "chosen as by autofit" in model.notes


SINGLE = {"device": DEVICE, "dtype": torch.float32}
RING = sp.Lattice(6)


def dense(x, **place):
    layer = sp.SPOpInfLayer(x.shape[1], known_drift=np.zeros(x.shape[1]), **place)
    layer.fit(x, DT, scheme="midpoint")
    return layer


def stencil(x, **place):
    layer = sp.StencilLayer(RING, 1, noise="full", **place)
    layer.fit(x, DT)
    return layer


MODELS = {
    "layer": dense,
    "closure": lambda x, **place: sp.HybridSDE(
        dense(x, **place), sp.MLPClosure(6, 4, **place), sp.StateDependentNoise(6, 4, **place)
    ).normalize(x, DT),
    "dissipative": lambda x, **place: sp.HybridSDE(
        dense(x, **place), sp.DissipativeClosure(6, 4, center=np.ones(6), weight=np.arange(1.0, 7), **place)
    ).normalize(x, DT),
    "memory": lambda x, **place: sp.MemoryModel(dense(x, **place), network=sp.MemoryMLP(6, 4, **place)).fit(x, DT),
    "stencil": stencil,
    "convolution": lambda x, **place: sp.HybridSDE(stencil(x, **place), sp.ConvClosure(RING, 2, 1, **place)).normalize(
        x, DT
    ),
    "stencil memory": lambda x, **place: sp.MemoryModel(stencil(x, **place), 1).fit(x, DT),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_every_kind_of_model_is_made_fitted_and_used_on_a_device_without_float64(build, tmp_path):
    x = torch.tensor(ref.record(6, 300), dtype=torch.float32)

    def uses(model, x):
        found = [model.forecast(x[:20], 3, 2, seed=0), model.simulate(x[0], 3, seed=0)]
        assert {tensor.device for tensor in found} == {x.device}
        assert sp.verify(model, x, DT, [1, 2], 4, 8).energy_score.isfinite().all()
        sp.calibrate(model, x, DT, rounds=10, members=8)
        model.save(tmp_path / "model.safetensors")
        assert model.equations() and model.boundedness().reason
        return [tensor.cpu() for tensor in found]

    expected = uses(build(x, dtype=torch.float32), x)
    with emulated(float64=False):
        model = build(x.to(DEVICE), **SINGLE)
        found = uses(model, x.to(DEVICE))
        assert all(is_remote(tensor.device) for tensor in (*model.parameters(), *model.buffers()))
    assert max(map(distance, found, expected)) < 1e-3


def test_a_fit_with_fewer_transitions_than_terms_takes_no_median_that_deterministic_mode_refuses(monkeypatch):
    from torch_spopinf.estimation.solvers import transitions

    calls, split = [], transitions._split
    monkeypatch.setattr(transitions, "_split", lambda *arguments: calls.append(1) or split(*arguments))
    monkeypatch.setattr("torch_spopinf.estimation.solvers.short.FEWEST_ROWS", 0)
    x = torch.tensor(ref.record(8, 10))
    with emulated(deterministic=True):
        sp.SPOpInfLayer(8, device=DEVICE).fit(x.to(DEVICE), DT, max_iter=2)
    assert calls


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def test_tf32_does_not_make_a_float32_model_leak_energy_or_mass():
    torch.manual_seed(0)
    models = [sp.SPOpInfLayer(12, dtype=torch.float32)]
    models.append(sp.StencilLayer(sp.Lattice(12), conserve_mass=True, dtype=torch.float32))
    for model in models:
        model.raw_quadratic.data.normal_()
    with emulated(), tf32():
        states = torch.randn(50, 12).to(DEVICE)
        assert distance((states @ torch.eye(12).to(DEVICE)).cpu(), states.cpu()) > 1e-4  # the rounding is in force
        for model in models:
            drift = model.to(DEVICE)(states)
            assert drift.dtype == torch.float32
            assert (drift * states).sum(1).norm() < 1e-6 * (drift * states).norm()
        assert drift.sum(1).norm() < 1e-6 * drift.norm()
