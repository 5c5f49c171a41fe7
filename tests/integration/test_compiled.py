"""The compiled kernels and their adjoints against the torch stepper and autograd, for every built-in model."""

import copy
import functools

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.training import EnergyScore, TrajectoryDataModule

pytestmark = ref.QUIET
DT = 0.02


def lorenz(**noise):
    truth = sp.systems.lorenz84().model
    return sp.SPOpInfLayer.from_operators(truth.quadratic, truth.linear, truth.constant, **{"sigma": 0.5} | noise)


def driven():
    layer = sp.SPOpInfLayer(3, inputs=2, bilinear=True, period=0.3, noise="full")
    for parameter in layer.parameters():
        parameter.data.normal_(std=0.3)
    return layer


def remembering(network, base=None, lags=(1, 3)):
    x, model = lorenz().simulate(np.ones((8, 3)), 60, DT, seed=0), sp.MemoryModel(base or lorenz(), lags, network)
    return model.fit(x, DT, u=torch.randn(61, 8, 2) if model.inputs else None)


FULL = [[1, 0, 0], [0.5, 0.5, 0], [0, -0.2, 0.3]]
WEIGHT = [[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]
MODELS = {
    "layer": lorenz,
    "full noise": lambda: lorenz(sigma=FULL),
    "sparse": lambda: sp.systems.lorenz96(40).model,
    "closure": lambda: sp.HybridSDE(lorenz(), sp.MLPClosure(3, 70)),
    "dissipative": lambda: sp.HybridSDE(lorenz(), sp.DissipativeClosure(3, 5, 3, center=[1, 0, 0], weight=WEIGHT)),
    "conservative": lambda: sp.HybridSDE(lorenz(), sp.DissipativeClosure(3, 16, 1, conservative=True)),
    "diffusion": lambda: sp.HybridSDE(lorenz(), None, sp.StateDependentNoise(3, 9)),
    "both, full": lambda: sp.HybridSDE(lorenz(sigma=FULL), sp.MLPClosure(3, 8), sp.StateDependentNoise(3, 8)),
    "driven": driven,
    "driven hybrid": lambda: sp.HybridSDE(
        driven(), sp.MLPClosure(3, 8, inputs=2, period=0.3), sp.StateDependentNoise(3, 8, period=0.3)
    ),
    "memory": lambda: remembering(None),
    "no lags": lambda: remembering(None, lags=0),
    "memory on a hybrid": lambda: remembering(sp.MemoryMLP(3, 20), sp.HybridSDE(lorenz(), sp.MLPClosure(3, 8))),
    "ring": lambda: remembering(sp.MemoryRing(3, 8, reach=1)),
    "gru": lambda: remembering(sp.MemoryGRU(3, 5, warm_up=2)),
    "driven memory": lambda: remembering(None, driven()),
    "driven ring": lambda: remembering(sp.MemoryRing(3, 8, reach=1, inputs=2), driven()),
    "driven gru": lambda: remembering(sp.MemoryGRU(3, 5, warm_up=2, inputs=2, period=0.3), driven()),
}


def build(name):
    torch.manual_seed(0)
    model = MODELS[name]()
    for key, parameter in model.named_parameters():
        if "layers" in key:
            parameter.data.normal_(std=0.3)
    return model


def in_torch(model):
    twin = copy.deepcopy(model)
    twin.stepper = "torch"
    return twin


def run(model, members, lost=False, differentiable=True):
    """Return a path, and the start, increments and inputs that it came from."""
    generator, remembers = torch.Generator().manual_seed(1), isinstance(model, sp.MemoryModel)
    substeps, steps = 1 if remembers else 2, 9

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    sources = {"x0": 1 + 0.6 * draw(members, model.dim), "increments": 0.1 * draw(steps * substeps, members, model.dim)}
    if lost:
        sources["x0"][-1] *= 300
    if model.inputs:
        sources["u"] = draw(steps + 1, members, model.inputs)
    given = {name: value.requires_grad_(differentiable) for name, value in sources.items()}
    return model.simulate(**given, steps=steps, dt=DT, substeps=substeps, differentiable=differentiable), given


def gradients(model, path, given, **options):
    weights = torch.linspace(-1, 2, path.numel(), dtype=path.dtype).view(path.shape)
    loss = (weights * path.nan_to_num().clamp(-50, 50)).sum()
    return torch.autograd.grad(loss, [*given.values(), *model.parameters()], materialize_grads=True, **options)


def tolerance(model):
    return 2e-5 if any(parameter.dtype == torch.float32 for parameter in model.parameters()) else 1e-11


@pytest.mark.parametrize(("members", "lost"), [(1, False), (3, True), (11, True)])
@pytest.mark.parametrize("name", MODELS)
def test_paths_and_gradients_are_those_of_torch(name, members, lost):
    model = build(name)
    twin = in_torch(model)
    (path, given), (expected, its) = run(model, members, lost), run(twin, members, lost)
    assert "Attached" in str(path.grad_fn.next_functions)
    assert path.isnan().equal(expected.isnan()) and path.nan_to_num().equal(
        run(model, members, lost, False)[0].nan_to_num()
    )
    assert path[-1, -1].isnan().any() == lost or "driven" in name
    kept = slice(members - lost)
    assert ref.distance(path[:, kept], expected[:, kept]) < tolerance(model)
    for ours, theirs in zip(gradients(model, path, given), gradients(twin, expected, its), strict=True):
        assert (ours - theirs).norm() <= 10 * tolerance(model) * theirs.norm() + 1e-12


@pytest.mark.study  # it compiles four more kernels
@pytest.mark.parametrize("name", ["both, full", "gru"])
def test_a_float64_network_keeps_its_digits(name):
    model = build(name).double()
    assert ref.distance(run(model, 5, differentiable=False)[0], run(in_torch(model), 5)[0]) < 1e-12


@pytest.mark.parametrize("name", ["closure", "driven", "driven gru"])
def test_second_derivatives_are_those_of_torch(name):
    def second(model):
        path, given = run(model, 2)
        first = gradients(model, path, given, create_graph=True)
        return torch.autograd.grad(
            sum(part.square().sum() for part in first), list(model.parameters()), materialize_grads=True
        )

    model = build(name)
    for ours, theirs in zip(second(model), second(in_torch(model)), strict=True):
        assert (ours - theirs).norm() <= 100 * tolerance(model) * theirs.norm() + 1e-12


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_run_that_starts_from_another_counts_each_parameter_once(create_graph):
    def gradient(model):
        middle = model.simulate(np.ones(3), 5, DT, seed=0, differentiable=True)[-1]
        end = model.simulate(middle, 5, DT, seed=1, differentiable=True)[-1]
        return torch.autograd.grad(end.square().sum(), model.raw_linear, create_graph=create_graph)[0]

    assert ref.distance(gradient(lorenz()), gradient(in_torch(lorenz()))) < 1e-12


def test_a_vectorised_jacobian_is_the_plain_one():
    def end(start):
        return build("layer").simulate(start, 5, DT, seed=0, differentiable=True)[-1]

    plain, batched = (
        torch.autograd.functional.jacobian(end, torch.ones(3).double(), vectorize=v) for v in (False, True)
    )
    assert ref.distance(batched, plain) < 1e-12


@pytest.mark.parametrize("name", ["both, full", "ring"])
def test_a_seed_repeats_whatever_the_thread_count(name, monkeypatch):
    monkeypatch.setattr("torch_spopinf.integration.compiled.tiles.PART_WORK", 1e3)
    model, before, paths = build(name), torch.get_num_threads(), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        paths.append(model.simulate(np.ones((50, 3)), 200, DT, seed=0))
    torch.set_num_threads(before)
    assert paths[0].equal(paths[1])


@pytest.mark.parametrize("name", ["driven hybrid", "memory on a hybrid"])
def test_a_gradient_is_the_same_in_parts_and_when_asked_for_twice(name, monkeypatch):
    model = build(name)
    path, given = run(model, 50)
    whole = gradients(model, path, given, retain_graph=True)
    monkeypatch.setattr("torch_spopinf.integration.compiled.tiles.PART_WORK", 1e3)
    for ours, theirs in zip(gradients(model, path, given), whole, strict=True):
        assert (ours - theirs).norm() <= tolerance(model) * theirs.norm() + 1e-12


@pytest.mark.parametrize("learning", ["raw_quadratic", "raw_noise", "closure.layers.1", "diffusion", "closure.size"])
def test_any_part_may_be_the_only_one_that_learns(learning):
    def found(model):
        named = [*model.requires_grad_(False).named_parameters(), ("closure.size", model.closure.size)]
        wanted = [part.requires_grad_() for key, part in named if learning in key]
        path = model.simulate(np.ones((5, 3)), 6, DT, seed=0, differentiable=True)
        return torch.autograd.grad(path.square().sum(), wanted)

    model = build("both, full")
    for ours, theirs in zip(found(model), found(in_torch(model)), strict=True):
        assert theirs.norm() > 0 and (ours - theirs).norm() <= 10 * tolerance(model) * theirs.norm()


@pytest.mark.parametrize("name", ["both, full", "driven hybrid"])
def test_a_loss_on_rollouts_has_the_gradient_that_it_has_in_torch(name):
    model = build(name)
    x = lorenz().simulate(np.ones((8, 3)), 20, DT, seed=0)
    x[:, 0] *= 300  # a trajectory whose forecasts are lost
    data = TrajectoryDataModule(
        x, DT, u=torch.randn(21, 8, 2) if model.inputs else None, t0=0.0, window=5, validation=0
    )
    batch, results = next(iter(data.train_dataloader())), []
    for each in (model, in_torch(model)):
        torch.manual_seed(0)
        loss = EnergyScore(4, substeps=2)(each, batch)
        results.append([loss, *torch.autograd.grad(loss, list(each.parameters()), materialize_grads=True)])
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).norm() <= 1e-3 * theirs.norm() + 1e-12


