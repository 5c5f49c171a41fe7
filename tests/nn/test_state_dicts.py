"""What a fit tells a layer beside its weights travels with its `state_dict`, and attached modules are not lost."""

import lightning
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from torch import nn

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT

pytestmark = ref.QUIET


class Users(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.dynamics = sp.HybridSDE(sp.SPOpInfLayer(3, period=1.0, harmonics=1), sp.MLPClosure(3, 4))


class Autoencoder(nn.Linear):
    def decode(self, states):
        return self(states.float())


@pytest.fixture
def layer():
    return ref.fitted(ref.record(3, 300), scheme="midpoint")[0]


@pytest.mark.filterwarnings("ignore")
def test_a_layer_in_a_users_own_module_forecasts_after_load_from_checkpoint(tmp_path):
    module, frame = Users(), pd.DataFrame(ref.record(3, 300), columns=list("abc"))
    module.dynamics.layer.fit(frame, DT, scheme="midpoint")
    module.dynamics.basis = sp.POD.fit(np.random.default_rng(0).normal(size=(10, 5)), 3)
    trainer = lightning.Trainer(accelerator="cpu", logger=False)
    trainer.strategy.connect(module)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    loaded = Users.load_from_checkpoint(tmp_path / "own.ckpt", weights_only=True).dynamics
    # This takes the step, the columns' names, and the phase of the season at the record's end.
    assert loaded.forecast(frame[list("cab")], 5, seed=0).equal(module.dynamics.forecast(frame, 5, seed=0))
    assert loaded.layer.scheme == "midpoint" and loaded.basis.modes.equal(module.dynamics.basis.modes)


def test_the_step_and_the_scheme_survive_what_users_do_to_a_state_dict(layer):
    state = layer.state_dict()
    averaged = {key: (value + value) / 2 if value.is_floating_point() else value for key, value in state.items()}
    for copy in (averaged, safetensors.torch.load(safetensors.torch.save(dict(state)))):
        other = sp.SPOpInfLayer(3)
        other.load_state_dict(copy)
        assert (other.dt, other.scheme) == (DT, "midpoint")


def test_loading_weights_leaves_what_the_user_has_set(layer):
    other = sp.SPOpInfLayer(3)
    other.notes, other.names, other.sde_type = "mine", list("xyz"), "stratonovich"
    other.load_state_dict(layer.state_dict())
    assert (other.notes, other.names, other.sde_type) == ("mine", list("xyz"), "stratonovich")


@pytest.mark.parametrize("holder", [lambda layer: layer, lambda layer: sp.HybridSDE(layer, sp.MLPClosure(3, 4))])
def test_a_module_as_the_basis_is_saved_and_loaded(layer, holder, tmp_path):
    model, path = holder(layer), tmp_path / "model.safetensors"
    model.basis = basis = Autoencoder(3, 7)
    assert model.basis is layer.basis is basis
    model.save(path)
    with pytest.raises(sp.ModelFileError, match="basis="):
        sp.load(path)
    loaded = sp.load(path, basis=Autoencoder(3, 7))
    assert loaded.basis.weight.equal(basis.weight) and loaded.dt == DT
    model.basis = nn.Sequential(nn.Linear(3, 2), nn.Tanh())  # which is stored as data
    model.save(path)
    assert sp.load(path).basis[0].weight.equal(model.basis[0].weight)
    model.basis = None
    assert not any("basis" in key for key in model.state_dict())


@pytest.mark.parametrize(
    "attach",
    [
        lambda layer: setattr(layer, "encoder", nn.Linear(2, 2)),
        lambda layer: layer.register_buffer("at", torch.rand(2)),
    ],
)
def test_weights_that_a_user_has_attached_are_saved_with_a_word_on_how_to_load_them(layer, attach, tmp_path):
    model, blank = sp.HybridSDE(layer, None), sp.HybridSDE(sp.SPOpInfLayer(3), None)
    attach(model.layer), attach(blank.layer)
    with pytest.warns(sp.SPOpInfWarning, match="model=") as caught:
        model.save(tmp_path / "model.safetensors")
    assert str(caught[0].message).startswith(("layer.encoder.weight is", "layer.at is"))
    loaded = sp.load(tmp_path / "model.safetensors", model=blank)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert loaded.dt == DT


def test_a_fit_by_the_integral_scheme_keeps_its_scheme(tmp_path):
    layer, blank = sp.SPOpInfLayer(3), sp.SPOpInfLayer(3)
    layer.fit(sp.systems.lorenz84().model.simulate([1.0, 1, 1], 200, 0.05, noise=False), 0.05, scheme="integral")
    blank.load_state_dict(layer.state_dict())
    layer.save(tmp_path / "model")
    assert blank.scheme == sp.load(tmp_path / "model").scheme == "integral"
