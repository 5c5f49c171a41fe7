"""What users of Lightning expect of any module."""

import copy
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from lightning import Trainer
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.tuner import Tuner
from torch import nn

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, Likelihood, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
Module = partial(ClosureModule, keep="last", compare=False, fit_options={"tol": 1e-6})  # any option spares the search


@pytest.fixture
def data(x):
    return TrajectoryDataModule(x, 0.01)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_batch_norm_and_convolutions_train(x, data, trainer, scheme):
    closure = nn.Sequential(nn.BatchNorm1d(3), nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 1, 3, padding=1), nn.Flatten())
    model = sp.HybridSDE(sp.SPOpInfLayer(3), closure)
    trainer(2).fit(Module(model, {"likelihood": 1, EnergyScore(2): 1}, scheme=scheme), data)
    assert closure[0].running_mean.any() and model.simulate(x[0, 0], 2, 0.01).isfinite().all()


@pytest.mark.slow
def test_the_tuner_tries_a_prepared_model_and_its_findings_are_used(hybrid, data, trainer):
    def prepared(model, batch):
        assert model.layer.fitted and model.closure.normalized
        return batch.dt.sum() * 0

    module, run = Module(hybrid(), {"likelihood": 1, prepared: 1}), trainer(2, logger=CSVLogger("."))
    losses = Tuner(run).lr_find(module, datamodule=data, min_lr=1e-5, max_lr=1e-2, num_training=14).results["loss"]
    assert len(losses) == 14 and min(losses) > 0
    size = Tuner(run).scale_batch_size(module, datamodule=data, init_val=600, steps_per_trial=1)
    run.fit(module, data)
    assert 1800 <= size < 4000 and run.num_training_batches == 1 and module.model.closure.normalized
    logged = yaml.safe_load(Path(run.logger.log_dir, "hparams.yaml").read_text())
    assert logged["batch_size"] == size and logged["learning_rate"] == module.learning_rate != 0.01
    assert logged["model"]["closure"]["width"] == 16 and logged["loss"]["likelihood"]["scheme"] == "euler"


@pytest.mark.slow
def test_the_rate_finder_works_as_a_callback(hybrid, data, trainer):
    module = ClosureModule(hybrid(), compare=False)
    run = trainer(2, callbacks=callbacks.LearningRateFinder(1e-5, 1e-3, num_training_steps=14))
    run.fit(module, data)
    assert run.global_step == 2 and run.callback_metrics["start_val_loss"] < -1.5


def test_validation_before_fitting_scores_the_start(hybrid, data, trainer):
    module, run = Module(hybrid()), trainer(1)
    for stage in (run.test, run.predict):
        with pytest.raises(sp.SPOpInfError, match="not been fitted"):
            stage(module, data)
    (scores,) = run.validate(module, data, verbose=False)
    run.fit(module, data)
    assert scores["val_loss"] == pytest.approx(run.callback_metrics["start_val_loss"].item())


def test_a_test_record_is_scored_whole_and_predicted_in_order(x, hybrid, trainer):
    module, run, other = Module(hybrid(), "likelihood"), trainer(1), x[100:, 0]
    data, alone = TrajectoryDataModule(x[:100], 0.01, test=other), TrajectoryDataModule(other, 0.01, validation=0)
    run.fit(module, data)
    expected = Likelihood()(module.model, *alone.train_dataloader()).item()
    for source in (data, alone):
        assert run.test(module, source, verbose=False)[0]["test_loss"] == pytest.approx(expected)
    (ensembles,) = run.predict(module, data)
    assert ensembles.shape == (2, 100, 16, 3) and ensembles[0, :, 0].equal(other[:-1])
    assert run.predict(module, torch.utils.data.DataLoader(other, 200))[0].equal(module(other))
    with pytest.warns(sp.SPOpInfWarning, match="no test record"):
        run.test(module, TrajectoryDataModule(x, 0.01), verbose=False)


