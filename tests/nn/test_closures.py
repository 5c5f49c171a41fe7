import pytest
import torch

import torch_spopinf as sp

NETWORKS = [sp.MLPClosure, sp.DissipativeClosure, sp.StateDependentNoise]


def scrambled(network, size=1.0):
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=size)
    return network


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("kind", [sp.MLPClosure, sp.DissipativeClosure])
def test_a_closure_starts_at_zero_and_can_leave_it(kind):
    closure, states = kind(3), normal(50, 3)
    assert not closure(states).any()
    (closure(states) + states).square().sum().backward()
    assert closure.layers[-1].weight.grad.any()


@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize("shape", [(3,), (0, 3), (4, 5, 3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_have_the_shape_and_dtype_of_the_states(kind, shape, dtype):
    values = scrambled(kind(3))(torch.randn(shape, dtype=dtype))
    assert values.shape == shape and values.dtype == dtype


def test_normalisation_is_a_change_of_units_that_keeps_the_digits_of_data_far_from_zero():
    closure, states = scrambled(sp.MLPClosure(2), 0.2), normal(20, 2)
    expected = closure(states)
    mean, spread, size = torch.tensor([[1e8, 0], [1, 1e-50], [1e60, 1e-3]], dtype=torch.float64)
    closure.normalize(mean, spread, size)
    torch.testing.assert_close(closure(mean + spread * states) / size, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("seed", range(40))
def test_a_dissipative_closure_never_adds_energy(seed):
    torch.manual_seed(seed)
    dim, units = 1 + seed % 7, 10 ** (4 * normal(1 + seed % 7).clamp(-2, 2))
    center = units * normal(dim) if seed % 2 else torch.zeros(dim, dtype=torch.float64)
    root = (torch.eye(dim) + 0.3 * normal(dim, dim)) / units
    weight = [None, (units**-2).diag(), root.T @ root][seed % 3]
    closure = scrambled(sp.DissipativeClosure(dim, 16, center=center, weight=weight), 10 ** (seed % 4 - 2))
    closure.normalize(units * normal(dim), units, units * 10 ** normal(dim))
    offsets = units * normal(500, dim) * 10 ** (2 * normal(500, 1).clamp(-2, 2))
    for dtype in (torch.float32, torch.float64):
        states = (center + offsets).to(dtype)
        normals = states.double() - center if weight is None else (states.double() - center) @ weight
        assert ((normals * closure(states).double()).sum(1) <= 0).all()
        assert closure(states).any()


@pytest.mark.parametrize("autocast", [False, True])
def test_the_inequality_holds_exactly_in_float32_arithmetic(autocast):
    closure, states = scrambled(sp.DissipativeClosure(5)).float(), 3 * torch.randn(5000, 5)
    with torch.autocast("cpu", enabled=autocast):
        values = closure(states)
    assert ((states * values).sum(1) <= 0).all()


def test_a_conservative_closure_only_moves_energy():
    center, weight, states = normal(4), torch.tensor([1.0, 2.0, 30.0, 0.25]), normal(200, 4)
    values = scrambled(sp.DissipativeClosure(4, center=center, weight=weight, conservative=True))(states)
    powers = (states - center) * weight * values
    assert (powers.sum(1).abs() < 1e-13 * powers.abs().sum(1)).all()


def test_a_bounded_layer_keeps_its_ball_under_a_closure_about_the_same_centre():
    layer = sp.systems.lorenz96(sigma=0.0).model
    ball = layer.certificate()
    model = sp.HybridSDE(layer, scrambled(sp.DissipativeClosure(6, 8, center=ball.center)))
    distance = (model.simulate(ball.center + 30 * normal(16, 6), 400, 0.002) - ball.center).norm(dim=-1)
    decay = torch.exp(-ball.rate * 0.002 * torch.arange(401))[:, None]
    assert (distance <= (ball.radius + (distance[0] - ball.radius).clamp(min=0) * decay) * (1 + 1e-6)).all()


@pytest.mark.parametrize("kind", [sp.MLPClosure, sp.DissipativeClosure])
def test_far_away_the_damping_of_a_bounded_layer_beats_a_closure_in_any_energy(kind):
    layer = sp.systems.lorenz96().model
    energy = {"center": 9 * normal(6), "weight": 10 ** normal(6)} if kind is sp.DissipativeClosure else {}
    model, states = sp.HybridSDE(layer, scrambled(kind(6, **energy))), 1e8 * normal(1000, 6)
    assert ((states * model(states)).sum(1) < -0.99 * states.square().sum(1)).all()


def test_a_dissipative_closure_is_smooth_at_its_centre():
    closure, center = scrambled(sp.DissipativeClosure(3)), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    assert not closure(center).any()
    assert torch.autograd.functional.jacobian(closure, center).isfinite().all()


@pytest.mark.parametrize("kind", NETWORKS)
def test_networks_ignore_the_default_device(kind):
    states = normal(4, 3)
    with torch.device("meta"):
        assert kind(3).mean.is_meta
        assert kind(3, device="cpu").normalize(0, 2, 3)(states).device.type == "cpu"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.MLPClosure(0), "dim"),
        (lambda: sp.MLPClosure(3, depth=10**9), "depth"),
        (lambda: sp.MLPClosure(3, width=10**9), "memory"),
        (lambda: sp.MLPClosure(3)(torch.zeros(3, 2)), "shape"),
        (lambda: sp.MLPClosure(3).normalize(0, 0, 1), "spread"),
        (lambda: sp.DissipativeClosure(3, center=[1, 2]), "center"),
        (lambda: sp.DissipativeClosure(3, weight=[1, 2]), "weight"),
        (lambda: sp.DissipativeClosure(2, weight=[1, -2]), "positive definite"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        build()
