import os
from pathlib import Path

import pytest
import torch

from torch_spopinf.integration import simulation

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores


@pytest.fixture(autouse=True)
def repeatable_draws():
    """Give each test the same random numbers, whichever tests have run before it."""
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data files, which is not part of the repository."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data folder ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)


@pytest.fixture
def gradients_in_torch(monkeypatch):
    """Send differentiable runs to the torch stepper, so that a test of both kinds of run covers both steppers."""
    monkeypatch.setattr(simulation, "_compiles", lambda model, *_: model.form is not None and model.parameters is None)
