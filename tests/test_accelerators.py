"""The rules of CUDA, NCCL and MPS, on the emulated device of `tests.accelerator`."""

import subprocess
import sys
from unittest import mock

import lightning
import numpy as np
import pytest
import torch
import torchsde

import torch_spopinf as sp
from tests import reference as ref
from tests.accelerator import DEVICE, emulated, is_remote
from tests.reference import DT, distance, flat

pytestmark = ref.QUIET
STAMPS = DT * np.r_[0:150, 152:303]

WITH_A_SWITCH = """
import torch, torch_spopinf as sp
x = torch.randn(2000, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
expected = sp.SPOpInfLayer(20)
expected.fit(x, 0.1, solver="cg")
for backend, mode in [(torch.backends.cuda, "tf32"), (torch.backends.mkldnn, "bf16")]:
    backend.matmul.fp32_precision = mode
    layer = sp.SPOpInfLayer(20)
    layer.fit(x, 0.1, solver="cg")
    assert (layer.quadratic - expected.quadratic).norm() < 1e-6 * expected.quadratic.norm()
"""


def without_float64():
    return emulated(float64=False)


def remote(values, dtype=torch.float64):
    return torch.as_tensor(values).to(dtype).to(DEVICE)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch has one switch for all backends")
def test_a_fit_survives_each_backends_own_precision_switch():
    run = subprocess.run([sys.executable, "-c", WITH_A_SWITCH], capture_output=True, text=True)  # it cannot be undone
    assert run.returncode == 0, run.stderr


def test_numpy_shards_are_summed_on_the_device_that_the_backend_serves():
    def all_reduce(tensor):  # of two processes with the same shard
        if not (is_remote(tensor.device) and tensor.is_contiguous()):
            raise RuntimeError("No backend type associated with device type cpu")
        tensor.mul_(2)

    group = {
        "is_initialized": lambda: True,
        "get_world_size": lambda: 2,
        "get_rank": lambda: 0,
        "get_backend_config": lambda: f"{DEVICE.type}:nccl",
        "all_gather_object": lambda outcome, item: outcome.__setitem__(slice(None), [item, item]),
        "all_reduce": all_reduce,
    }
    x = ref.record(3, 300)
    with emulated(), mock.patch.multiple(torch.distributed, **group):
        layer, _ = ref.fitted(x, distributed=True)
    assert distance(flat(layer), flat(ref.fitted([x, x])[0])) < 1e-9


def test_a_seed_repeats_a_fit_and_a_path_whatever_the_order_of_atomic_additions():
    def run():
        layer, _ = ref.fitted(remote(ref.record(5, 300)), layer={"device": DEVICE}, solver="direct")
        layer.raw_quadratic.data.add_(remote(np.random.default_rng(0).normal(size=(5, 15))))  # as training leaves it
        return layer.raw_linear.tolist(), layer.simulate(np.ones(5), 5, DT, seed=0).tolist()

    with emulated():
        assert run() == run()


DETERMINISTIC = {
    "gaps": lambda x: ref.fitted(x.index_fill(0, remote([7], torch.long), torch.nan), missing="skip"),
    "stamps": lambda x: ref.fitted(x, t=remote(STAMPS), missing="skip"),
    "sparse": lambda x: ref.fitted(x, sparse=True),
    "pod": lambda x: sp.POD.fit(x.repeat(1, 4), 0.9),
}


@pytest.mark.parametrize("job", DETERMINISTIC.values(), ids=DETERMINISTIC)
def test_deterministic_mode_refuses_nothing(job):
    with emulated(deterministic=True) as launches:
        job(remote(ref.record(3, 300)))
    assert launches.total()


def test_a_float32_layer_runs_on_a_device_without_float64():
    x, kicks = ref.record(3, 300), 0.1 * torch.randn(4, 2, 3, generator=torch.Generator().manual_seed(0))
    layer, _ = ref.fitted(x, layer={"dtype": torch.float32, "known_drift": [1, 0, 2]}, standardize=True)
    start, layer.stepper = torch.tensor(x[:2], dtype=torch.float32), "torch"
    expected = layer(start), layer.simulate(start, 4, DT, increments=kicks), layer.suggest_substeps(x, 1.0)
    text = layer.equations()
    with without_float64():
        layer.to(DEVICE)
        drift, path = layer(start.to(DEVICE)), layer.simulate(x[:2], 4, DT, increments=kicks, differentiable=True)
        path.sum().backward()
        motion = sp.BrownianIncrements(kicks.to(DEVICE), 0.25)
        peer = torchsde.sdeint(layer, start.to(DEVICE), remote([0, 0.25], torch.float32), motion, "euler", 0.25)
        assert all(is_remote(tensor.device) for tensor in (drift, path, peer, layer.raw_quadratic.grad))
        assert distance(drift, expected[0]) < 1e-6 and distance(path, expected[1]) < 1e-6
        assert layer.suggest_substeps(x, 1.0) == expected[2] and layer.equations() == text
        assert layer.constraint_residual() < 1e-6
        layer.certificate()
        layer.fit(remote(x, torch.float32), DT)
        assert distance(layer(start.to(DEVICE)), expected[0]) < 0.5


