"""Release 3d6ea2a's programs give its numbers, and its files, pickles and checkpoints open whole."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer

import torch_spopinf as sp
from tests.release import programs_3d6ea2a as programs
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASE = Path(__file__).parent / "3d6ea2a"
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


def test_explicit_fits_give_the_released_models_and_take_their_state_dicts():
    states = torch.load(RELEASE / "state_dicts.pt")
    for name, model in programs.models().items():
        assert_as_released(model, name)
        for parameter in model.parameters():
            parameter.data.zero_()
        model.load_state_dict(states[name])
        assert_as_released(model, name)


@pytest.mark.parametrize("name", ["midway", "finished"])
def test_a_checkpoint_of_default_training_opens_and_resumes(name, tmp_path):
    module = ClosureModule.load_from_checkpoint(RELEASE / f"{name}.ckpt")
    assert_as_released(module.model, f"trained_{name}")
    assert module.learning_rate == 0.03 and module.model.closure.layers[-1].weight.any()
    module, trainer = programs.default_training(tmp_path, programs.STEPS + 4, RELEASE / f"{name}.ckpt")
    assert f"trained this model for {programs.STEPS + 4} steps" in module.model.notes
    assert trainer.callback_metrics["best_val_loss"] < trainer.callback_metrics["start_val_loss"]


def test_a_pickled_module_trains_on():
    module = torch.load(RELEASE / "module.pt", weights_only=False)
    assert_as_released(module.model, "trained_finished")
    trainer = Trainer(max_steps=2, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, TrajectoryDataModule(programs.curved_record(), programs.DT))
    assert "trained this model for 2 steps" in module.model.notes
