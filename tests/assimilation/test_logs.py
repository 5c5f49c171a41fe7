"""The filter on sensors as they are logged: at odd times, with markers and labels, and a little at a time."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.errors import quietly

DRIFT, DT, NOISE = np.array([[-0.3, 1.0, 0.0], [-1.0, -0.3, 0.4], [0.0, -0.4, -0.5]]), 0.1, 0.1
NAMES = ["north", "mill", "quay"]


def linear(offset=0.0, **driving):
    model = sp.SPOpInfLayer.from_operators(np.zeros((3, 3, 3)), DRIFT, -DRIFT @ np.full(3, offset), 0.7, **driving)
    model.names, model.dt = NAMES, DT
    return model


def record(rows=100, model=None, **driving):
    x = (model or linear()).simulate(np.zeros(3), rows - 1, seed=0, **driving).numpy()
    return x, x + NOISE * np.random.default_rng(1).normal(size=x.shape)


def frame(values, times):
    return pd.DataFrame(values, pd.Index(times, name="time"), NAMES)


def mean(y, model=None, **options):
    return sp.assimilate(model or linear(), y, **{"noise": NOISE, "seed": 0} | options).mean


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("apart", [0.0005, 0.08])
def test_sensors_that_log_a_moment_apart_share_a_step(dated, apart):
    _, y = record()
    steps = (np.arange(len(y))[:, None] + apart * np.arange(3)).ravel()
    one_a_row = np.where(np.eye(3), y[:, None], np.nan).reshape(-1, 3)
    times = pd.Timestamp("2021-03-01") + pd.to_timedelta(steps, "h") if dated else DT * steps
    found = sp.assimilate(linear(), frame(one_a_row, times), noise=NOISE, seed=0)
    torch.testing.assert_close(found.mean, mean(y))
    assert f"by at most {apart:g} of it" in found.summary()


def test_two_close_stamps_do_not_set_the_step():
    _, y = record(150)
    times = np.insert(DT * np.arange(150), 71, 70 * DT + 0.001)
    torch.testing.assert_close(mean(frame(np.insert(y, 71, y[70], axis=0), times)), mean(y))


@pytest.mark.parametrize("seed", range(5))
def test_jittered_stamps_with_gaps_find_their_steps(seed):
    random, (_, y) = np.random.default_rng(seed), record()
    kept = np.sort([0, 99, *random.choice(np.arange(1, 99), 60, replace=False)])
    expected = np.full_like(y, np.nan)
    expected[kept] = y[kept]
    times = 1e3 + DT * (kept + random.uniform(-0.08, 0.08, len(kept)))
    torch.testing.assert_close(mean(frame(y[kept], times)), mean(expected))


def test_irregular_times_are_rounded_only_on_request():
    x = linear().simulate(np.zeros(3), 3000, DT / 10, seed=0).numpy()
    kept = np.sort([0, *np.random.default_rng(0).choice(np.arange(1, 3000), 100, replace=False)])
    y = frame(x[kept], DT / 10 * kept + np.random.default_rng(0).uniform(0, 1e-3, len(kept)))
    with pytest.raises(sp.DataError, match="such as dt=0.04"):
        mean(y)
    with pytest.raises(sp.DataError, match="too far"):
        mean(y, dt=1.0)
    found = sp.assimilate(linear(), y, 0.04, noise=NOISE, seed=0)
    assert len(found.mean) == pytest.approx(kept[-1] / 4, abs=2) and "moved to the nearest step" in found.summary()
    assert (found.mean[found.observed.steps.rows].numpy() - x[kept]).std() < NOISE


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("marker", "share"), [(-999, 0.01), (-99.9, 0.3), (-999, 0.6)])
def test_markers_are_left_out_however_many_there_are(marker, share, dtype):
    y = record(200)[1].astype(dtype)
    absent = np.random.default_rng(2).random(y.shape) < share
    with pytest.warns(sp.SPOpInfWarning, match=f"Readings of {marker} were taken for markers"):
        found = mean(np.where(absent, dtype(marker), y))
    assert found.equal(mean(np.where(absent, np.nan, y)))


def test_a_lone_spike_is_left_out_and_real_bursts_are_kept():
    _, y = record(400)
    spiky = y.copy()
    spiky[40, 1], y[40, 1] = 543.21, np.nan
    with pytest.warns(sp.SPOpInfWarning, match="543.21 in row 40 of column 1"):
        assert mean(spiky).equal(mean(y))
    y[200:210, 0] += 200 * np.exp(-0.5 * np.arange(10))
    with quietly():
        found = sp.assimilate(linear(), y, noise=NOISE, seed=0)
    assert found.innovations[200:210].isfinite().all() and found.mean[:, 0].max() > 100


def test_a_list_of_masked_rows_keeps_its_masks():
    y = record()[1]
    masked = np.ma.masked_where(np.random.default_rng(0).random(y.shape) < 0.3, y)
    assert mean(list(masked)).equal(mean(masked.filled(np.nan)))


def test_the_labels_of_the_noise_and_the_operator_count():
    _, y = record()
    levels = pd.Series([0.1, 0.2, 0.4], NAMES)
    for values in (y, pd.DataFrame(y, columns=NAMES)):
        assert mean(values, noise=levels[::-1]).equal(mean(values, noise=levels.to_numpy()))
    matrix = pd.DataFrame([[1.0, 0, 0.5], [0, 1, -1]], ["sum", "difference"], NAMES)
    seen = pd.DataFrame(y @ matrix.to_numpy().T, columns=matrix.index)
    assert mean(seen, operator=matrix.iloc[::-1, ::-1]).equal(mean(seen.to_numpy(), operator=matrix.to_numpy()))


@pytest.mark.parametrize("knows_a_state", [False, True])
def test_the_first_ensemble_does_not_depend_on_an_offset(knows_a_state):
    (x, y), model = record(), linear(1e5)
    model.initial_state = torch.full((3,), 1e5).double() if knows_a_state else None
    found = sp.assimilate(model, y[:, :1] + 1e5, noise=NOISE, operator=[0], seed=0)
    assert np.abs(found.mean[0].numpy() - 1e5 - x[0]).max() < 2 and found.spread[0].max() < 2


def test_a_function_of_many_sites_needs_no_matrix_of_them(monkeypatch):
    model = sp.StencilLayer.from_terms(sp.Lattice(600), {(0,): -1}, sigma=1.0)
    y, largest = torch.randn(3, 60, generator=torch.Generator().manual_seed(0)), []

    def every_tenth(states):
        largest.append(states.numel())
        return states[:, ::10]

    monkeypatch.setattr("torch_spopinf.assimilation.sensors.BLOCK_VALUES", 6000)
    with quietly():
        found, expected = (mean(y, model, dt=DT, operator=each) for each in (every_tenth, range(0, 600, 10)))
    torch.testing.assert_close(found, expected)
    assert max(largest) <= 32 * 600


def test_a_stuck_sensor_and_estimates_below_zero_are_named():
    x, y = record(200)
    y[:, 1] = 0.25
    with pytest.warns(sp.SPOpInfWarning, match="mill shows 0.25 throughout"):
        mean(pd.DataFrame(y, columns=NAMES), noise=0.5)
    x[x[:, 0] < 0, 0] = np.nan
    with pytest.warns(sp.SPOpInfWarning, match="north is never negative"):
        mean(pd.DataFrame(x, columns=NAMES))


@pytest.mark.parametrize("kind", ["layer", "driven", "memory", "lattice"])
def test_a_record_filtered_in_parts_agrees_with_the_whole(kind):
    model, u, options = linear(), None, {"operator": [0, 2]}
    if kind == "driven":
        model = linear(input_operator=[[9.0], [0], [0]], period=3.0, seasonal_forcing=[[0.0, 0], [0, 0], [9, 0]])
        u = np.random.default_rng(3).normal(size=(600, 1))
    if kind == "lattice":
        model = sp.StencilLayer.from_terms(sp.Lattice(60), {(-1,): 1, (0,): -2.2, (1,): 1}, sigma=0.7)
        model.dt, options = DT, {"operator": range(0, 60, 2)}
    start = {"t0": 0.7} if kind == "driven" else {}
    x = model.simulate(np.zeros(model.dim), 599, seed=0, u=u, **start)
    model = sp.MemoryModel(model, lags=2).fit(x, DT) if kind == "memory" else model
    y = x[:80, list(options["operator"])]
    y = y + NOISE * torch.randn(y.shape, generator=torch.Generator().manual_seed(1))

    def part(first, last, **keywords):
        with quietly():
            return sp.assimilate(model, y[first:last], u=None if u is None else u[first:last], **keywords)

    whole, other = (part(0, 80, noise=NOISE, seed=seed, **options, **start) for seed in (0, 1))
    parts = [part(0, 40, noise=NOISE, seed=0, **options, **start)]
    for first, last in [(40, 41), (41, 42), (42, 80)]:
        parts.append(part(first, last, after=parts[-1], seed=0))
    joined = torch.cat([each.mean for each in parts])
    between_seeds = (other.mean - whole.mean)[40:].square().mean().sqrt()
    standard_error = (whole.spread[40:].square().mean() / whole.members).sqrt()
    assert (joined - whole.mean)[40:].square().mean().sqrt() < max(1.5 * between_seeds, standard_error)
    sampling_error = (2 * whole.members) ** -0.5  # of an ensemble's standard deviation
    assert float(parts[-1].spread.mean() / whole.spread[42:].mean()) == pytest.approx(1, abs=sampling_error)
    ahead = [each.forecast(5, u=None if u is None else u[79:85], seed=0).mean(1) for each in (parts[-1], whole)]
    assert (ahead[0] - ahead[1]).abs().mean() < whole.spread.mean()


def test_a_later_part_is_placed_by_its_stamps_and_matched_by_its_names():
    y = frame(record()[1], pd.date_range("2021-03-01", periods=100, freq="h"))
    first = sp.assimilate(linear(), y[:50], noise=[0.1, 0.2, 0.3], seed=0)
    later = sp.assimilate(linear(), y[55:][["quay", "north"]], after=first, seed=0)
    assert len(later.mean) == 50 and later.innovations[:5].isnan().all() and later.innovations[5, 0].isfinite()
    assert later.noise.tolist() == pytest.approx([0.1, 0.2, 0.3]) and later.innovations[:, 1].isnan().all()
    with pytest.raises(sp.DataError, match="at or before the last step"):
        sp.assimilate(linear(), y[49:], after=first)
    with pytest.raises(sp.SPOpInfError, match="Leave out dt, members"):
        sp.assimilate(linear(), y[50:], after=first, members=5)


def test_live_rows_keep_the_columns_and_may_be_empty_or_marked():
    x, y = record()
    table = pd.DataFrame(y, columns=NAMES)[["quay", "north", "mill"]]
    latest = sp.assimilate(linear(), table[:50], noise=NOISE, seed=0)
    rows = table.to_numpy()[50:53].copy()
    rows[0], rows[1, 2] = np.nan, -999
    with quietly():
        for row in range(3):
            latest = sp.assimilate(linear(), rows[row : row + 1], after=latest, seed=0)
    assert np.abs(latest.mean[0].numpy() - x[52]).max() < 4 * NOISE and latest.summary()
