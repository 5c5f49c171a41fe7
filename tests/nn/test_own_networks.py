"""A network of a user's own is scaled, probed, compiled and saved like ours."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.cli import main
from torch_spopinf.nn.models.protocol import compiled_form
from torch_spopinf.training import Likelihood, Windows

pytestmark = ref.QUIET
ACTIVATIONS = [nn.SiLU(), nn.Tanh(), nn.Sigmoid(), nn.ReLU(), nn.LeakyReLU(0.2), nn.ELU(0.7), nn.Softplus(2.0)]
ACTIVATIONS += [nn.GELU(), nn.GELU("tanh"), nn.Identity()]


def damped(dim=3, **options):
    return sp.SPOpInfLayer.from_operators(torch.zeros(dim, dim, dim), -torch.eye(dim), sigma=0.5, **options)


def perceptron(activation, dim=3):
    inner = nn.Sequential(nn.Linear(20, 7, bias=False), nn.Dropout(), activation)
    return nn.Sequential(nn.Linear(dim, 20), activation, inner, nn.Linear(7, dim), activation)


class Wrapped(nn.Module):
    def __init__(self, activation):
        super().__init__()
        self.inner = perceptron(activation)

    def forward(self, states):
        return self.inner(states)


def path_and_gradients(model, start, stepper):
    model.stepper = stepper
    path = model.simulate(start, 6, 0.1, seed=0, differentiable=True)
    return path, torch.autograd.grad(path.square().sum(), list(model.closure.parameters()))


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("activation", ACTIVATIONS, ids=repr)
def test_a_perceptron_in_the_kernel_is_the_one_in_torch(activation, scaled):
    start = 3 * torch.randn(9, 3, dtype=torch.float64)
    model = sp.HybridSDE(damped(), perceptron(activation).double(), scale_closure=scaled).normalize(start + 1, 0.1)
    assert compiled_form(model.eval()) is not None and compiled_form(model.train()) is None  # dropout is no formula
    torch.testing.assert_close(*(path_and_gradients(model, start, name) for name in ("auto", "torch")))


@pytest.mark.parametrize("activation", [nn.Tanh(), nn.ELU()], ids=repr)
def test_the_kernel_keeps_the_digits_of_tiny_states(activation):
    closure = nn.Sequential(nn.Linear(3, 8, bias=False), activation, nn.Linear(8, 3, bias=False))
    model, start = sp.HybridSDE(damped(), closure), 1e-9 * torch.randn(9, 3, dtype=torch.float64)
    model.layer.raw_noise.data.zero_()
    ours, theirs = (path_and_gradients(model, start, name)[0] for name in ("auto", "torch"))
    torch.testing.assert_close(ours, theirs, atol=1e-15, rtol=0)


def test_anything_more_than_a_perceptron_is_called_as_written():
    hooked = perceptron(nn.Tanh()).eval()
    hooked[1].register_forward_hook(lambda *_: None)
    for closure in (hooked, perceptron(nn.Mish()), nn.Sequential(nn.Tanh(), nn.Linear(3, 3)), Wrapped(nn.Tanh())):
        assert compiled_form(sp.HybridSDE(damped(), closure).eval()) is None


def test_a_scaled_closure_does_not_depend_on_the_units():
    x, network, drifts = ref.true_layer(3).simulate(np.zeros(3), 300, 0.05, seed=0), Wrapped(nn.Tanh()).eval(), []
    for unit, offset in ((1, 0), (1e-6, 3e-3)):
        layer = sp.SPOpInfLayer(3)
        layer.fit(unit * x + offset, 0.05)
        model = sp.HybridSDE(layer, network, scale_closure=True).normalize(unit * x + offset, 0.05)
        drifts.append(model.closure(unit * x + offset) / unit)
    torch.testing.assert_close(*drifts, rtol=1e-3, atol=1e-4)


def test_a_scaled_closure_gets_scaled_inputs_and_the_time():
    seen = []

    def closure(states, u, t):
        seen.append((u, t))
        return states

    layer, u = sp.SPOpInfLayer(1, inputs=1, period=4.0), 100 + 50 * torch.arange(200.0).double().sin()[:, None]
    layer.fit(x := torch.randn(200, 1), 0.1, u=u)
    sp.HybridSDE(layer, closure, scale_closure=True).normalize(x, 0.1, u=u)(x[:1], u=u.amax(0), t=5.0)
    assert [part.item() for part in seen[-1]] == pytest.approx([1, 1])


@pytest.mark.parametrize("batch", [5, 64])
def test_the_divergence_of_a_large_closure_is_probed_without_bias(batch):
    closure, passes = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 6)).double(), []
    closure[0].register_full_backward_hook(lambda *_: passes.append(1))
    model = sp.HybridSDE(damped(6), closure)
    pairs = torch.randn(2, 1, 6, dtype=torch.float64).expand(-1, batch, -1)  # in equal rows, balanced probes cancel
    windows = Windows(pairs, torch.full((1, batch), 0.1), torch.zeros(6), torch.arange(1.0, 7).diag())
    exact = Likelihood("midpoint", probes="exact")(model, windows).item()
    passes.clear()
    probed = torch.stack([Likelihood("midpoint")(model, windows) for _ in range(100)]).detach()
    assert len(passes) == 100 and abs(probed.mean() - exact) < 1e-9 + 0.4 * probed.std()


def convolutional():
    return nn.Sequential(
        *(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 4, 3, padding=1, padding_mode="circular"), nn.BatchNorm1d(4)),
        *(nn.PReLU(4), nn.GroupNorm(2, 4), nn.CircularPad1d(1), nn.AvgPool1d(3, 1), nn.ConvTranspose1d(4, 2, 1)),
        *(nn.Flatten(), nn.LayerNorm(6, bias=False), nn.RMSNorm(6), nn.Linear(np.int64(6), 3)),
    )


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("build", [convolutional, *(lambda each=each: perceptron(each) for each in ACTIVATIONS[4:9])])
def test_a_sequential_loads_from_the_file_alone(tmp_path, build, scaled):
    model, states = sp.HybridSDE(damped(), build(), scale_closure=scaled), torch.randn(5, 3)
    model(states)  # which moves a batch norm's statistics
    model.save(tmp_path / "model")
    for own in ({}, {"closure": build()}):
        assert sp.load(tmp_path / "model", **own).eval()(states).equal(model.eval()(states))


@pytest.mark.parametrize("role", ["closure", "diffusion", "known_drift"])
@pytest.mark.parametrize("build", [Wrapped, perceptron])
def test_another_network_of_the_same_shapes_is_refused_and_left_as_it_was(tmp_path, build, role):
    parts = dict.fromkeys(["closure", "diffusion", "known_drift"]) | {role: build(nn.SiLU())}
    sp.HybridSDE(damped(known_drift=parts.pop("known_drift")), **parts).save(tmp_path / "model")
    other = build(nn.Tanh())
    before = copy.deepcopy(other.state_dict())
    with pytest.raises(sp.ModelFileError, match="other values"):
        sp.load(tmp_path / "model", **{role: other})
    torch.testing.assert_close(other.state_dict(), before, rtol=0, atol=0)
    sp.load(tmp_path / "model", **{role: build(nn.SiLU())})


class FarAndUnequal(nn.Module):
    def __init__(self, activation, signs=(1.0, 1.0, 1.0)):
        super().__init__()
        self.inner, self.units = perceptron(activation), torch.tensor([1e3, 1, 1]) * torch.tensor(signs)

    def forward(self, states):
        return self.inner(states - 1e4) * self.units


@pytest.mark.parametrize("other", [(nn.ReLU(),), (nn.SiLU(), (1.0, -1.0, 1.0))])
def test_the_check_sees_states_far_from_zero_and_in_other_units(tmp_path, other):
    layer = sp.SPOpInfLayer(3)
    layer.fit(1e4 + damped().simulate(np.zeros(3), 200, 0.1, seed=0), 0.1)
    sp.HybridSDE(layer, FarAndUnequal(nn.SiLU())).save(tmp_path / "model")
    with pytest.raises(sp.ModelFileError, match="other values"):
        sp.load(tmp_path / "model", closure=FarAndUnequal(*other))


def test_tied_layers_are_asked_for(tmp_path):
    tied = nn.Linear(3, 3)
    sp.HybridSDE(damped(), nn.Sequential(tied, nn.Tanh(), tied)).save(tmp_path / "model")
    with pytest.raises(sp.ModelFileError, match="closure="):
        sp.load(tmp_path / "model")


class Remembering(nn.Module):
    def __init__(self, activation):
        super().__init__()
        self.linear, self.activation = nn.Linear(15, 6), activation

    def forward(self, features, hidden):
        return self.activation(self.linear(features.flatten(1))).view(-1, 2, 3), None


def test_a_memorys_network_is_checked_and_shown_too(tmp_path, capsys):
    x = damped().simulate(np.zeros(3), 200, 0.1, seed=0)
    sp.MemoryModel(sp.HybridSDE(damped(), Wrapped(nn.Tanh())), 1, Remembering(nn.SiLU())).fit(x, 0.1).save(
        tmp_path / "m"
    )
    with pytest.raises(sp.ModelFileError, match="fit this network"):
        sp.load(tmp_path / "m", closure=Wrapped(nn.Tanh()), network=Remembering(nn.Tanh()))
    assert main(["show", str(tmp_path / "m")]) == 0
    shown = capsys.readouterr().out
    assert "Wrapped" in shown and "closure" in shown and "Not provably bounded" in shown


def test_another_function_is_warned_of_and_a_random_one_is_let_through(tmp_path):
    sp.HybridSDE(damped(known_drift=torch.sin), torch.randn_like).save(tmp_path / "model")
    with pytest.warns(sp.SPOpInfWarning, match="known_drift gives other values") as caught:
        sp.load(tmp_path / "model", known_drift=torch.cos, closure=torch.randn_like)
    assert len(caught) == 1
