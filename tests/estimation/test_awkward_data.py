"""Units, origins and degenerate records."""

import numpy as np
import pytest

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, distance, fitted, flat

pytestmark = ref.QUIET
OPTIONS = {
    "euler": {},
    "cg": {"solver": "cg"},
    "midpoint": {"scheme": "midpoint"},
    "flow": {"scheme": "flow"},
    "sparse": {"sparse": True},
    "bounded": {"bounded": True},
    "observation noise": {"observation_noise": True},
    "shrinkage": {"shrinkage": 30.0},
    "standardize": {"standardize": True},
}
EVERY_FIT = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def in_plain_units(layer, unit, time=1.0):
    unit = np.broadcast_to(unit, layer.dim)
    return time * flat(layer) * ref.library(unit) / unit[:, None], np.sqrt(time) * ref.array(layer.sigma) / unit


@EVERY_FIT
@pytest.mark.parametrize(("unit", "time"), [(1e-12, 1.0), (1e12, 1.0), (1e5, 1e-9), (1e-3, 1e9)])
def test_the_fit_does_not_depend_on_the_units(options, unit, time):
    x = ref.record(3, 600)
    plain, _ = fitted(x, **options)
    layer, result = fitted(unit * x, time * DT, **options)
    theta, sigma = in_plain_units(layer, unit, time)
    assert distance(theta, flat(plain)) < (1e-4 if "bounded" in options else 1e-7)
    assert distance(sigma, plain.sigma) < 1e-7
    assert result.converged
    assert result.constraint_residual < 1e-14


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("how", ["standardize", "weight", "no constraint"])
def test_states_may_differ_by_sixteen_orders_of_magnitude(how, solver):
    x, unit = ref.record(3), np.array([1e-8, 1.0, 1e8])

    def fit(unit):
        constraint = {"standardize": "energy", "weight": sp.EnergyConstraint(unit**-2)}.get(how)
        return fitted(x * unit, layer={"constraint": constraint}, standardize=how == "standardize", solver=solver)[0]

    theta, sigma = in_plain_units(fit(unit), unit)
    assert distance(theta, flat(fit(np.ones(3)))) < 1e-8
    assert distance(sigma, fit(np.ones(3)).sigma) < 1e-8


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_linear_rows_on_terms_of_unlike_size(unit):
    rows = np.concatenate([ref.energy_rows(3), np.zeros((2, 3, 10))])
    rows[-2:, :, 6:9] = np.random.default_rng(0).normal(size=(2, 3, 3))
    x, arguments = ref.record(3), {"constraint": sp.LinearConstraint(np.random.default_rng(1).permutation(rows))}
    assert (
        distance(in_plain_units(fitted(unit * x, layer=arguments)[0], unit)[0], flat(fitted(x, layer=arguments)[0]))
        < 1e-8
    )


def test_unlike_scales_suggest_standardising():
    with pytest.warns(sp.SPOpInfWarning, match="standardize"):
        layer, result = fitted(ref.record(3) * [1e-4, 1, 1e4])
    assert np.isfinite(flat(layer)).all()
    assert result.constraint_residual < 1e-14


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize("origin", [1e2, 1e4, 1e6])
def test_a_far_origin_changes_neither_the_quadratic_term_nor_the_noise(scheme, origin):
    x, shift = ref.record(3), origin * np.array([1, -0.5, 0.01])
    (plain, _), (layer, result) = fitted(x, scheme=scheme), fitted(x + shift, scheme=scheme)
    assert result.converged
    assert result.identified
    assert distance(layer.quadratic, plain.quadratic) < 1e-8
    assert distance(layer.sigma, plain.sigma) < 1e-8
    assert distance(layer(x + shift), plain(x)) < 1e-8 + 1e-14 * origin**2


def test_the_default_ridge_stays_negligible_where_the_frame_cannot_shift():
    x, arguments = ref.record(3), {"constraint": sp.LinearConstraint(ref.energy_rows(3))}
    assert distance(fitted(x + 300, layer=arguments)[0].quadratic, fitted(x)[0].quadratic) < 1e-6


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("sigma", [[0, 0, 0], [1, 0, 0], [1e-7, 1e-7, 1e-7], [1, 1e-6, 1e-3]])
def test_little_or_no_noise(sigma, solver):
    rng, theta, sigma = np.random.default_rng(0), ref.truth(3)[0], np.array(sigma, float)
    x = ref.integrate(theta, sigma, rng.normal(size=(40, 3)), DT, np.sqrt(DT) * rng.normal(size=(100, 40, 3)))
    layer, result = fitted(x, solver=solver)
    assert result.converged
    assert result.constraint_residual < 1e-14
    np.testing.assert_allclose(ref.array(layer.sigma), sigma, rtol=0.05, atol=1e-11)
    assert np.abs(flat(layer) - theta)[sigma < 1e-5].max() < 1e-5


def degenerate(name):
    x = ref.record(3, 600)
    return {
        "constant state": np.column_stack([x[:, :2], np.full(len(x), 0.1)]),
        "zero state": x * [1, 1, 0],
        "copied state": x[:, [0, 1, 1]],
        "all constant": np.ones_like(x) * [1.0, -2.0, 0.3],
        "all zero": np.zeros_like(x),
        "few pairs": x[:6],
        "one pair": x[:2],
        "circle": np.column_stack([np.cos(DT * np.arange(600)), np.sin(DT * np.arange(600))]),
    }[name]


@EVERY_FIT
@pytest.mark.parametrize(
    "name",
    ["constant state", "zero state", "copied state", "all constant", "all zero", "few pairs", "one pair", "circle"],
)
def test_unidentified_data_give_a_finite_model_and_a_warning(name, options):
    x = degenerate(name)
    if name == "one pair" and "observation_noise" in options:
        with pytest.raises(sp.DataError, match="three consecutive"):
            fitted(x, **options)
        return
    with pytest.warns(sp.SPOpInfWarning, match="not identified"):
        layer, result = fitted(x, max_iter=20, **options)
    assert np.isfinite(flat(layer)).all()
    assert layer.sigma.isfinite().all()
    assert not result.identified
    assert result.constraint_residual < 1e-14
    assert "nan" not in result.summary()


def test_a_constant_state_stays_constant():
    x = degenerate("constant state")
    layer, _ = fitted(x)
    assert layer.sigma[2] < 1e-9
    assert layer(x)[:, 2].abs().max() < 1e-8


@EVERY_FIT
@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (-1, 1, 1)])
def test_one_state(options, shape):
    x = 0.37 * ref.record(1).reshape(shape)
    layer, result = fitted(x, **options)
    assert layer.quadratic.item() == 0
    assert result.constraint_residual == 0
    assert layer.sigma.item() == pytest.approx(0.37 * 0.6, rel=0.1)


def test_one_state_is_a_straight_line_fit():
    x = ref.record(1)[:, 0]
    slope_and_intercept = np.polyfit(x[:-1], np.diff(x) / DT, 1)
    assert distance(flat(fitted(x)[0])[0, 1:], slope_and_intercept) < 1e-8


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_many_states_and_few_snapshots(scheme):
    x = ref.ornstein_uhlenbeck(-np.eye(12), np.eye(12), 0.1, 40, 1)
    with pytest.warns(sp.SPOpInfWarning, match="too few"):
        layer, result = fitted(x, 0.1, scheme=scheme, max_iter=10)
    assert np.isfinite(flat(layer)).all()
    assert result.constraint_residual < 1e-14


def test_a_problem_beyond_memory_is_refused_at_once():
    with pytest.raises(sp.SPOpInfError, match=r"GB.*POD"):
        sp.SPOpInfLayer(20_000)
