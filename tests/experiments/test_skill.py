import pytest
import torch

from experiments.hybrid.systems import FORCING
from experiments.skill import __main__ as study
from experiments.skill.polynomial import Polynomial, resolved

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.study
def test_the_study_runs_quickly_and_writes_its_table(tmp_path, monkeypatch):
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    (layer,) = study.main(["--quick"])["quick"]["Layer"]
    assert layer["over"]["var"] == pytest.approx(1, abs=0.1)  # the record is one that a VAR describes
    assert "| Memory |" in (tmp_path / "skill" / "quick" / "skill.md").read_text(encoding="utf-8")


def test_the_polynomial_baseline_recovers_the_cubic_of_its_own_path():
    assert resolved(torch.ones(8)).tolist() == [FORCING - 1] * 8
    true = Polynomial(torch.tensor([-0.3, -1.3, 0.01, 0.003], dtype=torch.float64), 0.0, 0.0, 0.001)
    start = torch.randn(2, 20, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    path = true.forecast(start, list(range(1, 400)), 1, seed=0)[:, :, 0]
    assert Polynomial.fit(path, true.dt).cubic.tolist() == pytest.approx(true.cubic.tolist(), rel=0.02)
