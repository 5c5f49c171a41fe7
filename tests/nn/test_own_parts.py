"""A subclass, a hook, a pruned or a parametrised module is called as its user wrote it, or refused aloud."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune, spectral_norm

import torch_spopinf as sp
from tests import reference as ref

pytestmark = ref.QUIET
START, DT = torch.ones(4, 2, dtype=torch.float64), 0.1


def relaxing(kind=sp.SPOpInfLayer, **signals):
    return kind.from_operators(np.zeros((2, 2, 2)), -np.eye(2), sigma=1.0, **signals)


def record():
    return relaxing().simulate(START[0], 3000, DT, 5, seed=0)


def closure():
    torch.manual_seed(0)
    network = sp.MLPClosure(2, 4, dtype=torch.float64)
    nn.init.normal_(network.layers[-1].weight)
    return network


def path(model, **options):
    return model.simulate(START, 5, DT, seed=0, **options)


class PushedLayer(sp.SPOpInfLayer):
    def forward(self, states, u=None, t=None):
        return super().forward(states, u, t) + 2


class PushedHybrid(sp.HybridSDE):
    def forward(self, states, u=None, t=None):
        return super().forward(states, u, t) + 2


def hooked(module):
    module.register_forward_hook(lambda _, arguments, drift: drift + 2)
    return module


def patched(layer):
    layer.forward = lambda states: sp.SPOpInfLayer.forward(layer, states) + 2
    return layer


PUSHED = {
    "layer's subclass": lambda: relaxing(PushedLayer),
    "hybrid's subclass": lambda: PushedHybrid(relaxing(), None),
    "subclass in a hybrid": lambda: sp.HybridSDE(relaxing(PushedLayer), sp.MLPClosure(2, 4)),
    "hook on a layer": lambda: hooked(relaxing()),
    "hook on a hybrid": lambda: hooked(sp.HybridSDE(relaxing(), None)),
    "hook within a hybrid": lambda: sp.HybridSDE(hooked(relaxing()), None),
    "forward of one instance": lambda: patched(relaxing()),
}


@pytest.mark.parametrize("name", PUSHED)
def test_a_users_drift_is_simulated_and_nothing_is_proved_of_it(name):
    model = PUSHED[name]()
    expected = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), -np.eye(2), [2.0, 2.0], 1.0)
    assert ref.distance(path(model), path(expected)) < 1e-12
    assert expected.boundedness().bounded and not model.boundedness().bounded
    assert not sp.MemoryModel(model, 1).fit(record(), DT, guard=True).boundedness().bounded


@pytest.mark.study
def test_calibration_steers_the_users_own_drift():
    model, x = PushedHybrid(relaxing(), None), record()
    before, after = sp.calibrate(model, x, DT, rounds=400, members=64)
    assert before.mean_error > 2 and after.mean_error < 0.15
    run = model.simulate(x[::10], 60, DT, 2, seed=1)[-1]
    assert (run.mean(0) - x.mean(0)).norm() < 0.2


def test_an_interrupted_calibration_leaves_the_model_as_it_was():
    layer, calls = sp.SPOpInfLayer(2, constant=False), []
    layer.fit(x := record(), DT)

    def interrupt(module, arguments):
        calls.append(module.raw_constant is not None)
        if sum(calls) > 200:
            raise KeyboardInterrupt

    before = ref.snapshot(layer)
    layer.register_forward_pre_hook(interrupt)
    with pytest.raises(KeyboardInterrupt):
        sp.calibrate(layer, x + 1, DT, rounds=100)
    assert layer.raw_constant is None and ref.snapshot(layer) == before


def test_a_hybrids_own_amplitude_and_simulate_are_used():
    class Quiet(sp.HybridSDE):
        def amplitude(self, states, u=None, t=None):
            return 0 * states

    class Clipped(sp.SPOpInfLayer):
        def simulate(self, *arguments, **keywords):
            return super().simulate(*arguments, **keywords).clamp(max=0.5)

    assert path(Quiet(relaxing(), None))[-1].numpy() == pytest.approx(np.exp(-0.5), abs=1e-5)
    assert not Quiet(relaxing(), None).boundedness().bounded and "dW" not in Quiet(relaxing(), None).equations()
    driving = {"input_operator": [1.0, 0.0], "period": 1.0, "seasonal_forcing": np.eye(2)}
    for signals, given in (({}, {}), (driving, {"u": np.arange(5.0)[:, None], "t0": [0.0, 0.1, 0.2, 0.3]})):
        clipped, plain = (relaxing(kind, **signals) for kind in (Clipped, sp.SPOpInfLayer))
        ours, theirs = (each.forecast(START[None], 4, 3, dt=DT, every=2, seed=0, **given) for each in (clipped, plain))
        assert ref.distance(ours, theirs.clamp(max=0.5)) < 1e-12 and theirs.max() > 0.5


def test_a_pruned_closure_trains_reloads_and_saves(tmp_path):
    def pruned():
        model = sp.HybridSDE(relaxing(), closure())
        prune.l1_unstructured(model.closure.layers[1], "weight", 0.5)
        return model

    model = pruned()
    optimizer = torch.optim.SGD(model.closure.parameters(), 0.1)
    for _ in range(2):
        optimizer.zero_grad()
        path(model, differentiable=True).square().mean().backward()
        optimizer.step()
    permanent = pruned()
    permanent.load_state_dict(model.state_dict())
    reloaded = path(permanent)
    prune.remove(permanent.closure.layers[1], "weight")
    assert ref.distance(reloaded, path(permanent)) < 1e-12 and ref.distance(reloaded, path(pruned())) > 1e-4
    model.save(tmp_path / "model.safetensors")
    assert path(sp.load(tmp_path / "model.safetensors", closure=pruned().closure)).equal(path(model))


@pytest.mark.parametrize("normalise", [spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_a_normalised_weight_gets_its_gradient(normalise):
    model = sp.HybridSDE(relaxing(), closure())
    normalise(model.closure.layers[1])
    path(model, differentiable=True).square().sum().backward()
    assert all(weight.grad.any() for weight in model.closure.layers[1].parameters())


@pytest.mark.parametrize("where", ["closure", "closure.layers.0"])
def test_backward_hooks_fire(where):
    model, calls = sp.HybridSDE(relaxing(), closure()), []
    model.get_submodule(where).register_full_backward_hook(lambda *_: calls.append(1))
    path(model, differentiable=True).sum().backward()
    assert len(calls) == 5 * 4


def test_a_global_hook_sees_every_call():
    calls = []
    with nn.modules.module.register_module_forward_hook(lambda module, *_: calls.append(type(module))):
        path(sp.HybridSDE(relaxing(), closure()), method="euler")
    assert calls.count(sp.SPOpInfLayer) == calls.count(sp.MLPClosure) == 5


def test_a_pruned_noise_is_renewed_at_each_step():
    layer = relaxing()
    prune.custom_from_mask(layer, "raw_noise", torch.tensor([1.0, 0.0]))
    with torch.no_grad():
        layer.raw_noise_orig.mul_(3)
    expected = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), -np.eye(2), sigma=[3.0, 0.0])
    assert ref.distance(path(sp.HybridSDE(layer, None)), path(expected)) < 1e-12


@pytest.mark.parametrize(
    "alter",
    [
        lambda layer: prune.identity(layer, "raw_linear"),
        lambda layer: parametrize.register_parametrization(layer, "raw_linear", nn.Tanh()),
    ],
)
def test_computed_weights_are_not_fitted_in_silence(alter):
    alter(layer := relaxing())
    for work in (layer.fit, lambda *data: sp.calibrate(layer, *data, rounds=10)):
        with pytest.raises(sp.SPOpInfError, match="pruned or parametrised"):
            work(record(), DT)


def test_a_hook_on_a_memory_is_reported():
    model = hooked(sp.MemoryModel(relaxing(), 1).fit(record(), DT))
    with pytest.warns(sp.SPOpInfWarning, match="never calls"):
        path(model)


@pytest.mark.parametrize("network", [sp.MemoryMLP, sp.MemoryRing, sp.MemoryGRU])
def test_a_memorys_network_is_no_part_of_a_hybrid(network):
    for parts in ((network(2),), (None, network(2))):
        with pytest.raises(sp.SPOpInfError, match="MemoryModel"):
            sp.HybridSDE(relaxing(), *parts)


def test_a_layers_own_noise_for_torchsde_is_refused_within_a_hybrid():
    class Noisy(sp.SPOpInfLayer):
        def g(self, t, y):
            return 3 * super().g(t, y)

    with pytest.raises(sp.SPOpInfError, match="only torchsde"):
        path(sp.HybridSDE(relaxing(Noisy), None))


@pytest.mark.parametrize("every", [4, 400])
def test_keeping_fewer_steps_changes_no_step(every):
    layer, history = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-50.0]], sigma=10.0), [[1.0], [-1.0]]
    whole = layer.forecast([history], 400, 4, dt=DT, seed=0)
    assert layer.forecast([history], 400, 4, dt=DT, seed=0, every=every).equal(whole[::every])


def test_a_new_fit_drops_the_notes_of_the_last():
    model = sp.MemoryModel(relaxing(), 1).fit(x := record(), DT)
    model.notes = "autofit chose: something else."
    assert copy.deepcopy(model).fit(x, DT).notes == ""


def test_equations_show_only_the_noise_that_acts():
    hybrid = sp.HybridSDE(relaxing(), closure(), sp.StateDependentNoise(2, 4))
    assert relaxing().equations().startswith("d a0 = (-1 a0) dt + 1 dW0")
    assert hybrid.equations().startswith("d a0 = (-1 a0 + closure[0]) dt + diffusion[0]\n")
    assert sp.MemoryModel(relaxing(), 1).fit(record(), DT).equations().startswith("d a0 = (-1 a0) dt + memory[0]\n")


def test_a_pruned_layer_loads_its_weights_and_other_hooks_are_reported(tmp_path):
    layer, blank = relaxing(), sp.SPOpInfLayer(2)
    prune.custom_from_mask(layer, "raw_linear", torch.tensor([[1.0, 0.0], [0.0, 0.0]]))
    layer.save(file := tmp_path / "model.safetensors")
    assert sp.load(file, model=prune.identity(blank, "raw_linear")).linear.tolist() == [[-1, 0], [0, 0]]
    with pytest.warns(sp.SPOpInfWarning, match="Hooks are code"):
        hooked(relaxing()).save(file)
