"""The solvers of many states and of short records, on problems small enough for the dense solve."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.estimation.solvers import choice, direct, modal, packed, short

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")

DIM = 9
FULL_WEIGHT = np.eye(DIM) + 0.2


@pytest.fixture(scope="module")
def record():
    return sp.systems.lorenz96(20).sample(seed=0, duration=70)


def counted(monkeypatch, kind):
    """Return a list that gains an entry whenever the class is built."""
    built, build = [], kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *arguments: built.append(kind) or build(*arguments))
    return built


def assert_same(layer, dense, tolerance):
    for name in ("quadratic", "linear", "constant", "sigma"):
        assert (getattr(layer, name) - getattr(dense, name)).norm() < tolerance * getattr(dense, name).norm()


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 385, 17), (100, 800, 515)])
def test_the_packed_product_is_the_plain_one(shape):
    rows, matrix = torch.randn(shape[1], shape[0]).T, torch.randn(shape[1:])
    torch.testing.assert_close(packed.PackedMatrix(matrix)(rows), rows @ matrix, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "scheme", "unit", "packed_states"),
    [
        ({}, "euler", 1e-25, 0),
        ({"noise": "full"}, "midpoint", 1e15, 0),
        ({"constraint": sp.EnergyConstraint(np.eye(20) + 0.1)}, "midpoint", 1.0, 99),
        ({"period": 3.0, "harmonics": 1}, "euler", 1.0, 99),
    ],
)
def test_steps_in_the_modes_reach_the_direct_solution(record, arguments, scheme, unit, packed_states, monkeypatch):
    monkeypatch.setattr(modal, "FEWEST_STATES", 0)
    monkeypatch.setattr(modal, "PACKED_STATES", packed_states)
    built, (fast, dense) = counted(monkeypatch, modal.Modes), (sp.SPOpInfLayer(20, **arguments) for _ in range(2))
    result = fast.fit(record * unit, 0.005 * unit, scheme=scheme)
    dense.fit(record * unit, 0.005 * unit, scheme=scheme, solver="direct", tol=1e-10)
    assert result.converged and 0 < len(built) < result.iterations
    assert_same(fast, dense, 1e-8)


def test_the_modes_follow_a_noise_that_changes_its_shape(record, monkeypatch):
    monkeypatch.setattr(modal, "FEWEST_STATES", 0)
    x = record + (torch.randn_like(record) * torch.linspace(0, 0.2, 20)).cumsum(0) / 3
    built, (fast, dense) = counted(monkeypatch, modal.Modes), (sp.SPOpInfLayer(20) for _ in range(2))
    assert fast.fit(x, 0.005).converged and len(built) > 1
    dense.fit(x, 0.005, solver="direct", tol=1e-10)
    assert_same(fast, dense, 1e-7)


def test_an_excluded_row_rules_the_modes_out(record, monkeypatch):
    monkeypatch.setattr(modal, "FEWEST_STATES", 0)
    built, layer = counted(monkeypatch, choice.Modes), sp.SPOpInfLayer(20, sp.EnergyConstraint(exclude=[(0, 1, 2)]))
    assert layer.fit(record, 0.005).converged and not built


@pytest.fixture
def few_rows(monkeypatch):
    monkeypatch.setattr(short, "FEWEST_ROWS", 0)


def short_fits(record, count, arguments, options):
    x = record[:: len(record) // 60][: count + 1, :DIM] * torch.logspace(0, -1, DIM)
    fast, dense = (sp.SPOpInfLayer(DIM, **arguments) for _ in range(2))
    dense.fit(x, 1.0, solver="direct", **options)
    return fast, dense, lambda: fast.fit(x, 1.0, **options)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({}, {}),
        ({"constant": False}, {"shrinkage": 1.0}),
        ({}, {"scheme": "midpoint", "shrinkage": 0.1}),
        ({"period": 7.0, "harmonics": 1}, {"ridge": 1e-3}),
        ({"constraint": sp.EnergyConstraint(np.arange(1, DIM + 1), exclude=[(0, 1, 2), (3, 3, 4)])}, {}),
    ],
)
def test_few_transitions_are_solved_in_their_own_space(record, few_rows, arguments, options, monkeypatch):
    fast, dense, fit = short_fits(record, 15, arguments, options)
    built = counted(monkeypatch, direct.DirectSolver)
    result = fit()
    assert result.solver == "cg" and not built
    torch.testing.assert_close(fast.quadratic, dense.quadratic, rtol=0, atol=1e-7 * dense.quadratic.norm().item())
    torch.testing.assert_close(fast.linear, dense.linear, rtol=0, atol=1e-7 * dense.linear.norm().item())


@pytest.mark.parametrize("arguments", [{}, {"noise": "full"}, {"constraint": sp.EnergyConstraint(FULL_WEIGHT)}])
def test_the_rounds_of_a_short_record_share_a_factor(record, few_rows, arguments, monkeypatch):
    fast, dense, fit = short_fits(record, 50, arguments, {"shrinkage": 300.0, "max_iter": 6})
    built = counted(monkeypatch, direct.DirectSolver)
    assert fit().iterations > len(built)
    assert_same(fast, dense, 1e-7)


def test_the_direct_solver_takes_over_from_steps_that_stall(record, few_rows, monkeypatch):
    monkeypatch.setattr(short, "MOST_STEPS", 1)
    fast, dense, fit = short_fits(record, 15, {}, {"shrinkage": 1.0})
    assert fit().solver == "direct"
    assert_same(fast, dense, 1e-10)


def test_a_short_record_keeps_its_posterior(record, few_rows):
    x = record[::200][:16, :DIM]
    fast, dense = (sp.SPOpInfLayer(DIM).fit(x, 1.0, shrinkage=1.0, solver=solver) for solver in ("auto", "direct"))
    draws = [result.sample(1, seed=0)[0].quadratic for result in (fast, dense)]
    torch.testing.assert_close(*draws, rtol=1e-5, atol=1e-7)
