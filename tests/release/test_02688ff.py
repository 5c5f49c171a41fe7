"""Release 02688ff's programs give its numbers, and its files, pickles and checkpoints open whole."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer

import torch_spopinf as sp
from tests.release import programs
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASE = Path(__file__).parent / "02688ff"
PINNED = json.loads((RELEASE / "behaviour.json").read_text(encoding="utf-8"))
MODELS = [name for name in PINNED if not name.startswith("trained")]


def assert_as_released(model, name):
    single = any(parameter.dtype == torch.float32 for parameter in model.parameters())
    tolerance = 1e-4 if single else 1e-6  # the draws are float32, and their last bit depends on the processor
    for key, values in programs.behaviour(model).items():
        np.testing.assert_allclose(values, PINNED[name][key], rtol=tolerance, atol=tolerance, err_msg=f"{name}: {key}")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_and_a_pickle_behave_as_released(name, tmp_path):
    assert_as_released(sp.load(RELEASE / f"{name}.safetensors"), name)
    model = torch.load(RELEASE / "pickled.pt", weights_only=False)[name]
    assert_as_released(model, name)
    model.save(tmp_path / "model.safetensors")
    torch.testing.assert_close(sp.load(tmp_path / "model.safetensors").state_dict(), model.state_dict(), rtol=0, atol=0)


def test_explicit_fits_give_the_released_models():
    for name, model in programs.models().items():
        assert_as_released(model, name)


@pytest.mark.parametrize("name", ["hybrid", "memory"])
def test_training_on_named_losses_gives_the_released_model(name):
    assert_as_released(programs.training(name)[0].model, f"trained_{name}")


@pytest.mark.parametrize("name", ["hybrid", "memory"])
def test_a_checkpoint_opens_and_resumes(name):
    module = ClosureModule.load_from_checkpoint(RELEASE / f"{name}.ckpt")
    assert_as_released(module.model, f"trained_{name}")
    assert [term.horizon for term, _ in list(module.objective.terms.values())[-2:]] == [3, 2]
    trainer = Trainer(max_steps=6, accelerator="cpu", logger=False, enable_checkpointing=False)
    data = TrajectoryDataModule(programs.record()[0], programs.DT, batch_size=64)
    trainer.fit(module, data, ckpt_path=RELEASE / f"{name}.ckpt")
    assert trainer.global_step == 6
