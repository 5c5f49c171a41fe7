"""The layer as an ordinary module."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, array, distance, fitted, flat

pytestmark = ref.QUIET
CONSTRAINTS = pytest.mark.parametrize("kind", ref.KINDS)


@pytest.fixture
def states():
    return torch.from_numpy(np.random.default_rng(0).normal(size=(5, 3)))


def fitted_under(kind, **arguments):
    constraint, rows = ref.constraint(kind, 3)
    return fitted(ref.record(3), layer={"constraint": constraint, **arguments})[0], rows


@pytest.mark.parametrize("shape", [(3,), (0, 3), (4, 3), (2, 1, 5, 3)])
def test_the_drift_of_any_batch(shape):
    a = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(array(ref.true_layer(3)(a)), ref.library(a) @ ref.truth(3)[0].T, atol=1e-14)


@pytest.mark.parametrize("own", [torch.float32, torch.float64])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_the_drift_comes_in_the_states_dtype(own, dtype, states):
    drift = ref.true_layer(3, dtype=own)(states.to(dtype))
    assert drift.dtype == dtype
    assert distance(drift.double(), ref.true_layer(3)(states)) < max(4 * torch.finfo(dtype).eps, 1e-6)


def test_autocast_does_not_round_the_drift(states):
    layer = ref.true_layer(3).float()
    with torch.autocast("cpu", torch.bfloat16):
        drift = layer(states.float())
    assert drift.equal(layer(states.float()))


def test_states_of_the_wrong_width_are_refused(states):
    with pytest.raises(sp.DataError, match=r"\(\.\.\., 3\)"):
        ref.true_layer(3)(states.T)


@CONSTRAINTS
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_no_optimizer_step_breaks_the_constraint_or_the_noise(kind, noise, states):
    layer, rows = fitted_under(kind, noise=noise)
    optimizer, before = torch.optim.AdamW(layer.parameters(), lr=0.7), flat(layer)
    for _ in range(5):
        optimizer.zero_grad()
        (layer.sigma.sum() - (layer(states) * states).sum() + layer(states).square().sum()).backward()
        optimizer.step()
        assert ref.violation(rows, flat(layer)) < 1e-14
        assert layer.constraint_residual() < 1e-14
        assert (layer.sigma >= 0).all()
    assert all(parameter.grad.any() for parameter in layer.parameters())
    assert distance(flat(layer), before) > 0.1
    assert not layer.quadratic.tril(-1).any()


@CONSTRAINTS
def test_first_and_second_derivatives(kind, states):
    layer, _ = fitted_under(kind)
    names = [name for name, _ in layer.named_parameters()]

    def drift(a, *values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), a)

    inputs = (states[:2].requires_grad_(), *layer.parameters())
    assert torch.autograd.gradcheck(drift, inputs)
    assert torch.autograd.gradgradcheck(drift, inputs, fast_mode=True)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_jacobians_by_torch_func(transform, states):
    expected = [ref.truth(3)[0] @ ref.library_slopes(a).T for a in states.numpy()]
    assert distance(torch.vmap(transform(ref.true_layer(3)))(states), expected) < 1e-14


@CONSTRAINTS
def test_an_ensemble_of_layers_by_vmap(kind, states):
    layers = fitted(ref.record(3), layer={"constraint": ref.constraint(kind, 3)[0]})[1].sample(3)
    stacked = torch.func.stack_module_state(layers)
    drifts = torch.vmap(lambda *state: torch.func.functional_call(layers[0], state, states))(*stacked)
    assert distance(drifts, torch.stack([layer(states) for layer in layers])) < 1e-14


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.study)])
def test_it_compiles_to_one_graph(backend, states):
    layer = ref.true_layer(3, known_drift=[1.0, 2.0, 3.0])
    compiled = torch.compile(layer, backend=backend, fullgraph=True)
    for _ in range(2):
        drifts = compiled(states), layer(states)
        assert distance(*drifts) < 1e-14
        assert distance(*(torch.autograd.grad(d.square().sum(), layer.raw_quadratic)[0] for d in drifts)) < 1e-13
        layer.fit(ref.record(3), DT, sparse=True, standardize=True)


def through_torch_save(layer):
    torch.save(layer, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


def through_state_dict(layer):
    fresh = sp.SPOpInfLayer(3, noise="full", known_drift=[0, 0, 0])
    fresh.load_state_dict(layer.state_dict())
    return fresh


def through_the_meta_device(layer):
    fresh = sp.SPOpInfLayer(3, noise="full", known_drift=[0, 0, 0], device="meta").to_empty(device="cpu")
    fresh.load_state_dict(layer.state_dict())
    return fresh


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(layer)),
        through_torch_save,
        through_state_dict,
        through_the_meta_device,
    ],
)
def test_copies_are_equal_and_independent(duplicate, states):
    arguments = {"noise": "full", "known_drift": [1.0, 0.0, 2.0]}
    layer, _ = fitted(ref.record(3), layer=arguments, sparse=True, standardize=True)
    layer(states).sum().backward()
    twin, before = duplicate(layer), ref.snapshot(layer)
    assert twin(states).equal(layer(states))
    assert twin.simulate(states, 3, 0.1, seed=0).equal(layer.simulate(states, 3, 0.1, seed=0))
    twin.fit(ref.record(3, seed=1), DT)
    assert ref.snapshot(layer) == before


@CONSTRAINTS
def test_a_detour_through_float32_does_not_round_the_constraint(kind):
    layer, rows = fitted_under(kind)
    before = flat(layer)
    assert layer.to(torch.float32).quadratic.dtype == layer.sigma.dtype == torch.float32
    assert ref.violation(rows, flat(layer)) < 1e-6
    assert ref.violation(rows, flat(layer.double())) < 1e-14
    assert distance(flat(layer), before) < 1e-6


def test_a_float32_layer_is_fitted_in_float64():
    single, _ = fitted(ref.record(3), layer={"dtype": torch.float32})
    assert single.linear.dtype == torch.float32
    assert distance(flat(single), flat(fitted(ref.record(3))[0])) < 2e-7


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_standardised_float32_layer_in_extreme_units(unit):
    x = ref.record(3)
    single, result = fitted(unit * x, layer={"dtype": torch.float32}, standardize=True)
    assert distance(single.quadratic * unit, fitted(x, standardize=True)[0].quadratic) < 1e-6
    assert result.constraint_residual < 1e-7
    assert not result.warnings


def test_float32_says_when_it_cannot_hold_a_fit():
    with pytest.warns(sp.SPOpInfWarning, match="float64 layer"):
        fitted(ref.record(3) + 1e3, layer={"dtype": torch.float32})
    with pytest.raises(sp.DataError, match="overflow"):
        fitted(ref.record(3) * 1e-42, layer={"dtype": torch.float32})


def test_a_fit_keeps_the_parameters_that_an_optimizer_holds():
    layer = sp.SPOpInfLayer(3).requires_grad_(False)
    before = list(layer.parameters())
    layer.fit(ref.record(3), DT, sparse=True)
    assert all(old is new and not new.requires_grad for old, new in zip(before, layer.parameters(), strict=True))


def test_a_layer_fitted_in_inference_mode_can_be_trained(states):
    layer = sp.SPOpInfLayer(3)
    with torch.inference_mode():
        layer.fit(ref.record(3), DT, sparse=True, standardize=True)
    layer(states).sum().backward()
    assert layer.raw_linear.grad.any()


def test_a_known_module_keeps_its_dtype_and_its_weights(states):
    known = torch.nn.Linear(3, 3)
    weight, bias = array(known.weight).copy(), array(known.bias).copy()
    layer, _ = fitted(ref.record(3), layer={"known_drift": known})
    assert (array(known.weight) == weight).all()
    assert distance(array(layer.linear) + weight, fitted(ref.record(3))[0].linear) < 1e-5
    assert distance(layer(states), ref.library(array(states)) @ flat(layer).T + array(states) @ weight.T + bias) < 1e-6


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, torch.from_numpy, np.float32])
def test_from_full_integer_operators(convert, states):
    full = np.random.default_rng(0).integers(-4, 5, (3, 3, 3))
    full = full - full.swapaxes(0, 1)
    layer = sp.SPOpInfLayer.from_operators(convert(full), convert(-np.eye(3, dtype=int)), [1, 2, 3], 2)
    a = states.numpy()
    assert distance(layer(a), np.einsum("ijk,nj,nk->ni", full, a, a) - a + [1, 2, 3]) < 1e-15
    assert not layer.quadratic.tril(-1).any()
    assert layer.sigma.tolist() == [2, 2, 2]


def test_from_operators_says_by_how_much_they_break_the_constraint():
    quadratic, linear, _ = ref.operators(ref.truth(3)[0])
    quadratic[2, 1, 0] += 0.25
    with pytest.raises(sp.ConstraintError, match=r"by 0\.25 at the monomial \(0, 1, 2\)"):
        sp.SPOpInfLayer.from_operators(quadratic, linear)
    projected = sp.SPOpInfLayer.from_operators(quadratic, linear, project=True)
    assert ref.violation(ref.energy_rows(3), flat(projected)) < 1e-15
    for constraint in (None, sp.EnergyConstraint(exclude=[(0, 1, 2)])):
        kept = sp.SPOpInfLayer.from_operators(quadratic, linear, constraint=constraint)
        assert kept.quadratic[2, 0, 1] == quadratic[2, 0, 1] + 0.25


def test_operators_rounded_to_float32_still_count_as_preserving():
    layer = sp.SPOpInfLayer.from_operators(*ref.operators(ref.truth(5)[0].astype(np.float32)))
    assert layer.constraint_residual() < 1e-15


@pytest.mark.parametrize("sigma", [[[1, 2, 3], [0, 1, -1], [2, 0, 1]], [[1, 1, 0], [2, 2, 0], [0, 0, 0]]])
def test_any_noise_matrix_keeps_its_covariance(sigma):
    covariance, layer = np.array(sigma) @ np.array(sigma).T, ref.true_layer(3, sigma=sigma)
    assert distance(layer.noise_covariance, covariance) < 1e-14
    assert distance(layer.sigma, np.sqrt(np.diag(covariance))) < 1e-14


def test_operators_are_copied_in():
    linear = -torch.eye(2, dtype=torch.float64)
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), linear, known_drift=linear[0])
    linear.zero_()
    assert layer([1.0, 1.0]).tolist() == [-2, -1]


@pytest.mark.parametrize(
    "keywords",
    [
        {"quadratic": np.zeros((2, 3))},
        {"quadratic": np.full((2, 2, 2), np.nan)},
        {"linear": np.ones(2)},
        {"constant": np.ones(3)},
        {"sigma": [1, -1]},
        {"sigma": np.ones((2, 3))},
    ],
)
def test_bad_operators_are_named(keywords):
    with pytest.raises(sp.SPOpInfError, match=next(iter(keywords))):
        sp.SPOpInfLayer.from_operators(**({"quadratic": np.zeros((2, 2, 2)), "linear": np.eye(2)} | keywords))


@pytest.mark.parametrize(
    "keywords",
    [
        {"dim": 0},
        {"dim": 2.0},
        {"dim": np.ones((9, 2))},
        {"noise": "scalar"},
        {"constant": np.ones(2)},
        {"dtype": torch.int64},
        {"known_drift": [1, 2, 3]},
        {"support": np.ones((2, 6))},
        {"support": {"cubic": True}},
        {"support": {"linear": np.ones(2)}},
    ],
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(sp.SPOpInfError, match=next(iter(keywords))):
        sp.SPOpInfLayer(**({"dim": 2} | keywords))
