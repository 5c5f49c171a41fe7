import numpy as np
import pytest
import scipy.linalg
import torch

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import array, distance

pytestmark = pytest.mark.usefixtures("gradients_in_torch")
STEPPERS = pytest.mark.parametrize("differentiable", [False, True], ids=["kernel", "torch"])
METHODS = pytest.mark.parametrize("method", ["euler", "rk4"])


def riccati(sigma=0.0):
    """``da = a^2 dt``, whose solution is ``a0 / (1 - a0 t)``."""
    return sp.SPOpInfLayer.from_operators([[[1]]], [[0]], sigma=sigma, constraint=None)


@STEPPERS
@METHODS
@pytest.mark.parametrize(("dim", "shape"), [(1, ()), (3, (1,)), (3, (2, 3)), (6, (8,)), (7, (19,)), (9, (3,))])
@pytest.mark.parametrize("full", [False, True])
def test_paths_are_those_of_a_plain_loop(differentiable, method, dim, shape, full):
    rng, (theta, sigma) = np.random.default_rng(0), ref.truth(dim)
    sigma = np.tril(rng.uniform(0.1, 1, (dim, dim))) if full else sigma
    start, kicks = rng.normal(size=(*shape, dim)), 0.1 * rng.normal(size=(12, *shape, dim))
    path = ref.true_layer(dim, sigma=sigma).simulate(start, 4, 0.06, 3, method, None, kicks, differentiable)
    assert path.shape == (5, *shape, dim)
    assert path.requires_grad == differentiable
    assert distance(path, ref.integrate(theta, sigma, start, 0.02, kicks, method)[::3]) < 1e-14


@pytest.mark.parametrize("known", [[1.0, -1.0, 0.5], lambda a: a.new_tensor([1.0, -1.0, 0.5]).expand_as(a)])
def test_a_known_drift_is_simulated(known):
    (theta, sigma), kicks = ref.truth(3), np.full((5, 3), 0.1)
    forced = theta + np.outer([1.0, -1.0, 0.5], np.arange(10) == 9)
    path = ref.true_layer(3, known_drift=known).simulate(np.ones(3), 5, 0.1, increments=kicks)
    assert distance(path, ref.integrate(forced, sigma, np.ones(3), 0.1, kicks, "rk4")) < 1e-14


def test_a_plain_run_takes_the_compiled_kernel(monkeypatch):
    from torch_spopinf.integration import stepper

    monkeypatch.delattr(stepper, "run")
    with pytest.warns(sp.SPOpInfWarning, match="differentiable=True"):
        assert ref.true_layer(3).simulate(torch.ones(3, requires_grad=True), 3, 0.1).isfinite().all()


@STEPPERS
@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4)])
def test_order_without_noise(differentiable, method, order):
    ends = [riccati().simulate([1.0], 1, 0.5, n, method, differentiable=differentiable)[-1].item() for n in (40, 80)]
    assert np.log2((ends[0] - 2) / (ends[1] - 2)) == pytest.approx(order, abs=0.1)


@METHODS
def test_strong_order_one_on_an_ornstein_uhlenbeck_process(method):
    kicks = np.random.default_rng(0).normal(size=(2048, 200, 1)) / np.sqrt(2048)
    exact = np.exp(-1) + np.exp((np.arange(2048) + 0.5) / 2048 - 1) @ kicks[..., 0]
    layer = sp.SPOpInfLayer.from_operators([[[0]]], [[-1]], sigma=1)
    ends = [
        layer.simulate(np.ones((200, 1)), 1, 1.0, n, method, increments=kicks.reshape(n, -1, 200, 1).sum(1))[-1, :, 0]
        for n in (16, 64)
    ]
    assert np.log2(distance(ends[0], exact) / distance(ends[1], exact)) / 2 == pytest.approx(1, abs=0.1)


def test_seeded_noise_gives_the_stationary_covariance():
    linear, noise = np.array([[-1.0, 2.0], [-1.0, -2.0]]), np.array([[1.0, 0.5], [-0.3, 0.8]])
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), linear, sigma=noise)
    states = array(layer.simulate(np.zeros((1000, 2)), 22, 1.0, 200, seed=0)[3:]).reshape(-1, 2)
    assert distance(np.cov(states.T), scipy.linalg.solve_continuous_lyapunov(linear, -noise @ noise.T)) < 0.04


def test_seeds():
    layer, start, state = ref.true_layer(3), np.ones((5, 3)), torch.get_rng_state()
    path = layer.simulate(start, 30, 0.01, seed=4)
    assert torch.get_rng_state().equal(state)
    assert path.equal(layer.simulate(start, 30, 0.01, seed=np.int64(4)))
    assert path.equal(layer.simulate(start, 30, 0.01, seed=torch.Generator().manual_seed(4)))
    assert path[:8].equal(layer.simulate(start, 7, 0.01, seed=4))
    assert distance(layer.simulate(start, 10, 0.03, 3, seed=4), path[::3]) < 1e-14
    assert distance(layer.simulate(start, 30, 0.01, seed=4, differentiable=True), path) < 1e-14
    assert distance(layer.simulate(start, 30, 0.01, seed=5), path) > 0.1
    assert len(path[-1, :, 0].unique()) == 5
    with torch.random.fork_rng():
        torch.manual_seed(4)
        assert path.equal(layer.simulate(start, 30, 0.01))
        assert not path.equal(layer.simulate(start, 30, 0.01))


