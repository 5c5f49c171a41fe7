"""Two gloo processes on loopback. They run once, as this file's script, and the tests read what they found."""

import os
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, LongRunStatistics, TrajectoryDataModule

DT = 0.01
FITS = {
    "default": ({}, {}),
    "full noise, midpoint": ({"noise": "full"}, {"scheme": "midpoint"}),
    "known drift": ({"known_drift": torch.sin, "constant": False}, {"ridge": 1e-3}),
    "standardised": ({}, {"standardize": True, "shrinkage": 1.0}),
    "conjugate gradients": ({}, {"solver": "cg"}),
    "sparse": ({}, {"sparse": True}),
    "bounded": ({}, {"bounded": True}),
    "flow": ({}, {"scheme": "flow"}),
    "observation noise": ({}, {"observation_noise": True}),
}
TRAININGS = {
    "likelihood": {"scheme": "midpoint"},
    "energy score": {"loss": EnergyScore(2, starts=8)},
    "statistics": {"loss": LongRunStatistics(1, 8)},
    "refit": {"layer_mode": "refit"},
    "closure alone": {"loss": lambda model, batch: (model.closure(batch.states) - 1).square().mean()},
}


def shards(kind):
    """Return each process's trajectory and its step."""
    x = sp.systems.lorenz84(sigma=0.5).sample(0, duration=40, dt=DT)
    return {
        "equal": [(x[:1001], DT), (x[1000:], DT)],
        "unequal": [(x[:-150], DT), (x[-151:], DT)],
        "one transition": [(x[:2], DT), (x[1:], DT)],
        "different steps": [(x[:1200], DT), (x[1200::2], 2 * DT)],
    }[kind]


CASES = [("unequal", name) for name in FITS] + [
    (kind, "default") for kind in ("equal", "one transition", "different steps")
]


def fitted(name, x, dt, **more):
    layer = sp.SPOpInfLayer(3, **FITS[name][0])
    result = layer.fit(x, dt, tol=1e-11, **FITS[name][1], **more)
    facts = torch.tensor([result.log_likelihood, result.transitions], dtype=torch.float64)
    return [part.detach() for part in (layer.quadratic, layer.linear, layer.constant, layer.noise_covariance, facts)]


def remembered(x, dt, **more):
    model = sp.MemoryModel(sp.systems.lorenz84().model, [1, 3]).fit(x, dt, ridge=1e-3, **more)
    return [part.detach() for part in (model.weights, model.noise_covariance, model.whitening.abs(), model.cap)]


def driven(members, **more):
    """Fit those members of an ensemble whose inputs have different ranges and whose seasons different phases."""
    x = shards("equal")[0][0][:1000].view(2, 500, 3).transpose(0, 1)
    u, t0 = torch.arange(1000.0).sin().view(500, 2, 1) * torch.tensor([[1.0], [3.0]]), torch.tensor([0.0, 0.7])
    data = {"x": x[:, members], "dt": DT, "u": u[:, members], "t0": t0[members], **more}
    layer = sp.SPOpInfLayer(3, inputs=1, bilinear=True, period=1.3, harmonics=1)
    layer.fit(**data, scheme="midpoint", seasonal_shrinkage=10, tol=1e-11)
    memory = sp.MemoryModel(layer, [1]).fit(**data, ridge=1e-3)
    return [part.detach() for part in (*layer.parameters(), layer.input_range, memory.weights, memory.seasonal_noise)]


def trained(options, data, seed, model=None):
    torch.manual_seed(seed)
    model, starts = model or sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, 8), sp.StateDependentNoise(3, 8)), []
    watcher = LambdaCallback(on_train_batch_start=lambda _, __, batch, ___: starts.append(batch.states[0, :, 0]))
    plain = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    strategy = DDPStrategy(cluster_environment=LightningEnvironment())
    trainer = Trainer(max_epochs=2, accelerator="cpu", devices=2, strategy=strategy, callbacks=watcher, **plain)
    trainer.fit(ClosureModule(model, **{"keep": "last"} | options), data)
    return {"state": model.state_dict(), "metrics": dict(trainer.callback_metrics), "starts": torch.cat(starts)}


def refusal(action):
    try:
        action()
    except sp.SPOpInfError as error:
        return str(error)
    return ""


