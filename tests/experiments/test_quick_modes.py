"""The studies of features, grids, turbulence and observations run, and fill their tables."""

import pytest
import torch

from experiments import features
from experiments.benchmark import closures, filters, grids
from experiments.benchmark.timing import Settings
from experiments.grids import __main__ as on_grids
from experiments.inputs.common import Study
from experiments.observations import __main__ as observed
from experiments.turbulence.closures import MODELS, case_of, measure

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.no_grad():
        yield


def has_figures(table):
    rows = [line for line in table.splitlines() if line.startswith("| ")][1:]
    return bool(rows) and all(any(map(str.isdigit, row.split("|", 2)[2])) for row in rows)


@pytest.mark.parametrize("part", [features.oscillators, features.wake, *observed.STUDIES.values()])
def test_a_study_of_records(part, public_data):
    assert has_figures(part(Study(public_data, quick=True)))


@pytest.mark.parametrize("part", on_grids.STUDIES.values())
def test_a_study_of_grids(part):
    assert has_figures(part(True))


@pytest.mark.parametrize(("section", "peer"), [(grids.main, "jax"), (filters.main, "dapper"), (closures.main, "torch")])
def test_a_benchmark(section, peer):
    pytest.importorskip(peer, reason="the benchmark extra is not installed")
    assert "×" in section(Settings(torch.device("cpu"), quick=True))


def test_the_closures_of_turbulence():
    scores = {row["Model"]: row["Score 1"] for row in measure(case_of("24", 0, quick=True), list(MODELS))}
    assert scores["spectral"] < scores["none"] and scores["stencil_memory"] < scores["stencil"]