def test_large_seeds_differ():
    layer = ref.true_layer(1)
    assert len({layer.simulate([0.0], 1, 0.1, seed=seed)[-1].item() for seed in (1, 2**32 + 1, 2**64 + 1)}) == 3


@pytest.mark.parametrize("members", [5, 43])
def test_the_thread_count_changes_no_bit(members):
    layer, before, paths = ref.true_layer(6), torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            paths.append(layer.simulate(np.ones((members, 6)), 40, 0.1, 70, seed=0))
    finally:
        torch.set_num_threads(before)
    assert paths[0].equal(paths[1])
    assert paths[0].equal(paths[2])


def test_substeps_may_straddle_blocks_of_noise():
    rng, (theta, sigma) = np.random.default_rng(0), ref.truth(3)
    start, kicks = rng.normal(size=(3000, 3)), 0.1 * rng.normal(size=(42, 3000, 3))
    for differentiable in (False, True):
        path = ref.true_layer(3).simulate(start, 6, 0.07, 7, "euler", None, kicks, differentiable)
        assert distance(path, ref.integrate(theta, sigma, start, 0.01, kicks)[::7]) < 1e-14


@STEPPERS
@pytest.mark.parametrize("members", [3, 11])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_diverging_member_is_reported_and_spoils_no_other(differentiable, members, dtype):
    start = torch.full((members, 1), -1.0, dtype=dtype)
    start[1] = 1
    with pytest.warns(sp.SPOpInfWarning, match=rf"1 of {members} members.*member 1 at t = 1\.1 "):
        path = array(riccati().simulate(start, 20, 0.1, 10, differentiable=differentiable))[..., 0]
    assert np.isfinite(path[:11, 1]).all()
    assert np.isnan(path[11:, 1]).all()
    assert np.abs(np.delete(path, 1, 1) + 1 / (1 + 0.1 * np.arange(21)[:, None])).max() < 1e-7


@ref.QUIET
def test_a_diverging_member_spoils_no_gradient():
    def gradient(start):
        layer = riccati()
        layer.simulate(start, 20, 0.1, 2, differentiable=True)[:, 0].sum().backward()
        return layer.raw_quadratic.grad.item()

    assert gradient([[-1.0], [1.0]]) == pytest.approx(gradient([[-1.0]]))


@METHODS
def test_gradients_of_a_path(method):
    layer, rng = ref.true_layer(2, sigma=[[1.0, 0.0], [0.3, 0.5]]), np.random.default_rng(0)
    start, kicks = (torch.tensor(rng.normal(size=shape), requires_grad=True) for shape in ((2, 2), (4, 2, 2)))
    # The check perturbs its inputs in place, which reaches the layer through its own parameters.
    assert torch.autograd.gradcheck(
        lambda *_: layer.simulate(start, 2, 0.1, 2, method, increments=kicks, differentiable=True),
        (start, kicks, *layer.parameters()),
    )


@STEPPERS
def test_dtypes_and_an_empty_run(differentiable):
    layer, start = ref.true_layer(3), torch.ones(3)
    double = layer.simulate([1, 1, 1], 5, 0.1, seed=0, differentiable=differentiable)
    single = layer.float().simulate(start, 5, 0.1, seed=0, differentiable=differentiable)
    assert (double.dtype, single.dtype) == (torch.float64, torch.float32)
    assert distance(single, double) < 1e-6
    assert layer.simulate(start, 0, 0.1, differentiable=differentiable).equal(start[None])
    assert start.tolist() == [1, 1, 1]


def test_a_layer_that_training_has_ruined_is_named():
    layer = ref.true_layer(3)
    layer.raw_linear.data[0, 0] = np.nan
    with pytest.raises(sp.DataError, match="coefficients"):
        layer.suggest_substeps(np.ones(3), 0.1)


def test_suggested_substeps_resolve_a_fast_rotation():
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[0, 50], [-50, 0]])
    substeps = layer.suggest_substeps([[1, 0], [np.nan, 0]], 1.0)
    assert substeps < 500
    assert distance(layer.simulate([1, 0], 1, 1.0, substeps)[-1], [np.cos(50), -np.sin(50)]) < 0.01


@pytest.mark.parametrize(("states", "dt"), [(np.ones((2, 3)), 1), (np.full((3, 2), np.nan), 1), (np.ones(2), -1)])
def test_substeps_are_not_suggested_for_bad_input(states, dt):
    with pytest.raises(sp.DataError):
        sp.SPOpInfLayer(2).suggest_substeps(states, dt)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": np.ones((3, 2))}, "dim=3"),
        ({"x0": np.ones((0, 3))}, "shape"),
        ({"x0": [1, np.nan, 1]}, r"x0\[1\]"),
        ({"x0": np.ones(3) * 1j}, "complex"),
        ({"steps": -1}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"steps": np.array([1, 2])}, "steps"),
        ({"steps": 10**14}, "GB"),
        ({"dt": 0}, "dt"),
        ({"substeps": 0}, "substeps"),
        ({"method": "heun"}, "rk4"),
        ({"seed": "one"}, "seed"),
        ({"increments": np.zeros((3, 3))}, r"\(4, 3\)"),
        ({"increments": np.full((4, 3), np.nan)}, "finite"),
        ({"increments": np.zeros((4, 3)), "seed": 0}, "one or the other"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        ref.true_layer(3).simulate(**({"x0": np.ones(3), "steps": 4, "dt": 0.1} | keywords))