def work(folder, rank):
    warnings.simplefilter("ignore")
    torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), timedelta(seconds=120), 2, rank)
    found = {(kind, name): fitted(name, *shards(kind)[rank], distributed=True) for kind, name in CASES}
    (x, _), (shard, _) = shards("equal")[0], shards("unequal")[rank]
    for name, options in TRAININGS.items():
        found[name] = trained(options, TrajectoryDataModule(x, DT, batch_size=256), seed=rank)
    found["sharded"] = trained({"layer_mode": "refit"}, TrajectoryDataModule(shard, DT, distributed=True), seed=rank)
    ruinous = {"loss": "likelihood", "keep": "best", "learning_rate": 30}
    found["ruined"] = trained(ruinous, TrajectoryDataModule(x, DT), seed=rank)
    found["by default"] = trained({"keep": "best"}, TrajectoryDataModule(x, DT, batch_size=128), seed=rank)
    found["by default, sharded"] = trained({"keep": "best"}, TrajectoryDataModule(shard, DT, distributed=True), rank)
    found["memory"] = remembered(shard, DT, distributed=True)
    found["driven"] = driven([rank], distributed=True)
    neural = sp.MemoryModel(sp.SPOpInfLayer(3), network=sp.MemoryMLP(3, 4))
    found["neural"] = trained({}, TrajectoryDataModule(shard, DT, distributed=True, validation=0.3), rank, neural)
    found["bad shard"] = refusal(lambda: fitted("default", x * torch.nan if rank else x, DT, distributed=True))
    found["short shard"] = refusal(
        lambda: trained({}, TrajectoryDataModule(x[:4] if rank else x, DT, distributed=True), 0)
    )
    torch.save(found, folder / f"found{rank}")
    torch.distributed.destroy_process_group()


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "MASTER_ADDR": "127.0.0.1"}
    common = os.environ | loopback | {"OMP_NUM_THREADS": "1", "MASTER_PORT": "0"}  # they meet through a file
    common["PYTHONPATH"] = str(Path(sp.__file__).parents[1])
    command = [sys.executable, __file__, str(folder)]
    processes = [subprocess.Popen(command, env=common | {"LOCAL_RANK": str(rank)}, cwd=folder) for rank in range(2)]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"found{rank}") for rank in range(2)]


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
@pytest.mark.parametrize(("kind", "name"), CASES)
def test_the_sharded_fit_equals_the_fit_in_one_process(found, kind, name):
    expected = fitted(name, *map(list, zip(*shards(kind), strict=True)))
    for process in found:
        for ours, theirs in zip(process[kind, name], expected, strict=True):
            assert (ours - theirs).norm() <= 1e-10 * theirs.norm()


@pytest.mark.parametrize("name", [*TRAININGS, "sharded"])
def test_ddp_trains_one_model_with_each_loss(found, name):
    first, second = (process[name] for process in found)
    torch.testing.assert_close(first["state"], second["state"], atol=0, rtol=0)
    assert first["state"]["closure.layers.2.weight"].any()
    assert first["metrics"]["val_loss"] == second["metrics"]["val_loss"]
    assert first["metrics"]["constraint_residual"] < 1e-14 and first["metrics"]["skipped_steps"] == 0


def test_the_processes_agree_on_the_best_weights_and_on_the_comparison(found):
    first, second = (process["ruined"] for process in found)
    torch.testing.assert_close(first["state"], second["state"], atol=0, rtol=0)
    assert first["metrics"]["kept_step"] == 0 and not first["state"]["closure.layers.2.weight"].any()
    assert found[0]["sharded"]["metrics"]["variance_ratio"] == found[1]["sharded"]["metrics"]["variance_ratio"]


@pytest.mark.parametrize("name", ["by default", "by default, sharded"])
def test_default_training_ends_on_one_model(found, name):
    first, second = (process[name] for process in found)
    torch.testing.assert_close(first["state"], second["state"], atol=0, rtol=0)
    assert first["metrics"]["forecast_ratio"] == second["metrics"]["forecast_ratio"] < 1.1


def test_the_processes_divide_each_epoch_between_them(found):
    starts = torch.cat([process["likelihood"]["starts"][:450] for process in found])
    assert starts.sort().values.equal(shards("equal")[0][0][:900, 0].sort().values)


def test_sharded_training_normalises_on_all_the_shards(found):
    states = torch.cat([x[: round(0.9 * (len(x) - 1))] for x, _ in shards("unequal")])
    torch.testing.assert_close(found[1]["sharded"]["state"]["closure.mean"], states.mean(0))


def test_a_fault_in_one_shard_stops_every_process(found):
    for process in found:
        assert "process 1" in process["bad shard"] and "some process" in process["short shard"]


def test_the_sharded_memory_equals_that_of_one_process(found):
    expected = remembered([x for x, _ in shards("unequal")], DT)
    for process in found:
        torch.testing.assert_close(process["memory"], expected)


def test_shards_with_inputs_and_a_season_equal_one_process(found):
    for process in found:
        torch.testing.assert_close(process["driven"], driven([0, 1]))


def test_a_memory_and_its_network_end_alike_in_both_processes(found):
    first, second = (process["neural"]["state"] for process in found)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["network.layers.2.weight"].any()


if __name__ == "__main__":
    work(Path(sys.argv[1]), int(os.environ["LOCAL_RANK"]))
