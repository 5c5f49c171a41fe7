import sys

import pytest

from experiments import beyond

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")


def test_the_quick_mode_writes_every_table(tmp_path, monkeypatch):
    monkeypatch.setenv("SPOPINF_OUTPUTS", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["beyond", "--quick"])
    beyond.main()
    tables = {path.stem: path.read_text(encoding="utf-8") for path in tmp_path.rglob("*.md")}
    assert set(tables) == set(beyond.STUDIES)
    assert all("| Lorenz-96" in table and "– |" not in table for table in tables.values())


@pytest.mark.study
def test_the_flow_scheme_recovers_coarsely_sampled_systems():
    for _, _, _, quadratic, _, _, sigma in beyond.coarse_sampling(quick=False)[1]:
        assert quadratic <= 0.01
        assert sigma <= 0.03


@pytest.mark.study
def test_observation_noise_is_measured_and_removed():
    for _, _, sigma, level, ideal, _, quadratic in beyond.observation_noise(quick=False)[1]:
        assert sigma <= 0.03
        assert level <= 0.05
        assert quadratic <= 1.2 * ideal


@pytest.mark.study
def test_sparse_fits_halve_the_error():
    rows = {name: (factor, int(exact.split()[0])) for name, _, _, factor, exact in beyond.sparsity(quick=False)[1]}
    assert sum(factor >= 2 for factor, _ in rows.values()) >= 4
    assert rows["Lorenz-96"][1] > 4


@pytest.mark.study
def test_intervals_cover_as_stated():
    assert all(0.92 <= share <= 0.98 for _, *shares in beyond.coverage(quick=False)[1] for share in shares)


@pytest.mark.study
def test_screening_finds_the_false_rows_at_its_stated_rate():
    from scipy.stats import binomtest

    found, _, *alarms = beyond.screening(quick=False)[1]
    assert found[1] >= 18
    for (_, count, tries), rate in zip(alarms, (0.01, 0.1), strict=True):
        assert binomtest(count, tries, rate, alternative="greater").pvalue > 0.05
