import cftime
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_spopinf as sp
from torch_spopinf.data.checks import as_record

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 2)).cumsum(0)
LATITUDES = np.linspace(-60, 60, 5)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_days_are_even_in_every_calendar(calendar):
    record = as_record(X, t=cftime.num2date(np.arange(200), "days since 2000-01-01", calendar))
    assert (record.even, record.dt, record.count()) == (True, 1, 199)


@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2000-01-01", periods=200, freq="6h"),
        cftime.num2date(np.arange(200) / 4, "days since 2000-02-01", "360_day"),
        ("time", 6 * np.arange(200), {"units": "hours since 2000-01-01"}),
    ],
    ids=["dates", "cftime", "not decoded"],
)
@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
def test_a_data_array_brings_its_time_and_its_names(time):
    data = xr.DataArray(X.T, {"index": ["u", "v"], "time": time}, ["index", "time"])
    layer, expected = sp.SPOpInfLayer(2), sp.SPOpInfLayer(2)
    layer.fit(data)
    expected.fit(X, 0.25)
    torch.testing.assert_close(layer.linear, expected.linear)
    assert layer.names == ["u", "v"]
    assert as_record([data, data[:, :50]]).count() == 199 + 49
    with pytest.warns(sp.SPOpInfWarning, match="not evenly spaced"):
        as_record(data.drop_isel(time=[5, 6]), 0.25)
    with pytest.raises(sp.DataError, match="Dataset"):
        as_record(data.to_dataset("index"))


def test_area_weights_are_the_cosine_on_an_even_grid(tmp_path):
    coordinates = {"lat": LATITUDES, "time": np.arange(30), "lon": [340, 350, 0, 10]}
    field = xr.DataArray(RNG.normal(size=(5, 30, 4)), coordinates, list(coordinates), name="sst")
    plain, cosine = field.values.swapaxes(0, 1), np.cos(np.radians(field.lat))
    expected = sp.POD.fit(plain, 3, cosine.values[:, None] / cosine.values.mean())
    for weights in ("area", cosine / cosine.mean()):
        basis = sp.POD.fit(field, 3, weights)
        torch.testing.assert_close(basis.encode(field.transpose("lon", "lat", "time")), expected.encode(plain))
    basis.save(tmp_path / "basis.safetensors")
    assert sp.POD.load(tmp_path / "basis.safetensors").grid == basis.grid
    with pytest.raises(sp.DataError, match="coordinates"):
        sp.POD.fit(plain, 3, "area")


def test_the_cosine_of_a_pole_in_float32_counts_as_zero():
    weights, fields = np.cos(np.radians(np.linspace(-90, 90, 5, dtype=np.float32))), RNG.normal(size=(30, 5))
    assert weights.min() < 0
    torch.testing.assert_close(sp.POD.fit(fields, 2, weights).modes, sp.POD.fit(fields, 2, weights.clip(0)).modes)
