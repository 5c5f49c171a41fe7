"""Fits with inputs and a season."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.driven import DT, PERIOD
from torch_spopinf.structure.signals import Signals

T0 = 0.4


def dense_fit(x, u, scheme):
    """The constrained maximum by least squares in the constraint's null space, and its covariance."""
    t, count = T0 + DT * (np.arange(len(x) - 1) + 0.5), len(x) - 1
    design, rates = driven.library(x[:-1], u[:-1], t), np.diff(x, axis=0) / DT
    offset = np.zeros((3, design.shape[1]))
    if scheme == "midpoint":
        design, middle = (design + driven.library(x[1:], u[:-1], t)) / 2, (x[1:] + x[:-1]) / 2
        slopes = [driven.library(middle + e, u[:-1], t) - driven.library(middle - e, u[:-1], t) for e in np.eye(3)]
        offset = DT / 4 * np.sum(slopes, axis=1)
    rows = np.pad(ref.energy_rows(3), ((0, 0), (0, 0), (0, 24)))
    basis, variances = ref.null_space(rows, np.ones(offset.shape, bool)), np.ones(3)
    for _ in range(40):
        normal = np.kron(np.diag(DT / variances), design.T @ design)
        covariance = basis @ np.linalg.solve(basis.T @ normal @ basis, basis.T)
        theta = (covariance @ (DT * rates.T @ design / variances[:, None] - offset).ravel()).reshape(3, -1)
        variances = DT * ((rates - design @ theta.T) ** 2).sum(0) / count
    return theta, np.sqrt(covariance.diagonal().clip(0)).reshape(3, -1)


def fitted(x, *arguments, layer=None, **options):
    model = driven.layer(**layer or {})
    return model, model.fit(x, *arguments, **options)


@ref.STRICT
@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_the_fit_and_its_errors_are_the_dense_solve(scheme, solver):
    x, u = driven.record(t0=T0)
    layer, result = fitted(x, DT, u=u, t0=T0, scheme=scheme, solver=solver, ridge=0, tol=1e-11)
    theta, errors = dense_fit(x, u, scheme)
    assert ref.distance(driven.flat(layer), theta) < 1e-8
    assert ref.distance(driven.flat(result.stderr), errors) < 1e-6
    assert result.constraint_residual < 1e-14 and result.sample(1)[0].constraint_residual() < 1e-14


def test_without_a_constraint_it_is_the_model_of_opinf():
    opinf = pytest.importorskip("opinf")
    x, u = driven.record()
    layer, _ = fitted(x, DT, u=u, ridge=0, layer={"constraint": None, "period": None})
    peer = opinf.models.ContinuousModel("cAHBN").fit(x[:-1].T, np.diff(x, axis=0).T / DT, u[:-1].T)
    assert ref.distance(layer.input_operator, peer.B_.entries) < 1e-8
    assert ref.distance(torch.cat([*layer.bilinear_operator], 1), peer.N_.entries) < 1e-8
    assert ref.distance(layer(x[5], u=u[5]), peer.rhs(0, x[5], lambda t: u[5])) < 1e-8


@ref.QUIET
def test_the_flow_scheme_recovers_a_coarse_record():
    x, u = driven.record(400, dt=0.1, sigma=1e-5, seasonal_noise=None)
    flow, midpoint = (fitted(x, 0.1, u=u, scheme=scheme, tol=1e-5)[0] for scheme in ("flow", "midpoint"))
    errors = [ref.distance(driven.flat(layer), driven.flat(driven.true_layer())) for layer in (flow, midpoint)]
    assert errors[0] < 1e-3 and errors[0] < errors[1] / 10


@ref.QUIET
@pytest.mark.parametrize("level", [0.0, 0.08])
def test_the_season_of_the_noise_is_recovered_also_under_observation_noise(level):
    x, u = driven.record(1500, 32)
    x = x + level * np.random.default_rng(0).normal(size=x.shape)
    (layer, result), truth = (
        fitted(x, DT, u=u, observation_noise=level or False, scheme="midpoint"),
        driven.true_layer(),
    )
    assert (layer.seasonal_noise - truth.seasonal_noise).abs().max() < 0.05
    assert ref.distance(layer.sigma, truth.sigma) < 0.03
    assert ((layer.input_operator - truth.input_operator).abs() < 4 * result.stderr.input_operator).all()


def test_a_sparse_fit_drops_what_the_signals_do_not_do():
    gain = np.array([[2.0, 0], [0, 0], [0, -3]])
    x, u = driven.record(
        1000, 8, **dict.fromkeys(driven.operators()) | {"input_operator": gain, "seasonal_noise": np.zeros((3, 4))}
    )
    layer, _ = fitted(x, DT, u=u, sparse=True)
    assert np.abs(ref.array(layer.input_operator) - gain)[gain != 0].max() < 0.3 and not layer.seasonal_noise.any()
    assert np.count_nonzero(driven.flat(layer)[:, ref.width(3) :]) <= 2 + 3  # of 72, a few pass the criterion by chance


