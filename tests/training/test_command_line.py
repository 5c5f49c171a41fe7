"""Lightning's own `LightningCLI`, with no subclass, driven from a YAML file and data files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning import Callback
from lightning.pytorch.cli import LightningCLI
from torch import nn

import torch_spopinf as sp
from tests.release import programs, programs_3d6ea2a
from torch_spopinf.training import ClosureModule, EnergyScore, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASES = Path(programs.__file__).parent
DT, STEPS = programs.DT, 80
FILES = {"x": "train.csv", "read_options": {"time_column": "time"}}


class Interrupt(Callback):
    """What a cluster does to a job, once the checkpoint of a step has been written."""

    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, *arguments):
        if trainer.global_step == self.step:
            raise InterruptedError


class Own(nn.Linear):
    pass


def small_closure(model, batch):
    return model.closure(batch.states.float()).square().mean()


def part(path, **arguments):
    return {"class_path": path, "init_args": arguments}


def ours(name, **arguments):
    return part(f"torch_spopinf.{name}", **arguments)


def hybrid(width=16, closure=None):
    closure = closure or ours("MLPClosure", dim=3, width=width)
    return ours("HybridSDE", layer=ours("SPOpInfLayer", dim=3), closure=closure)


def write_config(model, data=None, steps=2, **settings):
    trainer = {"max_steps": steps, "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    config = {"seed_everything": 0, "model": {"model": model, **settings}, "trainer": trainer | {"accelerator": "cpu"}}
    Path("config.yaml").write_text(yaml.safe_dump(config | {"data": data or FILES}))


def cli(command, *arguments, **options):
    arguments = [command, "--config=config.yaml", *arguments]
    return LightningCLI(ClosureModule, TrajectoryDataModule, args=arguments, save_config_callback=None, **options)


def keeper(folder, every=10):
    checkpoint = part("lightning.pytorch.callbacks.ModelCheckpoint", dirpath=folder, every_n_train_steps=every)
    checkpoint["init_args"]["save_last"] = True
    return f"--trainer.callbacks+={yaml.safe_dump(checkpoint)}"


def assert_same_model(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), atol=0, rtol=0)
    assert one.notes == other.notes and one.dt == other.dt


@pytest.fixture(scope="module")
def record():
    return programs_3d6ea2a.curved_record().numpy()


@pytest.fixture(autouse=True)
def files(record, quiet_and_seeded, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that what LightningCLI sets is undone
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    table = pd.DataFrame(record, columns=list("abc")).assign(time=DT * np.arange(len(record)))
    table[["time", "a", "b", "c"]][:1700].to_csv("train.csv", index=False)
    table[["time", "c", "a", "b"]][1700:].to_csv("test.csv", index=False)


def test_an_interrupted_run_and_a_requeued_one_end_on_the_weights_of_an_unbroken_run(record):
    write_config(hybrid(), FILES | {"test": "test.csv", "batch_size": 310}, STEPS, learning_rate=0.03)
    unbroken = cli("fit", keeper("unbroken"))
    expected, best = unbroken.model.model, unbroken.trainer.checkpoint_callback.best_model_path
    assert expected.names == list("abc") and expected.dt == pytest.approx(DT)
    raw = ClosureModule.load_from_checkpoint("unbroken/last.ckpt").model
    assert not raw(record).equal(expected(record))  # so that selection has something to lose

    resume = []
    for step in (23, 62):  # once in each stage. The checkpoints are those of steps 20 and 60.
        interrupt = f"--trainer.callbacks+={yaml.safe_dump(part(f'{__name__}.Interrupt', step=step))}"
        with pytest.raises(InterruptedError):
            cli("fit", keeper("broken"), interrupt, *resume)
        resume = ["--ckpt_path=broken/last.ckpt"]
    assert_same_model(cli("fit", keeper("broken"), *resume).model.model, expected)
    for finished in ("last", best):  # before the model was selected, and after
        requeued = cli("fit", keeper("broken"), f"--ckpt_path={finished}")
        assert_same_model(requeued.model.model, expected)
        assert requeued.trainer.global_step == STEPS

    tested = cli("test", f"--ckpt_path={best}")
    assert_same_model(tested.model.model, expected)
    by_hand = TrajectoryDataModule(record[:1700], DT, test=record[1700:], batch_size=310)
    loss = tested.trainer.callback_metrics["test_loss"].item()
    assert loss == pytest.approx(unbroken.trainer.test(unbroken.model, by_hand, verbose=False)[0]["test_loss"])
    assert cli("validate", f"--ckpt_path={best}").trainer.callback_metrics["val_loss"].isfinite()
    predictions = cli("predict", f"--ckpt_path={best}").trainer.predict_loop.predictions
    np.testing.assert_allclose(predictions[0][0, 0, 0], record[1700])


def test_the_optimizer_the_scheduler_and_the_losses_are_given_by_class_path():
    losses = ["likelihood", [ours("training.EnergyScore", horizon=3), 0.5], [f"{__name__}.small_closure", 0.1]]
    optimizer = part("torch.optim.SGD", lr=0.01, momentum=0.5)
    scheduler = part("torch.optim.lr_scheduler.ExponentialLR", gamma=0.5)
    closure = part(f"{__name__}.Own", in_features=3, out_features=3)
    write_config(hybrid(closure=closure), loss=losses, optimizer=optimizer, scheduler=scheduler, compare=False)
    cli("fit", keeper("first", every=1))
    resumed = cli("fit", "--ckpt_path=first/last.ckpt", "--trainer.max_steps=3", "--model.clip=0.5")
    terms, (sgd,) = resumed.model.objective.terms, resumed.trainer.optimizers
    weights = {name: weight for name, (_, weight) in terms.items()}
    assert weights == {"likelihood": 1, "energy_score": 0.5, "small_closure": 0.1}
    assert terms["energy_score"][0].horizon == 3 and resumed.model.clip == 0.5
    assert isinstance(sgd, torch.optim.SGD) and sgd.param_groups[0]["lr"] == pytest.approx(0.01 / 8)


@pytest.mark.parametrize("loss", ["energy_score", {"likelihood": 1, "energy_score": 2}, ours("training.EnergyScore")])
def test_a_saved_config_builds_the_same_losses(loss):
    write_config(hybrid(), loss=loss)
    first = LightningCLI(ClosureModule, TrajectoryDataModule, args=["--config=config.yaml"], run=False)
    Path("config.yaml").write_text(first.parser.dump(first.config, skip_none=False))
    second = LightningCLI(ClosureModule, TrajectoryDataModule, args=["--config=config.yaml"], run=False)
    assert all(isinstance(each.model.objective.terms["energy_score"][0], EnergyScore) for each in (first, second))


LATTICE = {"shape": 3}
KINDS = {
    "memory": ours("MemoryModel", base=ours("SPOpInfLayer", dim=3), lags=2, network=ours("MemoryMLP", dim=3, width=4)),
    "features": ours("SPOpInfLayer", dim=3, features=ours("Monomials", terms=3), constraint=None),
    "stencil": ours(
        "HybridSDE",
        layer=ours("StencilLayer", lattice=LATTICE, reach=1),
        closure=ours("ConvClosure", lattice=LATTICE, width=2, depth=1),
    ),
}


@pytest.mark.parametrize("model", KINDS.values(), ids=KINDS)
def test_each_kind_of_model_is_trained_and_tested(model):
    write_config(model, compare=False, fit_options={"tol": 1e-6})  # any option spares the search
    trained = cli("fit", "--trainer.limit_val_batches=1")
    tested = cli("test", f"--ckpt_path={trained.trainer.checkpoint_callback.best_model_path}")
    assert_same_model(tested.model.model, trained.model.model)


def test_a_checkpoint_of_default_training_by_an_earlier_release_is_tested_and_resumed(record):
    np.save("x.npy", record)
    write_config(hybrid(), {"x": "x.npy", "dt": DT, "batch_size": 256}, programs_3d6ea2a.STEPS)
    finished = RELEASES / "3d6ea2a" / "finished.ckpt"
    for command in ("test", "fit"):
        model = cli(command, f"--ckpt_path={finished}").model.model
        assert_same_model(model, ClosureModule.load_from_checkpoint(finished).model)
    resumed = cli("fit", f"--ckpt_path={RELEASES / '3d6ea2a' / 'midway.ckpt'}", "--model.compare=false")
    assert resumed.model.objective.automatic and resumed.trainer.global_step == programs_3d6ea2a.STEPS


def test_a_checkpoint_of_named_losses_by_an_earlier_release_is_resumed():
    np.save("x.npy", programs.record()[0])
    statistics = ours("training.LongRunStatistics", horizon=2, members=16)
    losses = ["likelihood", [ours("training.EnergyScore", horizon=3), 0.5], [statistics, 0.1]]
    write_config(hybrid(4), {"x": "x.npy", "dt": DT}, 6, loss=losses, compare=False)
    assert cli("fit", f"--ckpt_path={RELEASES / '02688ff' / 'hybrid.ckpt'}").trainer.global_step == 6


def test_several_files_are_several_trajectories_and_inputs_come_from_their_columns(record):
    for number, rows in enumerate((record[:300], record[500:700])):
        pd.DataFrame(rows, columns=["a", "b", "push"]).to_csv(f"run_{'xy'[number]}.csv", index=False)
    files = ["run_x.csv", Path("run_y.csv")]
    columns = {"read_options": {"columns": ["a", "b"]}, "input_read_options": {"columns": ["push"]}}
    data = TrajectoryDataModule(files, DT, u=files, validation=0, **columns)
    data.setup()
    assert data.record.names == ["a", "b"] and data.record.input_names == ["push"]
    first, second = data.record.runs
    np.testing.assert_allclose(torch.cat([second.states, second.drive.inputs], -1)[:, 0], record[500:700])
    assert len(first.states) == 300
    with pytest.raises(sp.SPOpInfError, match="key of read_options"):
        TrajectoryDataModule(files, DT, read_options={"column": "a"})
    with pytest.raises(sp.SPOpInfError, match="mixes paths with arrays"):
        TrajectoryDataModule([files[0], record], DT)
    with pytest.raises(sp.DataError, match="time_column"):
        TrajectoryDataModule(files)
    with pytest.raises(sp.DataError, match="absent.csv"):
        TrajectoryDataModule("absent.csv", DT)
