"""The two promises: programs written against a release keep working, and what it stored keeps opening."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from tests.release import surface
from tests.release.pin import DT, behaviour

RELEASE = Path(__file__).parent / "bafeb97"
MODELS = json.loads((RELEASE / "behaviour.json").read_text(encoding="utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Left out, these are chosen from the data, which corrects a default that made models worse. Named, they do as they did.
CHOSEN_FROM_THE_DATA = {("sp.training.ClosureModule", "loss"), ("sp.training.ClosureModule", "layer_mode")}


def assert_as_released(model, name):
    tolerance = 1e-6 if isinstance(model, sp.HybridSDE) else 1e-12  # the networks are float32
    for key, values in behaviour(model).items():
        np.testing.assert_allclose(values, MODELS[name][key], rtol=tolerance, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_file_gives_the_same_drift_and_paths(name):
    assert_as_released(sp.load(RELEASE / f"{name}.safetensors"), name)


def test_model_files_keep_what_the_drift_does_not_show():
    sparse, full = (sp.load(RELEASE / f"{name}.safetensors") for name in ("sparse", "full"))
    assert not sparse.kept.all() and sparse.constraint.weight is not None
    assert (full.basis.field_shape, full.scheme, full.dt) == ((2, 3), "midpoint", DT)


def test_a_state_dict_loads_into_a_new_model():
    model = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, 4), sp.StateDependentNoise(3, 4, 1))
    model.load_state_dict(torch.load(RELEASE / "mlp.state_dict.pt"))
    assert_as_released(model, "mlp")


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_runs_saves_and_fits_again(name, tmp_path):
    model = torch.load(RELEASE / "pickled.pt", weights_only=False)[name]
    assert_as_released(model, name)
    model.save(tmp_path / "model.safetensors")
    assert_as_released(sp.load(tmp_path / "model.safetensors"), name)
    layer = getattr(model, "layer", model)
    assert layer.refit(layer.simulate(np.ones(3), 500, DT, seed=0), DT).constraint_residual < 1e-14


def pinned(name):
    files = sorted(Path(__file__).parent.glob(f"*/{name}.json"))
    return [pytest.param(json.loads(file.read_text(encoding="utf-8")), id=file.parent.name) for file in files]


@pytest.mark.parametrize("names", pinned("names"))
def test_every_released_call_is_still_valid(names):
    current = surface.names()
    assert names.keys() <= current.keys()
    for name, released in names.items():
        now = {parameter: (kind, default) for parameter, kind, default in current[name] or ()}
        for place, (parameter, kind, default) in enumerate(released or ()):
            assert parameter in now, f"{name} lost {parameter}"
            expected = "None" if (name, parameter) in CHOSEN_FROM_THE_DATA else default
            assert expected in (None, now[parameter][1]), f"{name} changed the default of {parameter}"
            assert kind not in POSITIONAL or current[name][place][:2] == [parameter, kind], f"{name} moved {parameter}"
        for parameter in now.keys() - {parameter for parameter, *_ in released or ()}:
            kind, default = now[parameter]
            assert default is not None or kind.startswith("VAR"), f"{name} now requires {parameter}"


@pytest.mark.parametrize("flags", pinned("flags"))
def test_every_released_command_line_is_still_valid(flags):
    current, commands = surface.flags(), {flag.split()[0] for flag in flags}
    for flag, released in flags.items():
        now = current[flag]
        assert (now["nargs"], now["default"]) == (released["nargs"], released["default"]), flag
        assert now["required"] <= released["required"] and set(released["choices"]) <= set(now["choices"]), flag
    assert not [flag for flag in current.keys() - flags if current[flag]["required"] and flag.split()[0] in commands]
