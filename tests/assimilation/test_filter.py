"""The filter and the smoother, against exact Kalman results and against known truths."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm, solve_discrete_lyapunov

import torch_spopinf as sp
from torch_spopinf.assimilation.draws import Rotation, balanced_draws
from torch_spopinf.assimilation.regions import Blocks, Whole
from torch_spopinf.assimilation.update import Update
from torch_spopinf.errors import quietly

LORENZ96 = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}
DRIFT, SIGMA, DT = np.array([[-0.3, 1.0, 0.0], [-1.0, -0.3, 0.4], [0.0, -0.4, -0.5]]), 0.7, 0.1
MATRIX, NOISE = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, -1.0]]), np.array([0.3, 0.5])


def linear(**driving):
    return sp.SPOpInfLayer.from_operators(np.zeros((3, 3, 3)), DRIFT, sigma=SIGMA, **driving)


def observe(x, noise, missing=0.0, seed=0):
    generator = torch.Generator().manual_seed(100 + seed)  # apart from the truth's own numbers
    y = x + torch.as_tensor(noise) * torch.randn(x.shape, generator=generator)
    return y.masked_fill(torch.rand(x.shape, generator=generator) < missing, torch.nan)


def ring(sites, steps, seed=0):
    truth = sp.StencilLayer.from_terms(sp.Lattice(sites), LORENZ96)
    start = torch.randn(sites, generator=torch.Generator().manual_seed(seed)).double()
    return truth, truth.simulate(start, 200 + steps, 0.05)[-steps:]


def error(analysis, x, first=0):
    return float((analysis.mean - x)[first:].square().mean().sqrt())


def conditioned(y, lag):
    """Return the exact means, spreads and log-likelihood, from the joint Gaussian of the whole record."""
    step, count = expm(DT * DRIFT), len(y)
    climate = solve_discrete_lyapunov(step, SIGMA**2 * DT * np.eye(3))
    later = [np.linalg.matrix_power(step, n) @ climate for n in range(count)]
    joint = np.block([[later[i - j] if i >= j else later[j - i].T for j in range(count)] for i in range(count)])
    reading, values, means, spreads = np.kron(np.eye(count), MATRIX), y.ravel(), [], []
    for row in range(count):
        seen = np.isfinite(values) & (np.arange(2 * count) // 2 <= row + lag)
        covariance = reading[seen] @ joint @ reading[seen].T + np.diag(np.tile(NOISE**2, count)[seen])
        cross = joint[3 * row : 3 * row + 3] @ reading[seen].T
        means.append(cross @ np.linalg.solve(covariance, values[seen]))
        spreads.append(np.diag(climate - cross @ np.linalg.solve(covariance, cross.T)) ** 0.5)
    squares = values[seen] @ np.linalg.solve(covariance, values[seen])
    return np.array(means), np.array(spreads), -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lag", [0, 5])
def test_it_approaches_the_kalman_results(lag, seed):
    x = linear().simulate(np.zeros(3), 140, DT, seed=seed)[-40:]
    y = observe(x @ torch.from_numpy(MATRIX).T, NOISE, missing=0.4, seed=seed)
    mean, spread, likelihood = conditioned(y.numpy(), lag)

    def misses(members):
        found = sp.assimilate(linear(), y, DT, noise=NOISE, operator=MATRIX, members=members, lag=lag, seed=seed)
        errors = (found.mean.numpy() - mean) / spread, found.spread.numpy() / spread - 1
        return np.array([*(np.mean(each**2) ** 0.5 for each in errors), abs(found.log_likelihood - likelihood)])

    few, many = misses(20), misses(8000)
    assert (many < [0.05, 0.015, 0.25]).all() and (many[:2] < few[:2] / 4).all()


@pytest.mark.parametrize(("members", "sensors"), [(12, 4), (5, 9)])
def test_an_update_is_the_kalman_update_of_the_ensembles_own_moments(members, sensors):
    torch.manual_seed(0)
    anomalies, matrix, innovations = (
        torch.randn(*shape).double() for shape in ((members, 6), (sensors, 6), (sensors,))
    )
    anomalies -= anomalies.mean(0)
    update = Update.of(torch.cat([matrix @ anomalies.T / (members - 1) ** 0.5, innovations[:, None]], 1)[None])
    after, prior = anomalies + update.change(anomalies[None])[0], anomalies.T.cov()
    total = matrix @ prior @ matrix.T + torch.eye(sensors)
    gain = prior @ matrix.T @ total.inverse()
    torch.testing.assert_close(after.mean(0), gain @ innovations)
    torch.testing.assert_close(after.T.cov(), prior - gain @ matrix @ prior)
    evidence = innovations @ (innovations - total.inverse() @ innovations) - total.logdet()
    assert float(update.evidence) == pytest.approx(float(evidence) / 2)


@pytest.mark.parametrize("lattice", [sp.Lattice(31, 2), sp.Lattice((9, 14), 1, (False, True))])
def test_a_sensor_changes_only_the_sites_near_it(lattice):
    regions, anomalies = Blocks(lattice, 6.0, torch.tensor([0])), torch.tensor([[1.0], [-1]]).double()
    update = regions.update(torch.tensor([[1.0, -1, 1]]).double())
    change = lattice.fields(regions.change(update, anomalies.expand(2, lattice.dim)).mean(0))
    axes = [torch.arange(size) for size in lattice.shape]
    axes = [
        axis.minimum(len(axis) - axis) if wraps else axis for axis, wraps in zip(axes, lattice.periodic, strict=True)
    ]
    distance = torch.stack(torch.meshgrid(*axes, indexing="ij")).double().norm(dim=0)
    assert (change[:, distance < 4] > 0).all() and not change[:, distance > 6 + 2**0.5].any()  # from a 2 × 2 block
    assert change.max() == change.flatten()[0]


@pytest.mark.parametrize(("sites", "members"), [(40, 40), (160, 10)])
def test_it_tracks_lorenz_96_and_finds_it_again_after_a_jump(sites, members):
    truth, x = ring(sites, 330)
    x = torch.cat([ring(sites, 80, seed=1)[1], x[80:]])
    found = sp.assimilate(truth, observe(x, 1.0), 0.05, noise=1.0, members=members, seed=0)
    assert error(found, x, 230) < 0.3 and found.spread[230:].mean() == pytest.approx(error(found, x, 230), rel=0.3)
    assert "Local" in found.summary()


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_few_members_follow_a_noisy_lattice_through_exact_sensors(noise):
    truth = sp.StencilLayer.from_terms(sp.Lattice(40), LORENZ96, sigma=2.0)
    x = truth.simulate(ring(40, 1)[1][0], 100, 0.05, seed=0)
    y = observe(x, noise, missing=0.4)
    few, many = (sp.assimilate(truth, y, 0.05, noise=noise, members=members, seed=0) for members in (None, 400))
    assert error(few, x, 20) < 1.4 * error(many, x, 20) and "Local" not in many.summary()


def test_inflation_makes_up_for_a_wrong_model():
    x, wrong = ring(20, 300)[1], sp.StencilLayer.from_terms(sp.Lattice(20), LORENZ96 | {(): 6.5})
    adapted = sp.assimilate(wrong, y := observe(x, 1.0), 0.05, noise=1.0, seed=0)
    with pytest.warns(sp.SPOpInfWarning, match="too narrow"):
        plain = sp.assimilate(wrong, y, 0.05, noise=1.0, inflation=1.0, seed=0)
    assert error(adapted, x, 100) < 0.6 and error(plain, x, 100) > 1.5 and "too large" in plain.summary()


def test_it_finds_the_phase_of_a_cycle_that_has_no_noise():
    cubic = [[-1.0, 0, -1, 0], [0, -1, 0, -1]]
    cycle = sp.SPOpInfLayer.from_operators(
        np.zeros((2, 2, 2)), [[1, -1], [1, 1]], features=sp.Monomials(3), feature_operator=cubic
    )
    cycle.initial_state, cycle.stepper = torch.tensor([1.0, 0.0]).double(), "torch"
    x = cycle.simulate([-1.0, 0.0], 60, 0.2)
    assert error(sp.assimilate(cycle, observe(x[:, :1], 0.1), 0.2, noise=0.1, operator=[0], seed=0), x, 30) < 0.05


def test_each_sensors_noise_is_estimated_and_too_much_is_warned_of():
    x = linear().simulate(np.zeros(3), 700, DT, seed=0)
    y = observe(x, levels := [0.15, 0.4, 0.8], missing=0.2)
    assert sp.assimilate(linear(), y, DT, seed=0).noise.tolist() == pytest.approx(levels, rel=0.2)
    with pytest.warns(sp.SPOpInfWarning, match="too wide"):
        sp.assimilate(linear(), y[:100], DT, noise=3.0, seed=0)


def test_every_way_to_name_the_sensors_gives_one_result():
    model, y = linear(), observe(linear().simulate(np.zeros(3), 30, DT, seed=0), 0.3, missing=0.3)
    model.names, y[:, 1] = ["a", "b", "c"], torch.nan
    two = y[:, [2, 0]]
    calls = [(two, operator) for operator in ([2, 0], ["c", "a"], np.eye(3)[[2, 0]], lambda a: a[:, [2, 0]])]
    calls += [(pd.DataFrame(two.numpy(), columns=["c", "a"]), None), (y.nan_to_num(1e36), None)]
    model.initial_state = torch.ones(3).double()
    expected = sp.assimilate(model, y, DT, noise=0.3, lag=3, seed=0)
    for values, operator in calls:
        found = sp.assimilate(model, values, DT, noise=0.3, operator=operator, lag=3, seed=0)
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.5)
        assert (found.mean - expected.mean).abs().mean() < 0.05


def test_the_noise_is_in_the_order_of_the_columns():
    model, levels = linear(), [0.5, 0.1, 0.01]
    model.names, y = ["a", "b", "c"], observe(linear().simulate(np.zeros(3), 30, DT, seed=0), levels[::-1])
    expected = sp.assimilate(model, y, DT, noise=levels[::-1], seed=0)
    for operator in (None, ["a", "b", "c"]):
        frame = pd.DataFrame(y.flip(1).numpy(), columns=["c", "b", "a"])
        found = pickle.loads(pickle.dumps(sp.assimilate(model, frame, DT, noise=levels, operator=operator, seed=0)))
        assert found.noise.tolist() == pytest.approx(levels) and (found.mean - expected.mean).abs().max() < 0.05


@pytest.mark.parametrize(
    ("gaps", "dt", "step"), [([2, 3], None, 1), ([5, 6], DT, 1), ([4, 6], None, 2), ([4], None, 4)]
)
def test_times_are_put_on_the_longest_step_that_they_share(gaps, dt, step):
    model, rows = linear(), np.cumsum([0, *gaps * 5])
    model.dt = DT
    frame = pd.DataFrame(np.ones((len(rows), 3)), index=pd.Index(DT * rows, name="time"))
    with quietly():
        found = sp.assimilate(model, frame, dt, noise=1.0, seed=0)
    assert found.dt == pytest.approx(step * DT) and len(found.mean) == 1 + rows[-1] // step


def test_times_that_skip_steps_are_rows_of_nan():
    y = observe(linear().simulate(np.zeros(3), 199, DT, seed=0), 0.3)
    y[[3, 4]], y[50:150] = torch.nan, torch.nan
    frame = pd.DataFrame(y.numpy(), index=pd.date_range("2001-01-01", periods=200)).dropna()
    found, expected = (sp.assimilate(linear(), each, DT, noise=0.3, lag=2, seed=0) for each in (frame, y))
    torch.testing.assert_close(found.mean, expected.mean)
    assert found.spread[100].min() > 2 * found.spread[40].max()


@pytest.mark.parametrize("memory", [False, True])
def test_inputs_and_the_season_reach_the_filter_and_its_forecast(memory):
    model = linear(input_operator=[[9.0], [0], [0]], period=3.0, seasonal_forcing=[[0.0, 0], [0, 0], [9, 0]])
    u = torch.randn(800, 1, generator=torch.Generator().manual_seed(1)).double()
    x = model.simulate(np.zeros(3), 799, DT, seed=0, u=u, t0=0.7)
    model = sp.MemoryModel(model, lags=2).fit(x, DT, u=u, t0=0.7) if memory else model
    found = sp.assimilate(model, observe(x[:100, :1], 0.3), DT, noise=0.3, operator=[0], u=u[:100], t0=0.7, seed=0)
    ahead = found.forecast(10, u=u[99:110], seed=0)
    assert error(found, x[:100], 30) < 1.2 * found.spread[30:].square().mean().sqrt() < 0.4 * x.std(0).min()
    assert (ahead.mean(1) - x[99:110]).square().mean().sqrt() < 0.5 * x.std(0).min()
    torch.testing.assert_close(ahead[0].mean(0), found.mean[-1])


def test_a_memory_on_a_lattice_is_filtered_locally():
    truth, x = ring(60, 400)
    model = sp.MemoryModel(truth, lags=1).fit(observe(x, 0.02), 0.05)
    found = sp.assimilate(model, observe(x[:120], 1.0, missing=0.3), noise=1.0, members=16, lag=2, seed=0)
    assert error(found, x[:120], 60) < 0.4


def test_points_of_a_field_count_what_the_basis_leaves_out(tmp_path):
    generator, x = torch.Generator().manual_seed(1), linear().simulate(np.zeros(3), 1500, DT, seed=0)
    fields = 5 + (x @ torch.randn(3, 48, generator=generator).double()).view(-1, 6, 8)
    fields += 0.3 * torch.randn(fields.shape, generator=generator)
    basis, model, points = (
        sp.POD.fit(fields, 3, weights=torch.arange(1.0, 9)),
        sp.SPOpInfLayer(3),
        [[0, 1], [5, 7], [2, 2]],
    )
    left_out = (fields - basis.decode(basis.encode(fields))).square().mean(0)
    model.fit(basis.encode(fields), DT, scheme="midpoint")
    model.basis = basis
    model.save(tmp_path / "model")
    model, (rows, columns) = sp.load(tmp_path / "model"), zip(*points, strict=True)
    found = sp.assimilate(model, fields[:150, rows, columns], noise=0.1, sensors=points, seed=0)
    torch.testing.assert_close(found.noise**2, 0.01 + left_out[rows, columns])
    assert (basis.decode(found.mean) - fields[:150]).std() < 0.4 * fields.std()
    gappy = torch.full_like(fields[:150], torch.nan)
    gappy[:, rows, columns] = fields[:150, rows, columns]
    assert sp.assimilate(model, gappy, noise=0.1, seed=0).log_likelihood == pytest.approx(found.log_likelihood, abs=3)


@pytest.mark.parametrize("local", [False, True])
def test_the_gradient_of_the_likelihood_is_its_slope(local):
    model, x = ring(24, 12) if local else (linear(), linear().simulate(np.zeros(3), 15, DT, seed=0))
    y, noise = observe(x, 0.5, missing=0.3), torch.tensor(0.6, dtype=torch.float64, requires_grad=True)

    def likelihood(noise, differentiable=False):
        options = {"members": 8, "inflation": 1.05, "seed": 0, "differentiable": differentiable}
        with pytest.MonkeyPatch.context() as patch:  # the first ensemble is held
            patch.setattr("torch_spopinf.assimilation.filter.climate_of", lambda *_: (observe(x[:1].expand(8, -1), 1),))
            return sp.assimilate(model, y, 0.05, noise=noise, **options).log_likelihood

    likelihood(noise, differentiable=True).backward()
    assert float(noise.grad) == pytest.approx((likelihood(0.6001) - likelihood(0.5999)) / 2e-4, rel=1e-4)
    before = likelihood(0.6)
    model.raw_linear.data[0, 1] += 1e-6
    assert float(model.raw_linear.grad[0, 1]) == pytest.approx((likelihood(0.6) - before) / 1e-6, rel=1e-3)


def test_a_diverged_member_is_replaced_and_warned_of():
    truth, x = ring(8, 60)
    x[26:31] += 300.0 * torch.arange(8)  # too long to pass for a spike
    with pytest.warns(sp.SPOpInfWarning) as caught:
        found = sp.assimilate(truth, x, 0.05, noise=0.01, seed=0)
    assert any("diverged" in str(each.message) for each in caught)
    assert found.mean.isfinite().all() and error(found, x, 50) < 0.1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": torch.zeros(9, 2)}, "say by operator"),
        ({"y": torch.full((9, 3), math.nan)}, "no value"),
        ({"operator": [0, 1, 3]}, "from 0 to 2"),
        ({"operator": lambda a: a[:, :2]}, "gives 2 values"),
        ({"operator": torch.sqrt}, "finite everywhere"),
        ({"sensors": [0, 1, 2]}, "no basis"),
        ({"noise": [1, 2]}, "one standard deviation"),
        ({"noise": None, "y": torch.rand(3, 3)}, "too few observations"),
        ({"inflation": 0.5}, "at least 1"),
        ({"members": 1}, "at least 2"),
        ({"model": sp.SPOpInfLayer(3)}, "fit_to_observations"),
        ({"y": [torch.ones(9, 3), torch.ones(7, 3)]}, "takes one record"),
        ({"y": [[1.0, None, 2.0]] * 9}, "Write NaN"),
        ({"noise": np.ones((9, 3))}, r"has shape \(9, 3\)"),
        ({"operator": lambda x, u: x}, "states alone"),
        ({"after": torch.ones(3)}, "earlier call"),
    ],
)
def test_bad_input_is_refused(arguments, words):
    with pytest.raises(sp.SPOpInfError, match=words):
        sp.assimilate(**{"model": linear(), "y": torch.ones(9, 3), "dt": DT, "noise": 1.0} | arguments)


@pytest.mark.parametrize("count", [1, 4])
def test_the_noise_of_a_step_is_exact_and_uncorrelated_with_the_past(count):
    generator = torch.Generator().manual_seed(count)
    now, past = (1e3 + torch.randn(30, *shape, generator=generator).double() for shape in ((3,), (4, 3)))
    past[:, 0], past[:, 1, 0] = 2 * now, 5.0  # one follows from the others, and one is the same for all
    total = balanced_draws(count, (now, past, None), generator).sum(0)
    covariance = torch.cat([total, now, past.flatten(1)], dim=1).T.cov()[:3]
    torch.testing.assert_close(covariance, count * torch.eye(3, 18).double(), atol=1e-5, rtol=0)
    assert total.mean(0).abs().max() < 1e-10


@pytest.mark.parametrize("members", [2, 3, 8, 41])
def test_a_rotation_keeps_the_moments_and_the_first_member(members):
    generator = torch.Generator().manual_seed(members)
    values = torch.randn(members, 4, generator=generator).double()
    (turned,) = Rotation(members, generator, values.device)((values,))
    torch.testing.assert_close((turned.mean(0), turned.T.cov(), turned[0]), (values.mean(0), values.T.cov(), values[0]))
    assert members < 4 or (turned - values)[2:].norm() > 0.2 * values.norm()


@pytest.mark.parametrize("members", [5, 30])
@pytest.mark.parametrize("lattice", [None, sp.Lattice(31, 2), sp.Lattice((9, 14), 1, (False, True))])
def test_the_kernels_give_the_update_that_torch_does(lattice, members):
    generator, dim = torch.Generator().manual_seed(members), lattice.dim if lattice else 12
    sensed = torch.randperm(dim, generator=generator)[: 2 * dim // 3]
    regions = Whole() if lattice is None else Blocks(lattice, 7.0, sensed)
    table, values = (
        torch.randn(*shape, generator=generator).double() for shape in [(len(sensed), members + 1), (members, 2, dim)]
    )

    def outcome():
        update = regions.update(table)
        return regions.updated(update, values), update.evidence, update.surprise

    with torch.no_grad():  # which the kernels need
        compiled = outcome()
    torch.testing.assert_close(compiled, outcome())


@pytest.mark.parametrize("size", [16, pytest.param(32, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("share", "noise", "damping"), [(0.5, 0.03, 0.0), (0.25, 0.1, 0.1), (0.06, 0.3, 0.02)])
def test_the_spread_is_near_the_error_on_a_plane(size, share, noise, damping):
    terms = {((0, 0),): -4 - damping} | {(offset,): 1 for offset in [(0, 1), (0, -1), (1, 0), (-1, 0)]}
    truth = sp.StencilLayer.from_terms(sp.Lattice((size, size)), terms, sigma=0.5)
    x = truth.simulate(torch.zeros(truth.dim).double(), 400, 0.1, seed=size)[-80:]
    sites = torch.randperm(truth.dim, generator=torch.Generator().manual_seed(0))[: int(share * truth.dim)]
    found = sp.assimilate(truth, observe(x[:, sites], noise), 0.1, noise=noise, operator=sites, seed=0)
    ratio = float(found.spread[30:].square().mean().sqrt()) / error(found, x, 30)
    assert 0.7 < ratio < 1.3
