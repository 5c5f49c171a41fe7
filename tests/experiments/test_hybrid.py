import math

import numpy as np
import pytest
import torch

from experiments.hybrid import defaults, known, lorenz96, rollouts, scores, systems

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def outputs(tmp_path, monkeypatch):
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that what LightningCLI sets is undone
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    return tmp_path / "hybrid"


def test_two_scale_lorenz96_gains_and_loses_energy_only_by_forcing_and_damping():
    state = np.random.default_rng(0).standard_normal(8 + 8 * 32)
    x, y = state[:8], state[8:]
    assert state @ systems.two_scale_rate.py_func(state) == pytest.approx(20 * x.sum() - x @ x - 10 * y @ y)


def test_crps_matches_the_gaussian_formula():
    ensemble = torch.randn(4, 100_000, generator=torch.Generator().manual_seed(0))
    assert scores.crps(ensemble, torch.zeros(())).mean().item() == pytest.approx((2**0.5 - 1) / math.pi**0.5, rel=0.02)


@pytest.mark.parametrize("experiment", [known, lorenz96, rollouts])
@pytest.mark.study
def test_an_experiment_runs_quickly_and_writes_its_table(experiment, outputs):
    experiment.main(["--quick"])
    name = experiment.__name__.rpartition(".")[2]
    assert "onstraint residual" in (outputs / f"{name}.md").read_text(encoding="utf-8")
    assert (outputs / "lightning_logs" / "version_0" / "config.yaml").is_file()


@pytest.mark.study
def test_the_study_of_the_defaults_runs_quickly_and_writes_its_table(outputs):
    (run,) = defaults.main(["--quick"])
    assert run["start"] < 1.03 and "Network kept" in (outputs / "defaults.md").read_text(encoding="utf-8")


@pytest.mark.study
def test_default_training_is_safe_on_every_record(public_data):
    runs = defaults.main(["--data", str(public_data), "--seeds", "0"])
    assert all(run["start"] < 1.03 and abs(run["variance"] - 1) < 0.15 for run in runs)


@pytest.mark.study
def test_the_known_term_and_noise_are_recovered():
    rows = known.main([])
    assert all(row["Noise error, hybrid"] <= 0.1 for row in rows)
    # By default a model follows the record, and so takes on the error of the Euler steps that made it.
    assert all(row["Ratio"] <= 1 / 3 for row in rows if row["Record"] != "Euler–Maruyama")


@pytest.mark.study
def test_rollouts_keep_sigma():
    assert all(abs(ratio - 1) <= 0.15 for row in rollouts.main([]) for ratio in row[1:4])


@pytest.mark.study
def test_the_hybrid_beats_the_layer_on_two_scale_lorenz96():
    layer, hybrid = (lorenz96.run(name, "long", 0, [], quick=False) for name in ("layer", "hybrid"))
    assert hybrid["one step"] <= 0.65 * layer["one step"]
    assert hybrid["wide"]["crps"][100] < layer["wide"]["crps"][100]
