"""What a fit accepts, and how it refuses the rest."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, distance, fitted, flat
from torch_spopinf.data.checks import as_record

pytestmark = ref.QUIET
X = ref.record(3, 300)
T = DT * np.arange(len(X))
FRAME = pd.DataFrame(X, columns=["u", "v", "w"])


def changed(values, place, value):
    values = values.copy()
    values[place] = value
    return values


def pairs(x, usable):
    return sp.Transitions(x[:-1][usable], x[1:][usable], DT)


FORMS = {
    "tensor": torch.from_numpy,
    "tensor in a graph": lambda x: torch.from_numpy(x).requires_grad_() * 1,
    "column-major": np.asfortranarray,
    "reversed view": lambda x: x[::-1].copy()[::-1],
    "big-endian": lambda x: x.astype(">f8"),
    "long double": lambda x: x.astype(np.longdouble),
    "matrix": lambda x: x.view(np.matrix),
    "masked array": np.ma.array,
    "nested lists": np.ndarray.tolist,
    "list of rows": list,
    "list of tensor rows": lambda x: list(torch.from_numpy(x)),
    "data frame": pd.DataFrame,
    "nullable data frame": lambda x: pd.DataFrame(x, dtype="Float64"),
    "ensemble of one": lambda x: x[:, None],
    "cell array": lambda x: np.array([x[:100], x[99:]], dtype=object)[None],
    "overlapping pieces": lambda x: (x[:100], torch.from_numpy(x[99:101]), pd.DataFrame(x[100:])),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_a_record_gives_the_same_fit(form):
    layer, x = sp.SPOpInfLayer(3), X.copy()
    layer.fit(form(x), DT)
    assert distance(flat(layer), flat(fitted(X)[0])) < 1e-12
    assert (layer.dt, layer.initial_state.tolist()) == (DT, X[-1].tolist())
    assert (x == X).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float16, np.int16, np.uint8, np.int64])
def test_narrow_types_are_accumulated_in_float64(dtype):
    x = (30 * X + 120).astype(dtype)
    assert distance(flat(fitted(x)[0]), flat(fitted(x.astype(float))[0])) < 1e-12


@pytest.mark.parametrize("dt", [np.float64(DT), np.array(DT), np.array([[DT]]), torch.tensor(DT, dtype=torch.float64)])
def test_forms_of_the_step(dt):
    assert fitted(X, dt)[0].dt == DT


@pytest.mark.parametrize(("dtype", "order"), [(np.float64, "C"), (np.float32, "F"), (">f4", "C")])
def test_a_read_only_memory_map_is_fitted_in_place(tmp_path, dtype, order):
    x = np.asarray(ref.record(3, 300, members=500).swapaxes(0, 1).reshape(-1, 3), dtype, order)
    np.save(tmp_path / "x.npy", x)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The given NumPy")
        layer, _ = fitted(mapped)
    assert distance(flat(layer), flat(fitted(x.astype(float))[0])) < 1e-10
    if mapped.dtype.isnative:
        assert as_record(mapped, DT).runs[0].states.data_ptr() == mapped.ctypes.data


def test_column_names_become_the_states_names():
    assert fitted(FRAME)[0].names == ["u", "v", "w"]


BAD = {
    "transposed": ({"x": X.T}, r"x\.T"),
    "transposed in a list": ({"x": [X, X.T]}, r"x\[1\]\.T"),
    "wrong width": ({"x": X[:, :2]}, "dim=3"),
    "one column": ({"x": X[:, 0]}, "dim=3"),
    "four axes": ({"x": X[:, None, None]}, "POD"),
    "NaN": ({"x": changed(X, (17, 2), np.nan)}, r'x\[17, 2\] is NaN.*missing="skip"'),
    "NaN in a list": ({"x": [X, changed(X, (300, 0), np.nan)]}, r"x\[1\]\[300, 0\]"),
    "NaN in an ensemble": ({"x": changed(np.stack([X, X], 1), (5, 1, 0), np.nan)}, r"x\[5, 1, 0\]"),
    "NaN in pairs": ({"x": sp.Transitions(X, changed(X, (4, 1), np.nan), DT), "dt": None}, r"end\[4, 1\]"),
    "masked": ({"x": np.ma.masked_equal(X, X[9, 1])}, r"x\[9, 1\]"),
    "infinite": ({"x": changed(X, (0, 0), -np.inf)}, r"x\[0, 0\] is -inf\."),
    "fill value": ({"x": changed(X, (40, 1), 1e36)}, r"x\[40, 1\].*fill value"),
    "float32 fill value": ({"x": changed(X, (40, 1), -1e20).astype(np.float32)}, "fill value"),
    "nothing left": ({"x": changed(X, (slice(None), 1), np.nan), "missing": "skip"}, "empty columns"),
    "complex": ({"x": X + 0j}, "complex"),
    "text": ({"x": X.astype(str)}, "numbers"),
    "text column": ({"x": pd.DataFrame(X).assign(site="north")}, "numbers"),
    "misplaced columns": ({"x": [FRAME, FRAME.set_axis(["v", "u", "z"], axis=1)]}, "no column w"),
    "overflowing units": ({"x": 1e-170 * X}, "overflow"),
    "ragged": ({"x": [[1.0, 2.0, 3.0], [1.0, 2.0]]}, "rectangular"),
    "none": ({"x": None}, "numbers"),
    "file name": ({"x": "wake.csv"}, "numbers"),
    "empty": ({"x": X[:0]}, "empty"),
    "empty list": ({"x": []}, "empty"),
    "no members": ({"x": np.zeros((9, 0, 3))}, "empty"),
    "one snapshot": ({"x": X[:1]}, "too short"),
    "no timing": ({"dt": None}, "dt=.*t="),
    "two timings": ({"t": T}, "not both"),
    "zero step": ({"dt": 0}, "positive"),
    "negative step": ({"dt": -0.1}, "positive"),
    "NaN step": ({"dt": np.nan}, "positive"),
    "complex step": ({"dt": np.complex128(1 + 1j)}, "one positive number"),
    "duration as a step": ({"dt": np.timedelta64(5, "ns")}, "one positive number"),
    "tiny step": ({"dt": 1e-300}, "unit of time"),
    "stamps as the step": ({"dt": T}, "t="),
    "too few stamps": ({"dt": None, "t": T[1:]}, "one stamp a snapshot"),
    "backwards": ({"dt": None, "t": changed(T, 50, 0.5)}, r"backwards at t\[50\]"),
    "repeated stamp": ({"dt": None, "t": changed(T, 50, T[49])}, r"repeats at t\[50\]"),
    "NaN stamp": ({"dt": None, "t": changed(T, 50, np.nan)}, "t is NaN"),
    "too few lists of stamps": ({"x": [X, X], "dt": None, "t": [T]}, "one t a trajectory"),
    "pairs and a step": ({"x": sp.Transitions(X, X, DT)}, "their own dt"),
    "pairs backwards": ({"x": sp.Transitions(X, X, changed(T + 1, 7, -1)), "dt": None}, r"dt\[7\]"),
    "scheme": ({"scheme": "rk4"}, "midpoint"),
    "missing": ({"missing": "drop"}, "skip"),
    "solver": ({"solver": "lu"}, "direct"),
    "negative ridge": ({"ridge": -1}, "negative"),
    "short ridge": ({"ridge": [1, 2]}, "10"),
    "NaN ridge": ({"ridge": np.nan}, "finite"),
    "two penalties": ({"ridge": 1, "shrinkage": 1}, "one of them"),
    "tol": ({"tol": -1}, "tol"),
    "max_iter": ({"max_iter": 0}, "max_iter"),
    "fractional max_iter": ({"max_iter": torch.tensor(2.5)}, "max_iter"),
    "observation level": ({"observation_noise": [-1, 1, 1]}, "observation_noise"),
    "no process group": ({"distributed": True}, "init_process_group"),
}


@pytest.mark.parametrize(("keywords", "message"), BAD.values(), ids=BAD)
def test_bad_input_is_named_and_leaves_the_layer_as_it_was(keywords, message):
    layer, _ = fitted(X, standardize=True)
    before = ref.snapshot(layer)
    with pytest.raises(sp.SPOpInfError, match=message):
        layer.fit(**({"x": X, "dt": DT} | keywords))
    assert ref.snapshot(layer) == before


@pytest.mark.parametrize(("known", "message"), [(torch.log, "known drift"), (lambda a: a[..., :2], "shape")])
def test_a_faulty_known_drift_is_named(known, message):
    layer = sp.SPOpInfLayer(3, known_drift=known)
    with pytest.raises(sp.DataError, match=message):
        layer.fit(X, DT)
    assert not layer.fitted


def test_a_warning_made_an_error_leaves_the_layer_as_it_was():
    layer = ref.true_layer(3)
    before = ref.snapshot(layer)
    with warnings.catch_warnings(action="error"), pytest.raises(sp.SPOpInfWarning):
        layer.fit(X[:5], DT)
    assert ref.snapshot(layer) == before


@pytest.mark.parametrize(("start", "end", "dt"), [(X, X[1:], DT), (X[None], X[None], DT), (X, X, T[1:])])
def test_mismatched_pairs_are_refused(start, end, dt):
    with pytest.raises(sp.DataError, match="shape"):
        sp.Transitions(start, end, dt)


@pytest.mark.parametrize("marker", [np.nan, np.inf, 9.96921e36, -1e20])
@pytest.mark.parametrize("members", [None, 4])
def test_skipping_drops_just_the_affected_transitions(marker, members):
    x = ref.record(3, 300, members)
    holes = np.random.default_rng(0).random(x.shape) < 0.03
    if members:
        holes[:, 2] = False
    usable = ~(holes[:-1] | holes[1:]).any(-1)
    layer, result = fitted(np.where(holes, marker, x), missing="skip")
    assert (result.transitions, result.skipped) == (usable.sum(), (~usable).sum())
    assert distance(flat(layer), flat(fitted(pairs(x, usable))[0])) < 1e-10


def test_skipping_a_missing_stamp():
    layer, result = fitted(X, t=changed(T, 50, np.nan), missing="skip")
    assert result.skipped == 2
    assert distance(flat(layer), flat(fitted([X[:50], X[51:]])[0])) < 1e-10


def test_skipping_passes_over_trajectories_with_no_transition():
    layer, _ = fitted([X[:0], X, X[:1], np.full((5, 3), np.nan)], missing="skip")
    assert distance(flat(layer), flat(fitted(X)[0])) < 1e-12


def test_uniformly_huge_data_are_not_taken_for_fill_values():
    assert distance(fitted(1e24 * X)[0].linear, fitted(X)[0].linear) < 1e-8


def test_one_state_as_a_list_of_series():
    x = ref.record(1)[:, 0]
    assert distance(flat(fitted([x[:500], x[499:]])[0]), flat(fitted(x)[0])) < 1e-10


def test_an_ensemble_with_time_second_gets_a_hint():
    with pytest.warns(sp.SPOpInfWarning, match="swapaxes"):
        fitted(ref.record(3, 300, members=4).swapaxes(0, 1))
    from_one_start = ref.integrate(*ref.truth(3), np.ones((200, 3)), DT, 1e-3 * ref.record(3, 4, members=200))
    with warnings.catch_warnings(action="error"):
        as_record([ref.record(3, 4, members=200), from_one_start], DT)
