import logging

import pytest
import torch
from lightning import Trainer

import torch_spopinf as sp


@pytest.fixture(autouse=True)
def quiet_and_seeded(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.ERROR, "lightning.pytorch")
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def x():
    """Euler-Maruyama steps of 0.01 of Lorenz-84 with a cubic damping, ``(201, 10, 3)``."""
    truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.5).model, lambda a: -(a**3))
    return truth.simulate(torch.ones(10, 3, dtype=torch.float64), 400, 0.01, method="euler", seed=0)[200:]


@pytest.fixture
def hybrid():
    def build(closure=sp.MLPClosure, diffusion=False, **layer):
        noise = sp.StateDependentNoise(3, 8) if diffusion else None
        return sp.HybridSDE(sp.SPOpInfLayer(3, **layer), closure(3, 16), noise)

    return build


@pytest.fixture
def trainer():
    def build(steps=6, **options):
        plain = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        plain |= {"enable_model_summary": False, "num_sanity_val_steps": 0, "accelerator": "cpu"}
        return Trainer(max_steps=steps, **plain | options)

    return build
