"""The commands that start from a model, or from nothing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torch_spopinf as sp


def save_linear(rate):
    sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), rate * np.eye(2), [3, 4]).save("m.safetensors")


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torch_spopinf", "fit", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--time-column" in run.stdout
    assert not {"torch", "numpy"} & {line.split()[-1] for line in run.stderr.splitlines()}


def test_demo_recovers_lorenz84(spopinf):
    facts = spopinf("demo --json").facts
    assert facts["errors"]["quadratic"] < 0.01
    assert facts["energy_ratio"] == pytest.approx(1, abs=0.1)
    assert Path("lorenz84.png").exists() and sp.load("lorenz84.safetensors").names == ["x", "y", "z"]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".csv", ".txt"])
def test_simulate_writes_the_layers_paths_in_a_form_that_reads_back(spopinf, suffix):
    spopinf("fit x.csv --time-column t --out m.safetensors")
    spopinf(f"simulate m.safetensors --steps 20 --seed 3 --substeps 2 --out paths{suffix}")
    layer = sp.load("m.safetensors")
    series = sp.read_series(f"paths{suffix}", time_column=None if suffix == ".npy" else "time")
    np.testing.assert_array_equal(series.states, layer.simulate(layer.initial_state, 20, layer.dt, 2, seed=3))


def test_an_ensemble_as_text_has_a_member_column(spopinf):
    save_linear(-1)
    spopinf("simulate m.safetensors --steps 1 --dt 0.5 --members 2 --start 1,2 --out paths.csv")
    table = np.loadtxt("paths.csv", delimiter=",", skiprows=1)
    assert table[:, :2].tolist() == [[0, 0], [0, 1], [0.5, 0], [0.5, 1]]
    np.testing.assert_allclose(table[-1, 2:], np.array([3, 4]) - 2 * np.exp(-0.5), rtol=1e-4)


def test_a_coarse_step_is_resolved_and_a_divergence_reported(spopinf):
    save_linear(-50)
    spopinf("simulate m.safetensors --steps 9 --dt 1 --out paths.npy")
    np.testing.assert_allclose(np.load("paths.npy")[-1], [3 / 50, 4 / 50])
    save_linear(50)
    run = spopinf("simulate m.safetensors --steps 99 --dt 1 --out paths.npy --json")
    assert run.facts["diverged"] == 1 and "diverge" in run.err


def test_show_explains_the_certificate_or_its_absence(spopinf):
    save_linear(-2)
    assert spopinf("show m.safetensors --json").facts["certificate"]["rate"] == pytest.approx(2)
    assert "trapping ball of radius" in spopinf("show m.safetensors").out
    save_linear(2)
    assert "No certificate" in (text := spopinf("show m.safetensors").out) and "--bounded" in text


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("show x.csv", "x.csv"),
        ("show absent", "absent"),
        ("simulate m.safetensors --steps 5 --out p.npy", "--dt"),
        ("simulate m.safetensors --steps 5 --dt 1 --out p.xyz", ".npy"),
        ("simulate m.safetensors --steps 5 --dt 1 --out p.npy --start 1", "2 states"),
        ("simulate m.safetensors --steps 5 --dt 1 --out p.npy --fields", "--rank"),
        ("simulate m.safetensors --steps 1000000000000 --dt 1 --out p.npy", "GB"),
        ("simulate m.safetensors --steps 5 --dt 1 --out p.npy --members 1000000000000", "GB"),
        ("", "COMMAND"),
    ],
)
def test_a_mistake_is_one_line(spopinf, line, error):
    save_linear(-1)
    spopinf(line, error=error)