def test_a_fused_optimizer_under_a_scaler_takes_the_steps_of_a_plain_one(x, hybrid, trainer):
    start, ends = hybrid(), []
    for fused in (False, True):
        model, scaler = copy.deepcopy(start), torch.amp.GradScaler("cpu", init_scale=4096)
        run = trainer(2, plugins=MixedPrecision("16-mixed", "cpu", scaler))
        run.fit(Module(model, optimizer=partial(torch.optim.SGD, lr=0.1, fused=fused)), TrajectoryDataModule(x, 0.01))
        ends.append(model.closure.layers[-1].bias)
    torch.testing.assert_close(*ends, rtol=1e-2, atol=0)


@pytest.mark.parametrize("averaging", [callbacks.WeightAveraging, callbacks.EMAWeightAveraging])
def test_weights_are_averaged_and_masks_and_scales_are_not(x, hybrid, data, trainer, averaging):
    model, run = hybrid(), trainer(5, callbacks=averaging(), enable_checkpointing=True)
    run.fit(Module(model, fit_options={"sparse": True, "standardize": True}), data)
    loaded = ClosureModule.load_from_checkpoint(run.checkpoint_callback.best_model_path).model
    assert loaded.layer.fitted and not loaded.layer.kept.all() and model.layer.constraint_residual() < 1e-14
    assert loaded(x).equal(model(x)) and model.closure(x).any()


def test_a_checkpoint_loads_into_a_closure_with_other_weights_if_not_strict(data, trainer):
    model, run = sp.HybridSDE(sp.SPOpInfLayer(3), nn.Linear(3, 3, bias=False)), trainer(1)
    run.fit(Module(model), data)
    run.save_checkpoint("run.ckpt")
    load = partial(ClosureModule.load_from_checkpoint, "run.ckpt", closure=nn.Linear(3, 3))
    with pytest.raises(sp.ModelFileError, match="bias"):
        load(strict=True)
    assert load(strict=False).model.closure.weight.equal(model.closure.weight)


@pytest.mark.parametrize(("every", "validation", "steps"), [(2, 0.1, 2), (1, 0, 4)])
def test_a_plateau_is_judged_whenever_there_is_a_new_loss(x, hybrid, trainer, every, validation, steps):
    run = trainer(-1, max_epochs=4, check_val_every_n_epoch=every)
    module = Module(hybrid(), scheduler=torch.optim.lr_scheduler.ReduceLROnPlateau)
    run.fit(module, TrajectoryDataModule(x[:30], 0.01, validation=validation))
    assert run.lr_scheduler_configs[0].scheduler.last_epoch == steps


@pytest.mark.parametrize("part", ["module", "closure"])
def test_the_midpoint_loss_trains_when_compiled(data, trainer, part):
    closure, compiled = nn.Sequential(nn.Linear(3, 3), nn.Tanh()), partial(torch.compile, backend="aot_eager")
    before = closure[0].weight.detach().clone()
    model = sp.HybridSDE(sp.SPOpInfLayer(3), compiled(closure) if part == "closure" else closure)
    module = Module(model, scheme="midpoint")
    trainer(1, limit_val_batches=0).fit(compiled(module) if part == "module" else module, data)
    assert not closure[0].weight.equal(before)


def train_in_child_processes():
    x = sp.systems.lorenz84(sigma=0.5).model.simulate([1.0, 1, 1], 300, 0.01, seed=0, differentiable=True).detach()
    module = Module(sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, 4)), scheme="midpoint")
    strategy = DDPStrategy(start_method="spawn" if sys.platform != "linux" else "fork")  # the same launcher, but faster
    trainer = Trainer(max_steps=1, accelerator="cpu", devices=2, strategy=strategy, logger=False)
    trainer.fit(module, TrajectoryDataModule(x, 0.01))
    assert all(isinstance(value, torch.Tensor) for value in module.state_dict().values())
    module.model.save("model.safetensors")


@pytest.mark.slow
def test_spawned_processes_send_back_the_step_the_scheme_and_the_notes():
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "MASTER_ADDR": "127.0.0.1"}
    ours = {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(sp.__file__).parents[1])}
    subprocess.run([sys.executable, __file__], env=os.environ | loopback | ours, check=True, timeout=300)
    layer = sp.load("model.safetensors").layer
    assert (layer.dt, layer.scheme) == (0.01, "midpoint") and "trained" in layer.notes


if __name__ == "__main__":
    train_in_child_processes()
