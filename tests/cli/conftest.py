import json
import shlex
from types import SimpleNamespace

import numpy as np
import pytest

import torch_spopinf as sp
from torch_spopinf.cli import main


@pytest.fixture(scope="session")
def lorenz():
    return sp.systems.lorenz84().sample(duration=40.0, dt=0.01, method="rk4").numpy()


@pytest.fixture
def spopinf(tmp_path, monkeypatch, capsys, lorenz):
    """Run a command line in a folder that holds x.npy and x.csv; a failure must be one line that matches `error`."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", lorenz)
    table = np.column_stack([0.01 * np.arange(len(lorenz)), lorenz])
    np.savetxt("x.csv", table, delimiter=",", header="t,x,y,z", comments="")

    def run(line, error=None):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        if error is None:
            assert status == 0, err
        else:
            (message,) = [line for line in err.splitlines() if "warning" not in line]
            assert status != 0 and not out and error in message
        return SimpleNamespace(
            out=" ".join(out.split()), err=err, facts=json.loads(out) if "--json" in line and out else None
        )

    return run
