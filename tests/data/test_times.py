import numpy as np
import pandas as pd
import pytest

import torch_spopinf as sp
from torch_spopinf.data.checks import as_record

N = np.arange(500)


def timed(t, **keywords):
    return as_record(np.zeros((np.size(t), 1)), t=t, **keywords)


EVEN = {
    "plain": (0.1 * N, 0.1),
    "accumulated": (np.full(500, 0.1).cumsum(), 0.1),
    "integers": (N + 1990, 1),
    "list": ((0.25 * N).tolist(), 0.25),
    "row": (0.1 * N[None], 0.1),
    "column": (0.1 * N[:, None], 0.1),
    "far from zero": (1.7e9 + 0.01 * N, 0.01),
    "float32": ((100 + 0.01 * N).astype(np.float32), 0.01),
    "rounded": ((N / 30).round(3), 1 / 30),
    "rounded years": ((1950 + N / 12).round(2), 1 / 12),
    "significant digits": (np.array([float(f"{t:.5g}") for t in N / 3]), 1 / 3),
    "negative": ((N / 30 - 10).round(3), 1 / 30),
    "dates": (np.datetime64("2020-01-01") + N, 1),
    "hours": (pd.date_range("2020-01-01", periods=500, freq="6h"), 0.25),
    "zoned": (pd.date_range("2020-01-01", periods=500, freq="6h", tz="Europe/Paris"), 0.25),
    "python dates": (list(pd.date_range("2020-01-01", periods=500).date), 1),
    "durations": (pd.Series(pd.to_timedelta(N, unit="h")), 1 / 24),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("stamps", "step"), EVEN.values(), ids=EVEN)
def test_stamps_that_are_even_but_for_rounding_count_as_even(stamps, step):
    record = timed(stamps)
    assert record.even
    assert record.dt == pytest.approx(step, rel=2e-5)


def test_calendar_months_are_their_days():
    record = timed(np.datetime64("2001-01") + np.arange(49))
    assert record.dt == pytest.approx(365.25 / 12)


UNEVEN = {
    "jitter": N + 0.01 * np.random.default_rng(0).random(500),
    "exponential": np.random.default_rng(0).exponential(size=500).cumsum(),
    "skipped samples": np.delete(0.1 * N, [7, 100, 101]),
    "two rates": np.concatenate([N[:250], 250 + 1.5 * N[:250]]),
    "whole numbers": np.tile([2, 3], 250).cumsum(),
}


@pytest.mark.parametrize("stamps", UNEVEN.values(), ids=UNEVEN)
def test_uneven_stamps_keep_every_step(stamps):
    (run,) = timed(stamps).runs
    np.testing.assert_allclose(run.dt[:, 0], np.diff(stamps), rtol=1e-10)


def test_a_long_jump_splits_a_regular_record():
    stamps = N + 1000.0 * (N > 200)
    with pytest.warns(sp.SPOpInfWarning, match="after snapshot 200"):
        record = timed(stamps)
    assert ([len(run.states) for run in record.runs], record.skipped, record.dt) == ([201, 299], 1, 1)


def test_a_missing_date_is_skipped():
    stamps = np.datetime64("2020-01-01") + N
    stamps[[0, 9]] = np.datetime64("NaT")
    assert timed(stamps, missing="skip").skipped == 3


@pytest.mark.parametrize("stamps", [np.array(["a", "b"]), np.array([1j, 2j]), np.array([[0, 1], [2, 3]])])
def test_what_is_no_time_is_refused(stamps):
    with pytest.raises(sp.DataError, match=r"^t "):
        timed(stamps)
