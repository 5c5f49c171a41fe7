"""The main job, and a file of every format, on the lowest versions that `pyproject.toml` allows. This downloads them.

torch stays as it is installed, since its lowest release comes with several GB of CUDA libraries. So its floor is
untested, unless SPOPINF_LOWEST_TORCH=1 is set.
"""

import os
import site
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from packaging.requirements import Requirement
from packaging.version import Version

pytestmark = pytest.mark.study

CHECKOUT = Path(__file__).parents[1]
MAIN_JOB = """
import lightning, numpy as np, torch, torchsde
import torch_spopinf as sp
from torch_spopinf.cli import main

x = sp.systems.lorenz84().sample(duration=30.0, dt=0.02).numpy()
np.savetxt("x.csv", np.column_stack([0.02 * np.arange(len(x)), x]), delimiter=",", header="t,x,y,z", comments="")
for line in [
    "fit x.csv --time-column t --auto --out m.safetensors --report fit.png",
    "forecast m.safetensors x.csv --time-column t --steps 20 --out forecast.csv",
    "verify m.safetensors x.csv --time-column t --starts 20",
    "export m.safetensors --out m.mat",
]:
    assert main(line.split()) == 0, line

hybrid = sp.HybridSDE(sp.load("m.safetensors"), sp.MLPClosure(3, 8), sp.StateDependentNoise(3, 8))
trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
trainer.fit(sp.training.ClosureModule(hybrid), datamodule=sp.training.TrajectoryDataModule(x, 0.02))
torchsde.sdeint(hybrid, torch.tensor(x[:2]), torch.tensor([0, 0.1]).double(), method="euler", dt=0.02)

memory = sp.MemoryModel(hybrid, 2, sp.MemoryGRU(3, 8)).fit(x, 0.02)
compiled = memory.forecast(x, 10, 4, seed=0, differentiable=True)
compiled.sum().backward()
memory.stepper = "torch"
assert torch.allclose(compiled, memory.forecast(x, 10, 4, seed=0), atol=1e-4)
sp.export(memory, "m.onnx")
"""
EVERY_FORMAT = """
import pathlib, numpy as np, torch_spopinf as sp

x = np.load("x.npy")
for file in pathlib.Path().iterdir():
    series = sp.read_series(file)
    assert series.states.tolist() == x.tolist(), file
    assert "dated" not in file.name or series.times.diff().tolist() == [1] * (len(x) - 1), file
"""
EXTRAS = ("onnx", "hdf5", "netcdf", "excel", "parquet")


def write_every_format(folder):
    """Write with today's libraries, as a user's colleague would."""
    folder.mkdir()
    x, days = np.arange(16).reshape(8, 2) / 4, pd.date_range("2024-03-27", periods=8, name="time")
    frame = pd.DataFrame(x, days, ["a", "b"])
    np.save(folder / "x.npy", x)
    np.savez(folder / "x.npz", x=x)
    for level in "45":
        scipy.io.savemat(folder / f"v{level}.mat", {"x": x}, format=level)
    with h5py.File(folder / "v73.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", data=x.T).attrs["MATLAB_class"] = np.bytes_("double")
    with h5py.File(folder / "dated.h5", "w") as file:
        file["run/x"], file["run/t"], file["x"] = x, 24.0 * np.arange(8), h5py.SoftLink("/run/x")
        file["run/t"].attrs["units"] = "hours since 2000-01-01 12"
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        xr.Dataset({"x": (("time", "state"), x)}, {"time": days}).to_netcdf(folder / f"dated_{form}.nc", format=form)
    frame.to_csv(folder / "dated.csv")
    frame.to_csv(folder / "dated.csv.gz")
    frame.to_excel(folder / "dated.xlsx")
    frame.to_period().to_parquet(folder / "dated_periods.parquet")
    frame.tz_localize("Europe/Berlin").to_parquet(folder / "dated_local.parquet")
    return folder


def floors():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [need for extra in EXTRAS for need in project["optional-dependencies"][extra]]
    needs = map(Requirement, [*project["dependencies"], *extras])
    lowest = {need.name: next(part.version for part in need.specifier if part.operator == ">=") for need in needs}
    return lowest if os.environ.get("SPOPINF_LOWEST_TORCH") == "1" else lowest | {"torch": version("torch")}


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout


def test_the_main_job_runs_on_the_lowest_declared_versions(tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python, lowest = tmp_path / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python", floors()
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    # pip and torch come from this environment. What is installed in the new one comes first, and removes nothing here.
    (packages / "outer.pth").write_text("\n".join([str(CHECKOUT), *site.getsitepackages()]))
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", *(f"{name}=={low}" for name, low in lowest.items()))

    report = "import sys; from importlib.metadata import version; print(*map(version, sys.argv[1:]))"
    assert list(map(Version, run(python, "-c", report, *lowest).split())) == list(map(Version, lowest.values()))
    run(python, "-c", EVERY_FORMAT, cwd=write_every_format(tmp_path / "formats"))
    run(python, "-c", MAIN_JOB, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")})
