import copy
import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")


def overshooting(model, batch):
    """Training pushes the forcing up for ever, and validation wants it at 0.2."""
    forcing = model.layer.constant.sum()
    return -forcing if model.training else (forcing - 0.2).abs()


@pytest.fixture
def layer():
    layer = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-1.0]], sigma=1.0)
    layer.notes = "Mine.\nautofit chose: this.\nIn a long run its variance is 1.2345."
    return layer


@pytest.fixture
def data(layer):
    x = layer.simulate(torch.randn(20, 1, dtype=torch.float64), 150, 0.1, seed=0)
    return lambda **options: TrajectoryDataModule(x, 0.1, batch_size=1500, **options)


def test_a_run_ends_on_its_best_weights_and_the_best_path_holds_them(layer, data, trainer):
    seen = []
    watcher = LambdaCallback(on_validation_end=lambda *_: seen.append(layer.constant.item()))
    run = trainer(12, callbacks=watcher, enable_checkpointing=True)
    run.fit(ClosureModule(layer, overshooting, learning_rate=0.05), data())
    assert layer.constant.item() == min(seen, key=lambda forcing: abs(forcing - 0.2)) != seen[-1]
    loaded = ClosureModule.load_from_checkpoint(run.checkpoint_callback.best_model_path).model
    assert loaded.layer.constant.equal(layer.constant) and loaded.notes == layer.notes
    assert layer.notes.startswith("Mine.\nClosureModule") and "1.2345" not in layer.notes


@pytest.mark.parametrize("monitor", [None, "val_loss"])
def test_the_untrained_start_can_win(layer, data, trainer, monitor):
    before, notes, keeper = copy.deepcopy(layer.state_dict()), layer.notes, ModelCheckpoint(monitor=monitor)
    with pytest.warns(sp.SPOpInfWarning, match="ends as it began"):
        trainer(4, callbacks=keeper, enable_checkpointing=True).fit(
            ClosureModule(layer, overshooting, learning_rate=5), data()
        )
    for ended in (layer, ClosureModule.load_from_checkpoint(keeper.best_model_path).model.layer):
        torch.testing.assert_close(ended.state_dict(), before, atol=0, rtol=0)
        assert ended.notes == notes


def test_weights_that_validation_never_saw_are_scored_too(layer, data, trainer):
    run = trainer(1)
    run.fit(ClosureModule(layer, overshooting), data())
    assert run.callback_metrics["kept_step"] == 1 and layer.constant > 0


def test_validation_gives_rollouts_the_same_noise_each_time(layer, data, trainer):
    run = trainer(2)
    run.fit(ClosureModule(layer, {EnergyScore(2): 1, "statistics": 1}, learning_rate=1e-12, compare=False), data())
    assert run.callback_metrics["val_loss"] == pytest.approx(run.callback_metrics["start_val_loss"].item())


@pytest.mark.parametrize("options", [({"keep": "last"}, {}), ({}, {"validation": 0})])
def test_harm_is_logged_noted_and_warned_of(layer, data, trainer, options):
    run = trainer(4, logger=CSVLogger("."))
    with pytest.warns(sp.SPOpInfWarning) as caught:
        run.fit(ClosureModule(layer, overshooting, learning_rate=0.5, **options[0]), data(**options[1]))
    for text in (" ".join(str(warning.message) for warning in caught), layer.notes):
        assert "forecasts worse" in text and "long run worse" in text
    with Path("lightning_logs/version_0/metrics.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert float(last["forecast_ratio"]) > 1.1 and float(last["climate_error"]) > float(last["start_climate_error"])


@pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")
@pytest.mark.parametrize("timing", ["even", "uneven", "pairs"])
def test_a_harmless_run_is_quiet_on_any_record(layer, trainer, timing):
    x = layer.simulate([0.0], 400, 0.1, seed=0).double()
    t = 0.1 * (torch.arange(401) + 0.3 * torch.rand(401) * (timing == "uneven")).double()
    source = (
        TrajectoryDataModule(sp.Transitions(x[:-1], x[1:], 0.1)) if timing == "pairs" else TrajectoryDataModule(x, t=t)
    )
    run = trainer(1)
    run.fit(ClosureModule(layer, overshooting, learning_rate=1e-4), source)
    assert run.callback_metrics["forecast_ratio"] == pytest.approx(1, abs=1e-3)


def test_a_resumed_run_remembers_its_start_and_its_best(layer, data, trainer):
    twin, keeper = copy.deepcopy(layer), ModelCheckpoint(".", "{step}", every_n_train_steps=10, save_top_k=-1)
    unbroken, resumed = trainer(12, callbacks=keeper, enable_checkpointing=True), trainer(12)
    unbroken.fit(ClosureModule(layer, overshooting, learning_rate=0.05), data())
    assert "1.2345" not in ClosureModule.load_from_checkpoint("step=10.ckpt", loss=overshooting).model.notes
    resumed.fit(ClosureModule(twin, overshooting, learning_rate=0.05), data(), ckpt_path="step=10.ckpt")
    assert twin.constant.equal(layer.constant) and twin.notes == layer.notes
    assert 0 < resumed.callback_metrics["kept_step"] < 10


def test_resuming_from_the_best_path_goes_on_from_the_last_weights(layer, data, trainer):
    seen = []
    watcher = LambdaCallback(on_train_batch_start=lambda *_: seen.append(layer.constant.item()))
    module, first = ClosureModule(layer, overshooting, learning_rate=5), trainer(2, enable_checkpointing=True)
    first.fit(module, data())
    trainer(3, callbacks=watcher).fit(module, data(), ckpt_path=first.checkpoint_callback.best_model_path)
    assert seen[0] > 1 and layer.constant == 0
