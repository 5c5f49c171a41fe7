"""The command on fields of a lattice."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp

LORENZ96 = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}


@pytest.fixture(scope="module")
def ring():
    truth = sp.StencilLayer.from_terms(sp.Lattice(12), LORENZ96, sigma=0.3)
    return truth.simulate(torch.linspace(0, 3, 12).double(), 1500, 0.02, seed=0)[300:].numpy()


def test_a_stencil_is_fitted_shown_and_run_on_a_larger_ring(spopinf, ring, tmp_path):
    np.save("ring.npy", ring)
    np.save("wide.npy", np.tile(ring, 2))
    facts = spopinf("fit ring.npy --dt 0.02 --lattice 12 --sparse --out m.st --report m.png --json").facts
    assert facts["variance_ratio"] == pytest.approx(1, abs=0.15) and (tmp_path / "m.png").stat().st_size
    assert facts["constant"] == pytest.approx([8], abs=0.2)
    assert "u[i-1] u[i+1]" in spopinf("show m.st").out
    assert spopinf("simulate m.st --steps 5 --lattice 48 --out a.npy --json").facts["shape"] == [6, 48]
    spopinf("forecast m.st wide.npy --steps 3 --out f.npy", error="give --lattice")
    spopinf("forecast m.st wide.npy --steps 3 --lattice 24 --members 4 --out f.npy --report f.png")
    assert np.load("f.npy").shape == (4, 4, 24)
    scores = spopinf("verify m.st wide.npy --lattice 24 --leads 5 --starts 20 --json").facts
    assert scores["energy_score"][0] < 0.5 * scores["baselines"]["persistence"]["energy_score"][0]
    spopinf("export m.st --lattice 30 --out m.npz")
    assert np.load("m.npz")["lattice_shape"].tolist() == [30]


def test_fields_in_two_dimensions_keep_their_channels_and_ends(spopinf):
    np.save("fields.npy", np.random.default_rng(0).standard_normal((60, 2, 4, 5)))
    spopinf("fit fields.npy --dt 1 --lattice 4x5 --ends zero,periodic --reach 0 --scheme euler --out m.st")
    assert sp.load("m.st").lattice == sp.Lattice((4, 5), 2, (False, True))


def test_a_later_file_is_held_to_the_variables_and_axes_of_the_first(spopinf):
    xarray, values = pytest.importorskip("xarray"), np.random.default_rng(0).standard_normal((2, 40, 4, 4))
    coordinates = {"time": np.arange(40.0), "lat": np.arange(4.0), "lon": 2 * np.arange(4.0)}
    data = xarray.Dataset({"h": (list(coordinates), values[0]), "q": (list(coordinates), values[1])}, coordinates)
    data.to_netcdf("a.nc")
    spopinf("fit a.nc --variables h,q --lattice 4x4 --reach 0 --scheme euler --out m.st")

    def forecast(data, **expected):
        data.to_netcdf("b.nc")
        return spopinf("forecast m.st b.nc --steps 1 --out f.npy", **expected)

    assert "spacing" not in forecast(data[["q", "h"]]).err
    assert np.load("f.npy")[0, 0] == pytest.approx(values[:, -1])
    forecast(data.transpose("time", "lon", "lat"))
    assert np.load("f.npy")[0, 0] == pytest.approx(values[:, -1])
    forecast(data.isel(lat=slice(None, None, -1)), error="Reverse it")
    assert "holds only for 2" in forecast(data.assign_coords(lon=np.arange(4.0))).err


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        ("--lattice 7", "no whole number of fields"),
        ("--lattice 12 --rank 3", "not a stencil"),
        ("--reach 2", "Add --lattice"),
        ("--lattice 12 --ends zero --conserve-mass", "periodic"),
        ("--lattice 12 --auto --reach 2", "chooses"),
    ],
)
def test_flags_that_do_not_suit_a_lattice_are_refused(spopinf, ring, flags, error):
    np.save("ring.npy", ring)
    spopinf(f"fit ring.npy --dt 0.02 {flags} --out m.st", error=error)


def test_a_spectral_model_is_fitted_shown_and_run(spopinf):
    truth = sp.SpectralLayer(sp.Lattice(16), advection=True)
    truth.raw_linear.data[..., 0], truth.raw_advection.data[0] = -1 - truth.wavenumbers**2, -2
    truth.raw_noise.data.fill_(3)  # large states, on which the advection stands out from the noise
    np.save("u.npy", truth.simulate(torch.zeros(16).double(), 600, 0.02, seed=0))
    facts = spopinf("fit u.npy --dt 0.02 --lattice 16 --spectral --out m.st --json").facts
    assert facts["advection"] == pytest.approx(-2, rel=0.25) and "u u_x" in spopinf("show m.st").out
    assert spopinf("simulate m.st --steps 2 --lattice 32 --out a.npy --json").facts["shape"] == [3, 32]
    spopinf("fit u.npy --dt 0.02 --lattice 16 --spectral --reach 1 --out m.st", error="does not go with --spectral")
    spopinf("fit u.npy --dt 0.02 --spectral --out m.st", error="Add --lattice")