@pytest.mark.parametrize("kind", ["layer", "hybrid", "memory"])
def test_driven_float32_models_forecast_there_with_an_exact_season(kind):
    from tests import driven

    (x, u), model, late = driven.record(200), driven.true_layer(), 1e6  # float32 would lose the phase
    if kind == "hybrid":
        model = sp.HybridSDE(model, sp.DissipativeClosure(3, 4, inputs=2), sp.StateDependentNoise(3, 4))
    if kind == "memory":
        model = sp.MemoryModel(model, 2, sp.MemoryGRU(3, 4, warm_up=2, inputs=2)).fit(x, DT, u=u)
    model.float().stepper = "torch"
    history = torch.tensor(x[:9], dtype=torch.float32)

    def runs():
        forecast = model.forecast(history, 3, 2, dt=DT, u=u[:12], t0=late, seed=0)
        return ref.array(forecast), ref.array(model.simulate(history, 3, DT, u=u[:4], t0=late, seed=0))

    expected = runs()
    with without_float64():
        model.to(DEVICE)
        assert max(map(distance, runs(), expected)) < 1e-5


def test_training_names_the_remedy_where_there_is_no_float64():
    module = sp.training.ClosureModule(sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3)))
    module.trainer = trainer = lightning.Trainer(accelerator="cpu", logger=False)
    trainer.strategy._root_device = torch.device("mps")
    with pytest.raises(sp.SPOpInfError, match='accelerator="cpu"'):
        module.setup("validate")


@pytest.mark.slow
def test_a_small_search_runs_on_the_cpu_and_comes_back():
    x = ref.record(2, 60)
    expected = sp.autofit(x, DT)
    with emulated(budget=500):
        layer = sp.autofit(remote(x), DT)
        assert is_remote(layer.quadratic.device) and distance(flat(layer), flat(expected)) < 1e-12


def test_a_large_search_or_one_with_a_users_function_stays():
    from torch_spopinf.data.checks import as_record
    from torch_spopinf.tuning.placement import fastest_device

    with emulated():
        small, wide = (as_record(remote(np.random.default_rng(0).normal(size=(60, dim))), DT) for dim in (3, 40))
        assert fastest_device(small, None).type == "cpu"
        assert is_remote(fastest_device(wide, None)) and is_remote(fastest_device(small, torch.sin))


def test_a_cpu_generator_seeds_a_run_on_another_device():
    with emulated():
        layer = ref.true_layer(3).to(DEVICE)
        one, other = (torch.Generator().manual_seed(1) for _ in range(2))
        first, second, again = (layer.simulate(np.ones(3), 3, DT, seed=seed).tolist() for seed in (one, one, other))
    assert first == again != second


def with_features(x):
    layer = sp.SPOpInfLayer(x.shape[1], features=sp.Monomials([(0, 0, 1), (2, 2, 2)]), device=x.device)
    layer.fit(x, DT, scheme="midpoint", sparse=True)
    return sp.MemoryModel(layer, lags=1, feature_steps=1).fit(x, DT)


def with_a_stencil(x):
    layer = sp.StencilLayer(sp.Lattice(x.shape[1]), 1, noise="full", device=x.device)
    layer.fit(x, DT, sparse=True)
    return sp.MemoryModel(layer, lags=1).fit(x, DT)


def with_a_convolution(x):
    layer = with_a_stencil(x).layer
    return sp.HybridSDE(layer, sp.ConvClosure(layer.lattice, 4, 1, device=x.device))


@pytest.mark.parametrize(
    ("fitted", "dim", "members"), [(with_features, 3, 12), (with_a_stencil, 8, 3), (with_a_convolution, 8, 3)]
)
def test_features_stencils_and_the_filter_give_there_what_they_give_here(monkeypatch, fitted, dim, members):
    monkeypatch.setattr("torch_spopinf.assimilation.propagation.LONGEST", 2)  # the emulation is slow
    monkeypatch.setattr("torch_spopinf.assimilation.filter.ROTATED", 3)
    x = torch.from_numpy(ref.record(dim, 300))
    y = x[:8].masked_fill(torch.eye(8, dim) > 0, torch.nan)

    def run(x, y):
        analysis = sp.assimilate(fitted(x), y, members=members, lag=2, noise=0.1, seed=0)
        return torch.cat([analysis.mean, analysis.spread, analysis.forecast(2, seed=0).mean(1)])

    with emulated():
        found = run(remote(x), remote(y))
        assert is_remote(found.device)
        found = found.cpu()
    assert distance(found, run(x, y)) < 1e-5
