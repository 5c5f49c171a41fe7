import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.exporting.models import MODELS, record, stirred
from torch_spopinf.integration.brownian import normal_blocks

pytestmark = ref.QUIET
STEPS, MEMBERS = 20, 4


def prepare(model, folder):
    """Export a model with what a run is given, and return the paths of `simulate` and `forecast`."""
    model.stepper, length = "torch", model.history_length
    dt, substeps = (model.dt, 1) if isinstance(model, sp.MemoryModel) else (0.06, 2)
    sp.export(model, folder / "m.onnx", dt=dt, substeps=substeps)
    history = np.stack([record()[0][::4][first : first + length, : model.dim] for first in (0, 20, 40, 60)], axis=1)
    u, t = driven.inputs(length + STEPS, MEMBERS), np.array([-3.3, 0.0, 0.4, 1234.5])
    (draws,) = normal_blocks(STEPS * substeps, torch.Size([MEMBERS, model.dim]), 0, torch.device("cpu"))
    increments = draws.double().numpy() * np.sqrt(dt / substeps)
    np.savez(folder / "given.npz", history=history, increments=np.stack(np.split(increments, STEPS)), u=u, t=t, dt=dt)
    every, later = ({"u": rows} if model.inputs else {} for rows in (u, u[length - 1 :]))
    forecast = model.forecast(history, STEPS, 1, dt=dt, substeps=substeps, t0=t - (length - 1) * dt, seed=0, **every)
    simulated = model.simulate(history[-1], STEPS, dt, substeps, increments=increments, t0=t, **later)
    return {"from_state": simulated, "from_history": forecast[:, :, 0]}


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp("model") for name in MODELS}
    expected = {name: prepare(MODELS[name](), folder) for name, folder in folders.items()}
    command = [sys.executable, Path(__file__).with_name("follow.py"), *folders.values()]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0 and not run.stderr, run.stderr
    return {name: (folder, expected[name]) for name, folder in folders.items()}


@pytest.mark.parametrize("name", MODELS)
def test_onnxruntime_without_torch_follows_simulate_and_forecast(followed, name):
    folder, expected = followed[name]
    for start, path in np.load(folder / "paths.npz").items():
        assert ref.distance(path, expected[start]) < (1e-5 if "float32" in name else 1e-10)
    for file in folder.glob("*.onnx"):
        onnx.checker.check_model(file, full_check=True)


def test_a_file_names_its_ports_and_its_step(followed):
    model = onnx.load(followed["driven memory"][0] / "m.onnx")
    facts = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert [port.name for port in model.graph.input] == ["state", "increments", "u", "t", "memory"]
    assert [port.name for port in model.graph.output] == ["next_state", "next_memory"]
    assert (facts["dt"], facts["history_length"], facts["period"]) == (4 * ref.DT, 4, driven.PERIOD)


class Own(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, states):
        return self.function(states)


def through_a_view(states):
    values = states.clone()
    values[:, 0].clamp_(max=50)
    return values


def test_a_users_network_of_common_parts_is_exported_in_evaluation_mode(tmp_path):
    nn = torch.nn
    closure = stirred(nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Dropout(), nn.ReLU(), nn.Linear(5, 3)))
    model = sp.HybridSDE(ref.true_layer(3), closure)
    assert sp.export(model, tmp_path / "m.onnx", dt=0.1, substeps=1, method="euler") == [tmp_path / "m.onnx"]
    assert closure.training and model.stepper == "auto"


class Ring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.near = torch.nn.Conv1d(1, 4, 3, padding=1, padding_mode="circular")
        self.out = torch.nn.Conv1d(4, 1, 1)

    def forward(self, states):
        return self.out(self.near(states[:, None]).tanh())[:, 0]


@pytest.mark.parametrize(
    "closure", [Ring, lambda: through_a_view], ids=["circular convolution", "write through a view"]
)
def test_torchs_exporter_takes_what_our_rules_cannot(tmp_path, closure):
    torch.manual_seed(0)
    model = sp.HybridSDE(sp.SPOpInfLayer.from_operators(torch.zeros(3, 3, 3), -torch.eye(3)), closure())
    (file,) = sp.export(model, tmp_path / "m.onnx", dt=0.1, substeps=1)
    onnx.checker.check_model(file, full_check=True)
    states = np.linspace(-100, 100, 21).reshape(7, 3)
    (found,) = onnxruntime.InferenceSession(file).run(None, {"state": states, "increments": np.zeros((1, 7, 3))})
    assert ref.distance(found, model.simulate(states, 1, 0.1)[1]) < 1e-7


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (torch.erfc, "erfc"),
        (lambda a: a if a[0, 0] > 0 else -a, "branches"),
        (lambda a: a + torch.randn(3), "random"),
        (lambda a: torch.from_numpy(1e-9 * np.sin(a.numpy())), "outside torch"),
        (lambda a: through_a_view(a).erfc(), "writes through a view"),  # torch's exporter fails on erfc
    ],
)
def test_what_cannot_be_followed_is_refused_and_writes_nothing(tmp_path, function, cause):
    with pytest.raises(sp.SPOpInfError, match=cause):
        sp.export(sp.HybridSDE(ref.true_layer(3), Own(function)), tmp_path / "m.onnx", dt=0.1, substeps=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "file", "options", "cause"),
    [
        (MODELS["layer"], "m.pt", {}, "format"),
        (MODELS["layer"], "m.onnx", {}, "no step"),
        (MODELS["layer"], "m.onnx", {"dt": 0.1, "substeps": 0}, "substeps"),
        (MODELS["layer"], "m.npz", {"dt": 0.1}, "Only an ONNX"),
        (MODELS["memory"], "m.onnx", {"dt": 1.0}, "step of its record"),
        (MODELS["memory"], "m.onnx", {"substeps": 2}, "Leave out substeps"),
        (lambda: sp.MemoryModel(ref.true_layer(3)), "m.npz", {}, "not been fitted"),
        (lambda: "model.safetensors", "m.npz", {}, "is a str"),
    ],
)
def test_bad_requests_name_their_cause(tmp_path, make, file, options, cause):
    with pytest.raises(sp.SPOpInfError, match=cause):
        sp.export(make(), tmp_path / file, **options)
