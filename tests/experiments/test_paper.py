import math
import runpy
import sys

import pytest
import torch

import torch_spopinf as sp
from experiments import reporting
from experiments.paper import burgers, common, gyres, long_run, published, quasi_geostrophic, robustness, sensitivity

FIGURES = {
    "recovery": 1,
    "long_run": 6,
    "constraint_sets": 0,
    "robustness": 0,
    "sensitivity": 1,
    "burgers": 2,
    "quasi_geostrophic": 1,
}


@pytest.fixture(scope="module", autouse=True)
def outputs(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPOPINF_OUTPUTS", str(folder := tmp_path_factory.mktemp("outputs")))
        yield folder / "paper" / "quick"


@pytest.mark.study
def test_one_command_writes_every_table_and_figure(outputs, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["experiments.paper", "--quick"])
    runpy.run_module("experiments.paper", run_name="__main__")
    assert {path.stem for path in outputs.glob("*.md")} == set(FIGURES)
    assert len(list(outputs.glob("*.png"))) == sum(FIGURES.values())
    for path in outputs.glob("*.md"):
        text = path.read_text(encoding="utf-8")
        assert text.count("\n|---") == text.count("## ") > 0
        assert "nan" not in text


def test_a_script_runs_alone_on_the_grid_asked_for(outputs, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script", "--quick", "--grid", "17", "33"])
    common.run(None, {"quasi_geostrophic": quasi_geostrophic.main})
    assert "| 17 × 33 |" in (outputs / "quasi_geostrophic.md").read_text(encoding="utf-8")


def test_the_streamfunction_error_vanishes_as_modes_are_added():
    flow = gyres.load_gyres(quick=True)
    errors = [flow.squared_error(flow.coefficients[:, :rank].mean(0)) for rank in (2, 64)]
    assert errors[1] < 0.01 * errors[0]
    assert flow.squared_error(torch.full((2,), torch.nan)) == math.inf


def test_the_papers_measure_is_a_norm():
    flow = gyres.load_gyres(quick=True)
    mean = flow.coefficients.mean(0)
    assert flow.error(2001 * mean) == pytest.approx(2 * flow.error(1001 * mean), rel=1e-3)


@pytest.mark.parametrize("droppable", [(), ("linear",), ("linear", "quadratic")])
def test_small_terms_are_dropped_only_where_allowed(droppable):
    system = sp.systems.lorenz84(sigma=1e-3)
    record = system.sample()

    def fit_on(support):
        return common.fit(record, system.dt, 3, "energy", system.forcing, support=support)

    model = quasi_geostrophic.drop_small_terms(fit_on, droppable)
    for name in ("linear", "quadratic"):
        assert (getattr(model, name) != 0).equal(getattr(system.model, name) != 0) == (name in droppable)
    assert model.constraint_residual() < 1e-14


@pytest.mark.study
def test_charney_devore_and_its_fit_have_two_regimes_only_at_the_lower_noise():
    for count, sigma in enumerate(long_run.REGIME_NOISE, start=1):
        truth, model = (long_run.peaks(states, 3) for states in long_run.regime_ensembles(sigma, quick=False))
        assert len(truth) == count
        assert model == pytest.approx(truth, abs=0.05)


def test_gyres_are_counted():
    x, y = torch.meshgrid(torch.linspace(0, 1, 30), torch.linspace(0, 2, 60), indexing="ij")
    assert [quasi_geostrophic.count_gyres((math.pi * x).sin() * (n * math.pi * y).sin()) for n in (1, 2)] == [2, 4]


def test_observation_noise_inflates_sigma_as_predicted():
    system = sp.systems.lorenz84()
    _, measured, predicted = sensitivity.observe(system, system.sample(), seed=0)[-1]
    assert measured == pytest.approx(predicted, rel=0.02)
    assert predicted > 1.5


def test_tables_round_and_escape():
    table = reporting.markdown_table(["a|b", "c"], [[12, 0.99996], [math.inf, 1.234e-7], [12345.6, torch.tensor(0.0)]])
    assert table.splitlines() == [r"| a\|b | c |", "|---|---|", "| 12 | 1.00 |", "| – | 1.23e-7 |", "| 12346 | 0 |"]


@pytest.mark.study
def test_eight_seed_means_agree_with_the_paper():
    p_values = [
        robustness.welch_test(samples[:, column], *paper)[1]
        for system in common.five_systems(quick=False)
        for method, samples in robustness.measure(system, range(8)).items()
        for column, paper in zip(robustness.MEASURES.values(), published.ROBUSTNESS[system.name, method], strict=False)
    ]
    assert len(p_values) == 25
    assert min(p_values) > 0.05 / len(p_values)


@pytest.mark.study
def test_burgers_amplitudes_are_recovered_and_the_constraint_bounds_more_runs():
    equation, bounded = sp.systems.StochasticBurgers(), {"SPOpInf": 0, "OpInf (σ)": 0}
    for seed in range(8):
        run = equation.solve(seed=seed)
        for rank in (2, 4, 6):
            arguments = equation.galerkin(rank), run.coefficients[:, :rank], run.increments_for(rank)
            sigma, paths = burgers.reduced_paths(*arguments)
            assert ((sigma[:4] / 0.003 - 1).abs() < 0.02).all()
            assert (30 * sigma[4:] < sigma[:4].min()).all()
            for name in bounded:
                bounded[name] += bool(paths[name].isfinite().all())
    assert bounded["SPOpInf"] > bounded["OpInf (σ)"]
