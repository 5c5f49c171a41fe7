import copy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
VERSION_1 = Path(__file__).parent / "version1.ckpt"
DRIFT, AMPLITUDE = [-0.40973286, 0.27815538], [0.15164802, 0.4837189]  # as the release that wrote it gave them


def test_built_in_parts_need_no_argument_and_no_pickle(x, hybrid, trainer):
    closure = partial(sp.DissipativeClosure, center=np.ones(3), weight=[1, 2, 3])
    model = hybrid(closure, True, noise="full", constraint=sp.EnergyConstraint([1, 2, 3]), known_drift=[1, 0, 0])
    options = {"layer_mode": "refit", "scheme": "midpoint", "fit_options": {"ridge": np.full(10, 1e-6)}}
    module, run = ClosureModule(model, {"likelihood": 1, EnergyScore(3): 0.5}, **options), trainer(2)
    run.fit(module, TrajectoryDataModule(pd.DataFrame(x[:, 0].numpy(), columns=list("uvw")), 0.01))
    run.save_checkpoint("run.ckpt")
    torch.load("run.ckpt", weights_only=True)
    loaded = ClosureModule.load_from_checkpoint("run.ckpt")
    assert loaded.model.simulate(x[0], 5, 0.01, seed=0).equal(model.simulate(x[0], 5, 0.01, seed=0))
    assert (loaded.window, loaded.layer_mode, loaded.objective.scheme) == (4, "refit", "midpoint")
    assert loaded.model.layer.names == ["u", "v", "w"]
    assert ClosureModule.load_from_checkpoint("run.ckpt", "cpu", learning_rate=0.5).learning_rate == 0.5
    with pytest.raises(sp.ModelFileError, match="Leave out closure"):
        ClosureModule.load_from_checkpoint("run.ckpt", closure=nn.Linear(3, 3))


class Affine(nn.Linear):
    pass


def test_ones_own_parts_are_passed_back_in(x, trainer):
    def loss(model, batch):
        return model(batch.states).square().mean()

    model, run, data = sp.HybridSDE(sp.SPOpInfLayer(3), Affine(3, 3)), trainer(2), TrajectoryDataModule(x, 0.01)
    run.fit(ClosureModule(model, loss, optimizer=torch.optim.Adam), data)
    run.save_checkpoint("run.ckpt")
    load = partial(ClosureModule.load_from_checkpoint, "run.ckpt")
    with pytest.raises(sp.ModelFileError, match="closure="):
        load()
    assert load(closure=nn.Linear(3, 3)).model(x).equal(model(x))
    with pytest.raises(sp.ModelFileError, match="loss="):
        trainer(1).fit(load(closure=nn.Linear(3, 3), optimizer=torch.optim.Adam), data)
    trainer(1).fit(load(closure=nn.Linear(3, 3), optimizer=torch.optim.Adam, loss=loss), data)


@pytest.mark.parametrize(("mode", "stop"), [("gradient", 6), ("gradient", 4), ("refit", 6), ("refit", 4)])
def test_an_interrupted_run_ends_where_an_unbroken_one_does(x, hybrid, trainer, mode, stop):
    unbroken, resumed = hybrid(diffusion=True), hybrid(diffusion=True)
    keeper = ModelCheckpoint(".", "{step}", every_n_train_steps=2, save_top_k=-1)
    run = trainer(11, callbacks=keeper, enable_checkpointing=True)
    run.fit(ClosureModule(unbroken, layer_mode=mode, keep="last"), TrajectoryDataModule(x, 0.01))
    module = ClosureModule(resumed, layer_mode=mode, keep="last")
    trainer(11).fit(module, TrajectoryDataModule(x, 0.01), ckpt_path=f"step={stop}.ckpt", weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    assert resumed.layer.dt == 0.01


def test_training_on_other_data_starts_from_the_trained_function(x, hybrid, trainer):
    model = hybrid(diffusion=True)
    trainer().fit(ClosureModule(model, "likelihood", keep="last"), TrajectoryDataModule(x, 0.01))
    before = copy.deepcopy(model)
    trainer(1).fit(ClosureModule(model, learning_rate=1e-12, compare=False), TrajectoryDataModule(2 * x + 1, 0.01))
    torch.testing.assert_close((model(x), model.amplitude(x)), (before(x), before.amplitude(x)))


def test_a_checkpoint_of_format_version_1_opens_and_resumes(x, trainer):
    module, states = ClosureModule.load_from_checkpoint(VERSION_1), torch.tensor([0.5, -1.0], dtype=torch.float64)
    assert module.model(states).tolist() == pytest.approx(DRIFT, rel=1e-5)
    assert module.model.amplitude(states).tolist() == pytest.approx(AMPLITUDE, rel=1e-5)
    run = trainer(22)
    run.fit(module, TrajectoryDataModule(x[..., :2], 0.01), ckpt_path=VERSION_1)
    assert run.global_step == 22 and module.model(states).tolist() != pytest.approx(DRIFT, rel=1e-7)


def test_a_newer_format_is_refused_in_loading_and_in_resuming(x, trainer):
    checkpoint = torch.load(VERSION_1)
    checkpoint["torch_spopinf"]["version"] = 2
    torch.save(checkpoint, "newer.ckpt")
    with pytest.raises(sp.ModelFileError, match="version 2.*Upgrade"):
        ClosureModule.load_from_checkpoint("newer.ckpt")
    module = ClosureModule.load_from_checkpoint(VERSION_1)
    with pytest.raises(sp.ModelFileError, match="version 2.*Upgrade"):
        trainer().fit(module, TrajectoryDataModule(x[..., :2], 0.01), ckpt_path="newer.ckpt")


def test_files_that_are_no_checkpoint_are_refused():
    Path("cut").write_bytes(VERSION_1.read_bytes()[:3000])
    torch.save({"state_dict": {}}, "foreign")
    torch.save(nn.Linear(1, 1), "pickled")
    sp.SPOpInfLayer(1).save("model")
    checkpoint = torch.load(VERSION_1)
    checkpoint["torch_spopinf"]["model"]["arguments"]["closure"]["arguments"]["depth"] = 10**12
    torch.save(checkpoint, "huge")
    for name in ("absent", "cut", "foreign", "pickled", "model", "huge"):
        with pytest.raises(sp.ModelFileError):
            ClosureModule.load_from_checkpoint(name)
