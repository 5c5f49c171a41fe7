"""The automatic fit on awkward input, judged by a simulation of the test's own."""

import numpy as np
import pytest
import scipy.integrate
import torch

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import array, flat

STEP = 5 * ref.DT


def stationary(dim=2, seed=0):
    return ref.record(dim, 8000, seed=seed)[::5]


def solve(drift, start, times):
    return scipy.integrate.solve_ivp(lambda _, a: drift(*a), times[[0, -1]], start, t_eval=times, rtol=1e-9).y.T


def wake(length=1500):
    """The mean-field model of vortex shedding, growing from near its unstable rest state."""

    def drift(u, v, w):
        return [0.2 * u - v - u * w, u + 0.2 * v - v * w, u * u + v * v - w]

    return solve(drift, [1e-3, 0, 0], STEP * np.arange(length))


def assert_matches(layer, settled, tolerance=0.12):
    starts = settled[:: len(settled) // 8]
    run = array(layer.simulate(starts, 4000, STEP, 10, seed=1))[500:].reshape(-1, layer.dim)
    assert np.mean(run**2) / np.mean(settled**2) == pytest.approx(1, abs=tolerance)
    assert run.var(0).sum() / settled.var(0).sum() == pytest.approx(1, abs=tolerance)
    assert layer.constraint_residual() < 1e-14
    assert "autofit chose" in layer.notes


def awkward(name):
    """Return the arguments of `autofit`, and the states that the model should reproduce."""
    x, rng = stationary(), np.random.default_rng(0)
    kept = np.flatnonzero(rng.random(len(x)) < 0.7)
    match name:
        case "one state":
            return {"x": stationary(1)[:, 0]}, stationary(1)
        case "deterministic with a transient":
            return {"x": wake()}, wake()[800:]
        case "several":
            return {"x": [x[:700], x[700:1500], x[1500:1530]]}, x
        case "many short":
            return {"x": list(x[:1600].reshape(-1, 8, 2))}, x
        case "pairs":
            return {"x": sp.Transitions(x[:-1], x[1:], STEP), "dt": None}, x
        case "uneven":
            return {"x": x[kept], "dt": None, "t": STEP * kept}, x
        case "gaps":
            return {"x": np.where(rng.random(x.shape) < 0.02, np.nan, x), "missing": "skip"}, x
        case "tiny" | "huge":
            return {"x": (x := x * (1e-12 if name == "tiny" else 1e12))}, x
        case "mixed units":
            return {"x": (x := x * [1e-4, 1e4]), "standardize": True}, x
        case "far origin":
            return {"x": x + 1e3}, x + 1e3
        case "float32":
            return {"x": torch.from_numpy(x).float()}, x
        case "known drift":
            return {"x": x, "known_drift": [1.0, -1.0], "constant": False}, x


@ref.STRICT
@pytest.mark.parametrize(
    "name",
    [
        "deterministic with a transient",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("several", "many short", "pairs", "uneven", "tiny", "huge")
        ),
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("one state", "gaps", "mixed units", "far origin", "float32")
        ),
    ],
)
def test_the_model_keeps_the_records_statistics(name):
    keywords, settled = awkward(name)
    assert_matches(sp.autofit(**({"dt": STEP} | keywords)), settled)


@pytest.mark.slow
@ref.QUIET
def test_a_known_drift():
    keywords, settled = awkward("known drift")
    assert_matches(sp.autofit(dt=STEP, **keywords), settled)


@pytest.mark.slow
@ref.QUIET
def test_it_is_seeded_and_ignores_the_default_device():
    x, state = stationary()[:400], torch.get_rng_state()
    with torch.device("meta"):
        first = sp.autofit(x, STEP, seed=2)
    assert ref.snapshot(first) == ref.snapshot(sp.autofit(x, STEP, seed=2))
    assert torch.get_rng_state().equal(state)


@pytest.mark.slow
@ref.QUIET
@pytest.mark.parametrize(
    "name", ["9 snapshots", "two of 12", "40 snapshots", "constant state", "copied state", "white", "decay"]
)
def test_poor_records_give_a_finite_model(name):
    x = stationary(3)[:400]
    x = {
        "9 snapshots": x[:9],
        "two of 12": x[:24].reshape(2, 12, 3).swapaxes(0, 1),
        "40 snapshots": x[:40],
        "constant state": x * [1, 1, 0] + [0, 0, 2],
        "copied state": x[:, [0, 1, 1]],
        "white": np.random.default_rng(0).normal(size=(400, 2)),
        "decay": np.exp(-np.outer(STEP * np.arange(400), [1, 0.3])),
    }[name]
    layer = sp.autofit(x, STEP)
    assert np.isfinite(flat(layer)).all()
    assert "Warning" in layer.notes or layer.simulate(x[-1], 1000, STEP, 10, seed=0).isfinite().all()


@pytest.mark.slow
def test_lotka_volterra_is_reported_not_to_preserve_energy():
    x = solve(lambda u, v: [u - 0.1 * u * v, 0.075 * u * v - 1.5 * v], [10, 5], STEP * np.arange(600))
    with pytest.warns(sp.SPOpInfWarning) as caught:
        layer = sp.autofit(x, STEP)
    assert any("preserve this energy" in str(warning.message) for warning in caught)
    assert "preserve this energy" in layer.notes


@pytest.mark.parametrize(
    ("x", "message"), [(np.ones((5, 2)), "too short"), (np.ones((99, 2)), "constant"), (np.ones((3, 99)), r"x\.T")]
)
def test_refusals(x, message):
    with pytest.raises(sp.DataError, match=message):
        sp.autofit(x, STEP)
