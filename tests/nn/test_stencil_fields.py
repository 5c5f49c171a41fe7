"""A stencil takes fields as they come, wherever their zero lies, and names what it cannot do."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_spopinf as sp
from tests.rings import DT, LORENZ96, assert_lorenz96, ring, times


def test_time_may_be_any_axis_of_a_data_array():
    u = ring()
    layer = sp.StencilLayer(sp.Lattice(12))
    layer.fit(xr.DataArray(u.T, {"time": times(u)}, ("x", "time")), sparse=True)
    assert_lorenz96(layer)
    assert layer.dt == pytest.approx(DT)


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
def test_the_fit_does_not_depend_on_an_offset():
    u, drifts = torch.tensor(ring()), []
    for offset in (0.0, 1e5):
        layer = sp.StencilLayer(sp.Lattice(12), constraint=None)
        layer.fit(u + offset, DT)
        drifts.append(layer(u + offset).detach())
    torch.testing.assert_close(*drifts, atol=1e-3, rtol=0)


def test_named_sites_are_matched_by_their_names():
    frame = pd.DataFrame(ring(), columns=[f"s{n}" for n in range(12)])
    layer = sp.StencilLayer(sp.Lattice(12))
    layer.fit(frame, DT)
    forecasts = [layer.forecast(table, 3, seed=0) for table in (frame, frame[sorted(frame)])]
    torch.testing.assert_close(*forecasts)


@pytest.mark.parametrize("form", [{"degree": 1}, {"constant": False}])
def test_terms_that_the_form_excludes_are_refused(form):
    with pytest.raises(sp.SPOpInfError, match="excludes"):
        sp.StencilLayer.from_terms(sp.Lattice(12), LORENZ96, **form)


def test_absurd_sizes_are_refused_before_they_are_allocated():
    with pytest.raises(sp.SPOpInfError, match="fewer sites"):
        sp.StencilLayer(sp.Lattice(12)).on(sp.Lattice(10**11))
    with pytest.raises(sp.SPOpInfError, match="smaller offsets"):
        sp.StencilLayer.from_terms(sp.Lattice(12), {(10**6,): 1})


def test_a_closure_is_printed_by_its_channel():
    lattice = sp.Lattice(12)
    hybrid = sp.HybridSDE(sp.StencilLayer.from_terms(lattice, LORENZ96), sp.ConvClosure(lattice))
    assert "closure_u[i]" in hybrid.equations()


@pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")
def test_a_field_of_several_periods_is_not_taken_for_ghost_cells():
    layer = sp.StencilLayer(sp.Lattice(24))
    layer.fit(np.tile(ring(), 2), DT, sparse=True)
    assert_lorenz96(layer)