def test_shrinkage_acts_on_its_own_terms_whatever_the_inputs_units():
    x, u = driven.record()
    layer, _ = fitted(x, DT, u=u, input_shrinkage=(1e12, 0), seasonal_shrinkage=1e12)
    plain, _ = fitted(x, DT, u=u, layer={"bilinear": False, "period": None})
    assert ref.distance(layer(x, u=u, t=0.3), plain(x, u=u)) < 1e-6
    some, moved = (fitted(x, DT, u=inputs, input_shrinkage=50)[0] for inputs in (u, 1e-6 * (u + 1e3)))
    assert ref.distance(moved(x, u=1e-6 * (u + 1e3), t=0.3), some(x, u=u, t=0.3)) < 1e-8


def test_gaps_lists_stamps_and_pairs_keep_inputs_and_phase():
    x, u = driven.record(600, t0=T0)
    t, broken = T0 + DT * np.arange(601), u.copy()
    broken[300, 1] = 1e36
    parts, kept = (slice(300), slice(301, None)), np.r_[:299, 301:600]
    expected = driven.flat(fitted([x[part] for part in parts], DT, u=[u[part] for part in parts], t0=[T0, t[301]])[0])
    for layer, _ in (
        fitted(x, DT, u=broken, t0=T0, missing="skip"),
        fitted(x, t=t, u=broken, missing="skip"),
        fitted(sp.Transitions(x[kept], x[kept + 1], DT), u=u[kept], t0=t[kept]),
    ):
        assert ref.distance(driven.flat(layer), expected) < 1e-7


def test_dates_fix_the_phase():
    days = np.arange("2001-03-05", "2004-01-01", dtype="datetime64[D]")
    x = driven.record(len(days) - 1)[0]
    by_date, by_number = (sp.SPOpInfLayer(3, period=365.2425) for _ in range(2))
    by_date.fit(x, t=days, scheme="midpoint")
    by_number.fit(x, 1.0, t0=11386, scheme="midpoint")
    assert ref.distance(by_date(x, t=days), by_number(x, t=11386.0 + np.arange(len(x)))) < 1e-10


def test_a_parameter_is_one_input_a_trajectory():
    x, values = driven.record(300, 3)[0], np.array([1.0, 2.0, 4.0])
    layers = [sp.SPOpInfLayer(3, inputs=1) for _ in range(3)]
    layers[0].fit(list(x.swapaxes(0, 1)), DT, u=[1.0, 2.0, 4.0])
    layers[1].fit(x, DT, u=values[None, :, None])
    layers[2].fit(x, DT, u=np.tile(values[:, None], (301, 1, 1)))
    assert all(ref.distance(layer.input_operator, layers[0].input_operator) < 1e-9 for layer in layers)
    assert layers[0].input_range.tolist() == [[1.0], [4.0]]


@pytest.mark.parametrize("second", [lambda x, u: 3 + 0 * u[:, 0], lambda x, u: 1 - 2 * u[:, 0], lambda x, u: x[:, 2]])
def test_constant_and_collinear_inputs_are_named(second):
    x, u = driven.record()
    u[:, 1] = second(x, u)
    with pytest.warns(sp.SPOpInfWarning, match="u1 are not identified"):
        layer, result = fitted(x, DT, u=u)
    assert not result.identified and layer(x, u=u, t=0.0).abs().max() < 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u: None, "u is missing"),
        (lambda u: u[:-1], "u has 50 rows.* 51"),
        (lambda u: u.T, "transposed"),
        (lambda u: u[:, None].repeat(2, 1), "does not suit"),
        (lambda u: np.where(np.arange(102).reshape(51, 2) == 15, np.nan, u), r"u\[7, 1\] is nan"),
    ],
)
def test_bad_inputs_are_placed_in_a_fit_and_in_a_run(change, message):
    x, u = driven.record(50)
    with pytest.raises(sp.DataError, match=message):
        fitted(x, DT, u=change(u))
    with pytest.raises(sp.DataError, match=message):
        driven.true_layer().simulate(x[0], 50, DT, u=change(u))


@pytest.mark.parametrize("harmonics", [1, 2, 3])
def test_the_corners_enclose_the_season(harmonics):
    signals = Signals(period=1.0, harmonics=harmonics)
    directions = torch.randn(2 * harmonics, 2000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    cycle, corners = signals.season(torch.linspace(0, 1, 500)), signals.corners(torch.zeros(2, 0).double())
    ratio = (corners @ directions).amax(0) / (cycle @ directions).amax(0)
    assert ratio.min() >= 1 - 1e-12 and ratio.max() < 1.4


@ref.QUIET
@pytest.mark.parametrize("signals", [{"period": None}, {"bilinear": False, "harmonics": 1}])
def test_a_bound_holds_for_all_stated_inputs_in_every_season(signals):
    x, u = driven.record(400)
    assert fitted(x, DT, u=u, layer=signals)[0].certificate((-20, 20)) is None
    layer, result = fitted(x, DT, u=u, bounded=True, input_range=(-20, 20), layer=signals)
    ball, rng = layer.certificate(), np.random.default_rng(0)
    offsets = rng.normal(size=(20000, 3))
    offsets *= 1.0001 * ball.radius / np.linalg.norm(offsets, axis=1, keepdims=True)
    drift = layer(ball.center.numpy() + offsets, rng.choice([-20.0, 3, 20], (20000, 2)), rng.uniform(0, PERIOD, 20000))
    assert (ref.array(drift) * offsets).sum(1).max() < 0 < result.likelihood_given_up
