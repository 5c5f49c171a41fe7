"""Whatever carries time, names or coordinates is read alike by every function and command, or refused."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_spopinf as sp
from torch_spopinf.cli import main
from torch_spopinf.errors import quietly

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")
NAMES, FIRST, CUT = ["a", "b", "c"], 5, 400
TIMES = FIRST + np.arange(640.0)
MONTHS = pd.date_range("1950-06-01", periods=len(TIMES), freq="MS")
DAYS = pd.date_range("1970-01-06", periods=len(TIMES), freq="D")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def z():
    """Three states that follow a season of 12 steps, each in its own way."""
    rng, states = np.random.default_rng(0), [np.zeros(3)]
    for time in TIMES[:-1]:
        forcing = np.array([2, 1, 0.5]) * np.cos(2 * np.pi * (time + 0.5) / 12 + np.arange(3))
        states.append(np.array([0.6, 0.3, 0.5]) * states[-1] + forcing + 0.3 * rng.normal(size=3))
    return np.array(states)


def fitted(*arguments, **keywords):
    layer = sp.SPOpInfLayer(3, period=12, harmonics=1, support={"quadratic": False})
    with quietly():  # of a base that is too crude by itself
        layer.fit(*arguments, **keywords)
    return sp.MemoryModel(layer, [1]).fit(*arguments, **keywords, ridge=1e-3)


@pytest.fixture(scope="module")
def model(z):
    return fitted(pd.DataFrame(z[:CUT], columns=NAMES), t=TIMES[:CUT])


def as_frame(z, rows, order):
    return pd.DataFrame(z[rows], pd.Index(TIMES[rows], name="time"), NAMES).iloc[:, order]


def as_array(z, rows, order):
    array = xr.DataArray(z[rows], {"time": TIMES[rows], "state": NAMES}).isel(state=order)
    return array.T if order[0] else array


def as_series(z, rows, order):
    as_frame(z, rows, order).to_csv("series.csv")
    return sp.read_series("series.csv", time_column="time")


def command(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", [as_frame, as_array, as_series])
def test_one_record_in_any_form_and_order_gives_the_same_results(z, model, form, seed):
    rng = np.random.default_rng(seed)
    order, later = rng.permutation(3).tolist(), slice(CUT + rng.integers(1, 12), None)
    training, unseen, t0 = form(z, slice(CUT), order), form(z, later, order), TIMES[later][0]

    torch.testing.assert_close(fitted(training).layer.linear, model.layer.linear[order][:, order])
    torch.testing.assert_close(model.forecast(unseen, 3, seed=0), model.forecast(z[later], 3, t0=t0, seed=0))
    found = sp.verify(model, unseen, leads=[2], starts=20, training=training)
    plain = sp.verify(model, z[later], leads=[2], starts=20, t0=t0, training=z[:CUT], training_t0=FIRST)
    torch.testing.assert_close(found.energy_score, plain.energy_score)
    torch.testing.assert_close(found.baselines["var"].energy_score, plain.baselines["var"].energy_score)


@pytest.mark.filterwarnings("ignore:Calibration did not")
@pytest.mark.parametrize("form", [as_frame, as_array])
def test_calibration_takes_them_too(z, model, form):
    model.save("model")
    given, plain = form(z, slice(CUT + 3, None), [2, 0, 1]), {"x": z[CUT + 3 :], "dt": 1, "t0": TIMES[CUT + 3]}
    found, expected = (sp.calibrate(sp.load("model"), **data, rounds=10) for data in ({"x": given}, plain))
    assert found.after == pytest.approx(expected.after)


def test_the_commands_agree_with_python(z, model, capsys):
    model.save("model.safetensors")
    as_frame(z, slice(CUT), [1, 2, 0]).to_csv("early.csv")
    as_frame(z, slice(CUT + 7, None), [2, 1, 0]).to_csv("late.csv")
    as_frame(z, slice(CUT), [1, 2, 0]).to_csv("bare early.csv", index=False)
    as_frame(z, slice(CUT + 7, None), [2, 1, 0]).to_csv("bare late.csv", index=False)
    late = {"t0": TIMES[CUT + 7], "seed": 0}
    expected = sp.verify(model, z[CUT + 7 :], leads=[2], training=z[:CUT], training_t0=FIRST, **late)
    for files in (
        ["late.csv", "--training", "early.csv"],
        ["bare late.csv", "--t0", late["t0"], "--training", "bare early.csv"],
        ["bare late.csv", "--t0", late["t0"], "--training", "bare early.csv", "--training-t0", FIRST + 12],
    ):
        found = command(capsys, "verify", "model.safetensors", *files, "--leads", 2)
        assert found["energy_score"] == pytest.approx(expected.energy_score.tolist())
        assert found["baselines"]["var"]["energy_score"] == pytest.approx(
            expected.baselines["var"].energy_score.tolist()
        )
    command(capsys, "forecast", "model.safetensors", "late.csv", "--steps", 3, "--members", 4, "--out", "f.npy")
    assert np.load("f.npy") == pytest.approx(model.forecast(z[CUT + 7 :], 3, 4, **late).numpy())


@pytest.mark.parametrize("index", [MONTHS, MONTHS.to_period("M"), DAYS], ids=["months", "periods", "days"])
def test_dates_are_put_on_the_clock_of_a_fit_with_dt(z, index):
    frame = pd.DataFrame(z, index, NAMES)
    fitted(frame[:CUT], 1.0).save("model")
    model = sp.load("model")
    expected = model.forecast(z[CUT + 7 :], 2, t0=CUT + 7, seed=0)
    torch.testing.assert_close(model.forecast(frame[CUT + 7 :], 2, seed=0), expected, atol=0.05, rtol=0)
    scores = sp.verify(model, frame[CUT + 7 :], leads=[2], training=frame[3:CUT])
    assert scores.over(scores.baselines["var"])[0].item() == pytest.approx(1, abs=0.1)


def test_stated_dates_are_put_on_that_clock_too(z):
    frame = pd.DataFrame(z, MONTHS, NAMES)
    model = fitted(frame[:CUT], 1.0)
    expected = model.forecast(frame[-2:], 1, seed=0)
    torch.testing.assert_close(model.forecast(z[-2:], 1, t0=MONTHS[-2], seed=0), expected, atol=0.05, rtol=0)
    found, own = (
        sp.verify(model, *given, leads=[1], **t) for given, t in (([z[CUT:]], {"t": MONTHS[CUT:]}), ([frame[CUT:]], {}))
    )
    assert found.energy_score.item() == pytest.approx(own.energy_score.item(), rel=0.05)
    with quietly():
        model.layer.refit(frame[7:CUT], 1.0)
    assert model.layer.initial_time == pytest.approx(CUT - 1, abs=0.1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("rows", [1, 2, 3, 200])
def test_a_model_from_the_command_places_dates_whatever_the_length_of_the_history(z, rows, capsys):
    frame = pd.DataFrame(z, MONTHS.rename("date"), NAMES)
    frame[:CUT].to_csv("monthly.csv")
    command(capsys, "fit", "monthly.csv", "--dt", 1, "--period", 12, "--harmonics", 1, "--out", "model.safetensors")
    ensemble = sp.load("model.safetensors").forecast(frame[-1 - rows : -1], 1, 200, seed=0)
    assert ensemble[1].mean(0).numpy() == pytest.approx(z[-1], abs=0.9)


@pytest.mark.parametrize("clock", [None, [0.0, 1.0, False]], ids=["not saved", "without dates"])
def test_dates_that_a_model_cannot_place_are_not_guessed_at(z, clock):
    model = fitted(z[:CUT], 1.0)
    model.layer.clock = clock
    with pytest.warns(sp.SPOpInfWarning, match="nothing says when"):
        found = model.forecast(pd.DataFrame(z, DAYS), 1, seed=0)
    assert found.equal(model.forecast(z, 1, t0=0, seed=0))


def test_dated_runs_keep_their_phases_in_a_fit_with_dt(z):
    frame = pd.DataFrame(z, DAYS, NAMES)
    found, expected = fitted([frame[:200], frame[205:]], 1.0), fitted([z[:200], z[205:]], 1.0, t0=[0, 205])
    torch.testing.assert_close(found.state_dict(), expected.state_dict())


def test_the_fitted_record_is_known_by_its_end_and_anything_else_is_warned_of(z, model):
    scores = sp.verify(model, z[CUT:], leads=[2], t0=TIMES[CUT], training=z[:CUT])
    assert scores.over(scores.baselines["var"])[0].item() == pytest.approx(1, abs=0.1)
    assert model.forecast(z[:CUT], 2, seed=0).equal(model.forecast(z[:CUT], 2, t0=FIRST, seed=0))
    for call in (lambda: model.forecast(z, 2), lambda: model.simulate(z[9], 2), lambda: sp.verify(model, z, starts=5)):
        with pytest.warns(sp.SPOpInfWarning, match="nothing says when"):
            call()
    with pytest.warns(sp.SPOpInfWarning, match="Pass training_t0"):
        sp.verify(model, z, starts=5, t0=FIRST, training=z[:300])
    with pytest.warns(sp.SPOpInfWarning, match="another season"):
        model.forecast(as_frame(z, slice(None), [0, 1, 2]), 2, t0=0.0)


def test_a_step_or_a_gap_that_the_stamps_show_is_not_passed_over(z, model):
    frame = as_frame(z, slice(None), [0, 1, 2])
    with pytest.warns(sp.SPOpInfWarning, match="unbroken past"):
        model.forecast(frame.drop(index=TIMES[-2]), 2)
    with pytest.raises(sp.SPOpInfError, match="only at the step of its record"):
        sp.verify(model, frame[::2])
    with pytest.raises(sp.DataError, match="run backwards"):
        model.forecast(frame.iloc[::-1], 2)
    with pytest.warns(sp.SPOpInfWarning, match="own step of 2 is used"):
        assert sp.verify(model.layer, frame[::2], leads=[1], starts=5).dt == 2
    with pytest.raises(sp.DataError, match="same step in both"):
        sp.verify(model, frame, training=frame[::2])


def test_other_names_are_matched_warned_of_or_refused(z, model):
    def forecast(names, order):
        return model.forecast(pd.DataFrame(z[:, order], columns=names), 1, t0=FIRST, seed=0)

    expected = forecast(NAMES, [0, 1, 2])
    with pytest.warns(sp.SPOpInfWarning, match="matched to a, b, c by name"):
        assert forecast(["B", "A", "C"], [1, 0, 2]).equal(expected)
    with pytest.warns(sp.SPOpInfWarning, match="taken, in that order"):
        assert forecast(["x", "y", "z"], [0, 1, 2]).equal(expected)
    with pytest.raises(sp.DataError, match="no column c"):
        forecast(["b", "a", "z"], [1, 0, 2])


@pytest.mark.parametrize("ends", [(100, 207), (100, 230)], ids=["equal", "unequal"])
def test_a_list_of_runs_is_forecast_run_by_run(z, model, ends):
    rows = [slice(0, ends[0]), slice(107, ends[1])]
    stacked = np.stack([z[end - 5 : end] for end in ends], axis=1)
    expected = model.forecast(stacked, 2, t0=TIMES[[end - 5 for end in ends]], seed=0)
    torch.testing.assert_close(model.forecast([z[part] for part in rows], 2, t0=TIMES[[0, 107]], seed=0), expected)
    torch.testing.assert_close(model.forecast([as_frame(z, part, [2, 0, 1]) for part in rows], 2, seed=0), expected)


def test_a_simulated_season_is_stamped_with_its_own_time(model, capsys):
    model.save("model.safetensors")
    command(capsys, "simulate", "model.safetensors", "--steps", 2, "--out", "path.npz")
    assert np.load("path.npz")["time"].tolist() == TIMES[CUT - 1 : CUT + 2].tolist()


class TestPlans:
    """The state all but copies the input of the step before."""

    @pytest.fixture(autouse=True)
    def files(self, in_a_folder):
        u = np.random.default_rng(0).uniform(0, 20, 200)
        x = np.concatenate([[0], u[:-1]]) + 1e-3 * np.random.default_rng(1).normal(size=200)
        self.table = pd.DataFrame({"t": 0.5 * np.arange(200), "x": x, "u": u})
        self.table.to_csv("past.csv", index=False)
        base = sp.SPOpInfLayer.from_operators([[[0.0]]], [[0.0]], input_operator=[[0.0]])
        base.names, base.input_names = ["x"], ["u"]
        sp.MemoryModel(base, 0).fit(x, 0.5, u=u[:, None], guard=False, ridge=1e-9).save("model.safetensors")

    def forecast(self, times):
        pd.DataFrame({"t": times, "u": 1 + np.arange(len(times))}).to_csv("plan.csv", index=False)
        words = "forecast model.safetensors past.csv --steps 4 --future-inputs plan.csv --members 1 --out f.npy"
        return main(words.split()) or np.load("f.npy")[2:, 0, 0].round().tolist()

    def test_one_that_starts_early_is_taken_from_the_right_row(self):
        assert self.forecast(100 + 0.5 * np.arange(6)) == [1, 2, 3]
        assert self.forecast(99.5 + 0.5 * np.arange(6)) == [2, 3, 4]

    @pytest.mark.parametrize("times", [100 + np.arange(6), [100, 100.5, 101.5, 102, 102.5], 101 + 0.5 * np.arange(6)])
    def test_another_step_a_gap_or_a_late_start_is_refused(self, times, capsys):
        assert self.forecast(times) == 1 and "plan.csv" in capsys.readouterr().err

    def test_one_that_counts_from_zero_is_warned_of(self, capsys):
        assert self.forecast(0.5 * np.arange(6)) == [1, 2, 3] and "do not follow on" in capsys.readouterr().err

    def test_in_python_inputs_with_other_times_are_warned_of(self):
        table = self.table.set_index("t")
        with pytest.warns(sp.SPOpInfWarning, match="its times are not theirs"):
            sp.load("model.safetensors").forecast(table[["x"]].iloc[:10], 2, u=table[["u"]].iloc[1:13])
        with pytest.warns(sp.SPOpInfWarning, match="beyond the history"):
            sp.load("model.safetensors").forecast(table[["x"]].iloc[:2], 2, u=table[["u"]].iloc[[0, 1, 2, 9]])

    def test_each_run_of_a_list_has_its_own_inputs(self):
        runs, model = [np.zeros((3, 1)), np.zeros((5, 1))], sp.load("model.safetensors")
        for u in ([np.array([3.0]), np.array([7.0])], [np.full((4, 1), 3.0), np.arange(3.0, 9)[:, None]]):
            assert model.forecast(runs, 1, 1, u=u)[1].flatten().tolist() == pytest.approx([3, 7], abs=0.01)


class TestFields:
    @pytest.fixture
    def field(self):
        rng = np.random.default_rng(0)
        values = 5 + np.einsum("tk,kij->tij", rng.normal(size=(60, 2)), rng.normal(size=(2, 3, 4)))
        coordinates = {"time": DAYS[:60], "lat": [-10.0, 0, 10], "lon": [0.0, 90, 180, 270]}
        return xr.DataArray(values, coordinates, name="sst", attrs={"units": "degC"})

    def reordered(self, field, seed):
        rng = np.random.default_rng(seed)
        other = field.isel(lat=rng.permutation(3), lon=rng.permutation(4))
        other = other.assign_coords(lon=(other.lon + 180) % 360 - 180).transpose(*rng.permutation(field.dims))
        return other.rename(lat="latitude", lon="longitude") if seed % 2 else other

    @pytest.mark.filterwarnings("ignore")
    @pytest.mark.parametrize("seed", range(4))
    def test_a_field_is_matched_to_its_basis_by_its_coordinates(self, field, seed, capsys):
        basis, other = sp.POD.fit(field, 2), self.reordered(field, seed)
        torch.testing.assert_close(basis.encode(other), basis.encode(field.values))
        field.to_netcdf("grid.nc")
        other.to_netcdf("other.nc")
        joint = command(capsys, "fit", "grid.nc", "other.nc", "--rank", 2, "--out", "model.safetensors")
        assert joint["basis"]["energy_fraction"] == pytest.approx(1) and joint["transitions"] == 118
        command(capsys, "forecast", "model.safetensors", "other.nc", "--steps", 1, "--members", 1, "--out", "f.npy")
        assert np.load("f.npy")[0, 0] == pytest.approx(field.values[-1])

    def test_so_are_snapshots_in_a_list_stacked_variables_and_columns(self, field):
        basis, flipped = sp.POD.fit(field, 2), field.isel(lat=slice(None, None, -1))
        torch.testing.assert_close(basis.encode(list(flipped[:3])), basis.encode(field[:3]))
        both = xr.Dataset({"u": field, "v": field**2})
        frame = pd.DataFrame(field.values[:, 0], columns=list("wxyz"))
        for given, other in ((both.to_dataarray(), both[["v", "u"]].to_dataarray()), (frame, frame.iloc[:, ::-1])):
            sp.POD.fit(given, 2).save("basis")
            torch.testing.assert_close(sp.POD.load("basis").encode(other), sp.POD.load("basis").encode(given))

    def test_another_unit_is_refused_and_other_points_are_warned_of(self, field):
        basis = sp.POD.fit(field, 2)
        with pytest.raises(sp.DataError, match="is in K, where degC was expected"):
            basis.encode((field + 273.15).assign_attrs(units="K"))
        with pytest.warns(sp.SPOpInfWarning, match="in Celsius"):
            basis.encode(field.assign_attrs(units="Celsius"))
        with pytest.warns(sp.SPOpInfWarning, match="along lat are not the expected ones"):
            basis.encode(field.assign_coords(lat=field.lat + 30))