@pytest.mark.parametrize("name", ["closure", "gru"])
def test_inference_mode_records_nothing(name):
    model = build(name)
    with torch.inference_mode():
        path = model.simulate(np.ones(3), 4, DT, seed=0, differentiable=True)
    assert not path.requires_grad and path.equal(model.simulate(np.ones(3), 4, DT, seed=0))


def test_gradients_suit_hooks_and_views():
    model = sp.HybridSDE(lorenz(), sp.MLPClosure(3, 8), sp.StateDependentNoise(3, 8))  # its layer's noise is unused
    for parameter in model.parameters():
        parameter.register_hook(lambda gradient: gradient.clamp(-1e-3, 1e-3))
    found = gradients(model, *run(model, 5))[2:]
    assert max(part.abs().max() for part in found) == pytest.approx(1e-3)
    assert all(part.is_contiguous() for part in found[4:])


def test_a_hook_on_a_network_is_not_bypassed():
    model, calls = build("closure"), []
    model.closure.register_forward_hook(lambda *_: calls.append(1))
    model.simulate(np.ones(3), 2, DT, method="euler")
    assert len(calls) == 2


@pytest.mark.parametrize("name", ["driven hybrid", "gru", "own"])
def test_a_block_of_steps_is_one_graph(name, monkeypatch):
    graphs, compile_ = [], torch.compile

    @functools.cache
    def counting(function):
        return compile_(function, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph.forward)

    monkeypatch.setattr("torch_spopinf.integration.fusing.fused", counting)
    model = (
        sp.HybridSDE(lorenz(), torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.Tanh()))
        if name == "own"
        else build(name)
    )
    expected = run(in_torch(model), 2)[0]
    model.stepper = "torch.compile"
    assert ref.distance(run(model, 2)[0], expected) < 1e-6 and 1 <= len(graphs) <= 2
    torch.compiler.reset()


def test_an_unknown_stepper_is_refused():
    model = lorenz()
    model.stepper = "jit"
    with pytest.raises(sp.SPOpInfError, match="torch.compile"):
        model.simulate(np.ones(3), 1, DT)
