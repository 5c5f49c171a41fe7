import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.systems import QuasiGeostrophic, StochasticBurgers, _recording

SOLVERS = {
    "gyres": lambda duration, **options: QuasiGeostrophic((9, 17)).solve(duration, 0.05, **options),
    "burgers": lambda duration, **options: StochasticBurgers(8).solve(duration, **options).coefficients,
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


def test_a_continued_run_equals_an_unbroken_one(solve, tmp_path):
    whole = solve(1.0)
    for duration, count in [(0.4, 9), (1.0, 21), (0.2, 5)]:
        assert torch.equal(solve(duration, folder=tmp_path), whole[:count])
    np.testing.assert_array_equal(np.load(tmp_path / "snapshots.npy"), whole)


@pytest.mark.parametrize(("seconds", "restart"), [(-1, 6), (1e9, 0)])
def test_an_interrupted_run_resumes_from_its_checkpoint(tmp_path, monkeypatch, seconds, restart):
    monkeypatch.setattr(_recording, "_SECONDS_BETWEEN_CHECKPOINTS", seconds)
    calls = []

    def advance(state, index):
        calls.append(index)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return state + index

    with pytest.raises(KeyboardInterrupt):
        _recording.record(advance, np.zeros(1), 10, np.float32, tmp_path, {})
    states = _recording.record(advance, np.zeros(1), 10, np.float32, tmp_path, {})
    assert calls[7:] == list(range(restart, 10))
    assert states[:, 0].tolist() == [0, *np.arange(10).cumsum()]


def test_another_run_and_edits_leave_the_folder_alone(solve, tmp_path):
    solve(0.2, folder=tmp_path).zero_()
    with pytest.raises(sp.SPOpInfError, match="another folder"):
        solve(0.4, seed=1, folder=tmp_path)
    assert torch.equal(solve(0.2, folder=tmp_path), solve(0.2))


@pytest.mark.parametrize("name", ["snapshots.npy", "checkpoint.npz"])
def test_a_truncated_file_is_reported(solve, tmp_path, name):
    solve(0.2, folder=tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(sp.SPOpInfError, match="damaged"):
        solve(0.4, folder=tmp_path)


def test_a_foreign_file_is_not_overwritten(solve, tmp_path):
    (tmp_path / "snapshots.npy").write_text("precious")
    for folder in (tmp_path, tmp_path / "snapshots.npy"):
        with pytest.raises(sp.SPOpInfError, match="another folder"):
            solve(0.2, folder=folder)
    assert (tmp_path / "snapshots.npy").read_text() == "precious"
