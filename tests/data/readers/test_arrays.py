import io
import pickle
import sys
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import torch

from torch_spopinf import DataError, SPOpInfWarning, read_series

X = np.random.default_rng(0).normal(size=(40, 3))
T = 1000 + 0.1 * np.arange(40)


def write_npz(path, arrays):
    np.savez_compressed(path, **arrays)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["label"] = np.frombuffer(b"r\0u\0n\0", dtype=np.uint16)
        file["label"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_netcdf(path, arrays):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC" if path.suffix == ".cdf" else "NETCDF4") as file:
        for name, array in arrays.items():
            axes = [file.createDimension(f"{name}{axis}", length).name for axis, length in enumerate(array.shape)]
            file.createVariable(name, array.dtype, axes)[:] = array


WRITERS = {
    "a.npz": write_npz,
    "a.mat": scipy.io.savemat,
    "v73.mat": write_matlab_73,
    "a.h5": write_hdf5,
    "a.nc": write_netcdf,
    "a.cdf": write_netcdf,
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write_arrays(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return write_arrays


@pytest.mark.parametrize("time", [T, T[None], T[:, None]], ids=["vector", "row", "column"])
def test_the_only_candidate_and_its_time_are_found(write, time):
    with torch.device("meta"):
        series = read_series(write(x=X, t=time))
    np.testing.assert_array_equal(series.states, X)
    np.testing.assert_array_equal(series.times, T)


def test_several_candidates_are_listed_and_can_be_joined(write):
    path = write(u=X[:, :2], v=X[:, 2], clock=T)
    with pytest.raises(DataError, match=r"u \(40, 2\).*--variables"):
        read_series(path)
    with pytest.raises(DataError, match=r"no variable 'w'.*u \(40, 2\)"):
        read_series(path, variables="w")
    series = read_series(path, variables=["u", "v"], time_column="clock")
    np.testing.assert_array_equal(series.states, X)
    assert (series.names, series.variable_sizes, series.times[0]) == (["u_0", "u_1", "v"], [2, 1], 1000)
    assert read_series(path, columns="v").states.shape == (40, 1)


def test_time_along_the_last_axis(write):
    path = write(x=X.T, t=T)
    with pytest.warns(SPOpInfWarning, match="--transpose"):
        read_series(path)
    with pytest.raises(DataError, match="--transpose"):
        read_series(path, time_column="t")
    np.testing.assert_array_equal(read_series(path, [2, 0], transpose=True).states, X[:, [2, 0]])


def test_fields_keep_their_shape(write):
    u = np.arange(120.0).reshape(4, 5, 6)
    series = read_series(write(u=u, v=-u), variables="u,v", transpose=True)
    np.testing.assert_array_equal(series.states, np.moveaxis(np.stack([u, -u]), -1, 0))


@pytest.mark.parametrize("lost", [8, 400])
def test_truncated_files_are_refused(write, lost):
    path = write(x=X)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(DataError, match="truncated"):
        read_series(path)


def test_npy_stays_mapped_and_is_never_written_to(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, np.column_stack([T, X]).astype(np.float32))
    series = read_series(path, time_column=0)
    assert series.states.dtype == torch.float32
    np.testing.assert_array_equal(series.times, T.astype(np.float32))
    np.load(path, mmap_mode="r+")[5, 1] = -99.9
    assert series.states[5, 0] == -99.9

    assert read_series(path, missing=-99.9).states.isnan().nonzero().tolist() == [[5, 1]]
    assert not np.isnan(np.load(path)).any()


def test_structured_arrays_dates_and_matlab_structs(tmp_path):
    days = np.datetime64("1970-01-02") + np.arange(40)
    np.save(tmp_path / "x.npy", np.rec.fromarrays([days, X[:, 0], np.arange(40)], names="date,a,b"))
    series = read_series(tmp_path / "x.npy", ["a", "b"])
    assert (series.names, series.times[:2].tolist(), series.states[7, 1]) == (["a", "b"], [1, 2], 7)

    scipy.io.savemat(tmp_path / "x.mat", {"sol": {"x": T, "y": X.T, "solver": "ode45"}})
    series = read_series(tmp_path / "x.mat", variables="sol.y", time_column="sol.x", transpose=True)
    np.testing.assert_array_equal(series.states, X)


def test_netcdf_declarations_are_applied(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("station", 2)
        file.createDimension("step", 3)
        file.createVariable("station", "i4", ["station"])[:] = [7, 9]
        file.createVariable("step", "i4", ["step"])[:] = [0, 12, 24]
        file["step"].units = "hours since 2000-01-01"
        packed = file.createVariable("sst", "i2", ["station", "step"], fill_value=-1)
        packed[:] = [[2, -1, 6], [8, 10, 12]]
        packed.scale_factor, packed.add_offset = 0.5, 10.0
    series = read_series(tmp_path / "x.nc")
    np.testing.assert_array_equal(series.states, [[11, 14], [np.nan, 15], [13, 16]])
    assert series.times.tolist() == [0, 0.5, 1]


def test_hdf5_declarations_are_applied(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["run/u"] = np.array([2, -1, 6])
        file["run/u"].attrs.update({"_FillValue": -1, "scale_factor": 0.5})
    np.testing.assert_array_equal(read_series(tmp_path / "x.h5", variables="run/u").states, [[1], [np.nan], [3]])


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    payload = np.array([Touch(tmp_path / "unpickled")])
    np.save(tmp_path / "a.npy", payload)
    np.savez(tmp_path / "a.npz", x=payload)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(payload))
    for name in ["a.npy", "a.npz", "a.pkl"]:
        with pytest.raises(DataError, match="(?i)pickle"):
            read_series(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_huge_declared_sizes_are_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 9)})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**12, 9), "f8", chunks=(10, 9))
    for name, message in [("a.npy", "declares"), ("a.npz", "declares"), ("a.h5", "GB of memory")]:
        with pytest.raises(DataError, match=message):
            read_series(tmp_path / name)


@pytest.mark.parametrize(("name", "module", "extra"), [("a.h5", "h5py", "hdf5"), ("a.nc", "netCDF4", "netcdf")])
def test_an_absent_library_names_its_extra(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name, {"x": X})
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"torch_spopinf\[{extra}\]"):
        read_series(tmp_path / name)


def test_other_faults(tmp_path):
    np.save(tmp_path / "complex.npy", X * 1j)
    (tmp_path / "book.xlsx").write_bytes(b"PK\x03\x04")
    for name, message in [("complex.npy", "is complex"), ("book.xlsx", "CSV"), ("absent", "no such"), ("", "folder")]:
        with pytest.raises(DataError, match=message):
            read_series(tmp_path / name)


def test_public_files(public_data):
    enso = read_series(public_data / "enso_xro/XRO_indices_oras5.nc", variables="0-9")
    assert (enso.states.shape, enso.names[:2], enso.times[:3].tolist()) == ((552, 10), ["Nino34", "WWV"], [0, 31, 59])
    field = read_series(public_data / "kuramoto/kuramoto_sivishinky.mat", variables="uu", transpose=True)
    assert (field.states.shape, field.times[1]) == ((251, 1024), pytest.approx(0.4))
