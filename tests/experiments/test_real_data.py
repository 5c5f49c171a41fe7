import math
import runpy
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest
import torch

import torch_spopinf as sp
from experiments.paper.gyres import load_gyres
from experiments.real_data import automatic, bounded, common, convergence, measures, publish, quasi_geostrophic, records

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")

PAGE = Path(__file__).parents[2] / "docs" / "results" / "real-data.md"


@pytest.fixture
def study(public_data):
    return common.Study(public_data)


@pytest.fixture
def rotation():
    """A noise-free record of a circle, and its true model."""
    angles = 0.1 * torch.arange(2000, dtype=torch.float64)
    states = torch.stack([angles.cos(), angles.sin()], dim=1)
    model = sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), [[0.0, -1.0], [1.0, 0.0]])
    return records.Record("Circle", states, 0.1, states, lead=10), model


@pytest.mark.study
def test_one_command_writes_every_table_of_the_page_and_the_figure(public_data, tmp_path, monkeypatch):
    pytest.importorskip("opinf")
    pytest.importorskip("pysindy")
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["experiments.real_data", str(public_data), "--quick", "--reuse"])
    runpy.run_module("experiments.real_data", run_name="__main__")
    folder = tmp_path / "real_data" / "quick"
    report = "\n".join(path.read_text(encoding="utf-8") for path in folder.glob("*.md"))
    assert report.count("\n|---") == 7
    assert "nan" not in report
    assert (folder / "wake.png").exists()
    page = publish.refreshed(PAGE.read_text(encoding="utf-8"), report)
    assert all(line in page for line in report.splitlines() if line.startswith("|"))


def test_a_true_model_scores_perfectly(rotation):
    record, model = rotation
    paths = measures.long_run(model, record, records=1)
    assert measures.ratios(paths, record) == pytest.approx((1, 1), abs=2e-3)
    assert measures.period(paths[:, 0, 0], record.dt) == pytest.approx(2 * math.pi, rel=1e-4)
    assert measures.autocorrelation_error(paths, record, 50) < 0.01
    assert max(measures.forecast_skill(model, record.split())) < 1e-4


def test_a_diverging_model_has_no_ratios_and_no_skill(rotation):
    record, model = rotation[0], sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), 5 * torch.eye(2))
    assert all(map(math.isnan, measures.ratios(measures.long_run(model, record, records=1), record)))
    assert measures.forecast_skill(model, record.split()) == pytest.approx((1, 1), abs=0.03)


def test_the_energy_score_of_a_normal_forecast():
    draws = torch.randn(4000, 9, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert measures.mean_energy_score(draws[:, 1:], draws[:, 0]) == pytest.approx(1 / math.sqrt(math.pi), rel=0.04)


def test_saved_models_are_used_only_when_asked(rotation, tmp_path, monkeypatch):
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    record, calls = rotation[0], []

    def method(record):
        calls.append(record)
        return rotation[1]

    study = common.Study(tmp_path)
    fits = [run.fit(method, record) for run in (study, study, replace(study, reuse=True))]
    assert len(calls) == 2
    assert fits[2].seconds == fits[1].seconds
    assert torch.equal(fits[2].model.linear, fits[1].model.linear)


@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=pytest.mark.slow), *(pytest.param(n, marks=pytest.mark.study) for n in (1, 2))]
)
@pytest.mark.parametrize("index", range(4), ids=["wake3", "wake9", "enso", "mjo"])
def test_autofit_keeps_the_energy_and_the_shedding_period(study, index, seed):
    record = records.public_records(study.data, quick=False)[index]
    outcome = automatic.measure(study, record, seed)
    assert outcome.energy == pytest.approx(1, abs=0.1)
    if record.name.startswith("Wake"):
        assert outcome.period == pytest.approx(1, abs=0.02)


@pytest.mark.study
@pytest.mark.parametrize("index", range(4), ids=["r5", "r10", "r20", "r30"])
def test_autofit_keeps_the_climate_of_the_gyres(index):
    record = records.gyre_records(quick=False)[index]
    outcome = quasi_geostrophic.measure(common.autofit(record), record, load_gyres())
    assert outcome.variance == pytest.approx(1, abs=0.15)
    assert outcome.error <= 0.1


@pytest.mark.study
@pytest.mark.parametrize("index", range(8), ids=["wake3", "wake9", "enso", "mjo", "r5", "r10", "r20", "r30"])
def test_bounded_fits_survive_a_start_far_away(study, index):
    record = (records.public_records(study.data, quick=False) + records.gyre_records(quick=False))[index]
    model, _ = bounded.bounded_fit(record)
    assert model.certificate() is not None
    assert bounded.start_far_away(model, record).diverged == 0


@pytest.mark.study
def test_the_midpoint_drift_is_of_second_order():
    resolved = [errors for errors in convergence.lorenz84_errors().values() if errors.midpoint > 5 * errors.sampling]
    assert len(resolved) >= 3
    for coarse, fine in pairwise(resolved):
        assert math.log2(coarse.midpoint / fine.midpoint) == pytest.approx(2, abs=0.2)


@pytest.mark.study
def test_the_midpoint_bias_on_a_linear_process_vanishes_with_the_step():
    sampling_error = math.sqrt(2 / 400_000)
    for dt, estimates in convergence.relaxation_estimates().items():
        assert estimates["midpoint"] == pytest.approx((1, 1), abs=dt + 3 * sampling_error)
