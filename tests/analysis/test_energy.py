import math

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf import analysis


def test_the_budget_of_one_state_by_hand():
    budget = analysis.energy_budget(sp.systems.dyad().model, [[1.0, 2.0], [np.nan, 5.0]], weight=[1, 3])
    assert budget == pytest.approx((2 - 3 * 2, -0.1 - 3 * 0.5 * 4, 0.1, (0.15**2 + 3 * 0.5**2) / 2))


def test_the_budget_closes_on_the_models_own_run():
    system = sp.systems.burgers_hopf()
    budget = analysis.energy_budget(system.model, system.sample(dt=0.1, members=4, method="rk4"))
    assert abs(budget.quadratic) < 1e-12
    assert abs(budget.total) < 0.05 * budget.noise


def test_the_bound_by_hand_and_against_a_run():
    system = sp.systems.lorenz96()
    bound = analysis.second_moment_bound(system.model)
    assert bound == pytest.approx(6 * (8**2 + 0.5**2) / 2)
    assert system.sample(duration=100).square().sum(1).mean() / 2 < bound


def test_a_shifted_centre_bounds_lorenz63():
    quadratic = np.zeros((3, 3, 3))
    quadratic[1, 0, 2], quadratic[2, 0, 1] = -1, 1
    model = sp.SPOpInfLayer.from_operators(quadratic, [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]])
    assert analysis.second_moment_bound(model) == math.inf
    assert analysis.second_moment_bound(model, [0, 0, 38]) == pytest.approx((38 * 8 / 3) ** 2 / 2)


def test_a_change_of_variables_with_its_weight_changes_nothing():
    model, rng = sp.systems.lorenz84().model, np.random.default_rng(0)
    x, mix = rng.standard_normal((5, 3)), np.eye(3) + 0.3 * rng.standard_normal((3, 3))
    quadratic, linear, constant = (part.detach().numpy() for part in (model.quadratic, model.linear, model.constant))
    back = np.linalg.inv(mix)
    operators = np.einsum("ai,ijk,jb,kc->abc", mix, quadratic, back, back), mix @ linear @ back, mix @ constant
    mixed = sp.SPOpInfLayer.from_operators(*operators, 0.1 * mix, sp.EnergyConstraint(back.T @ back))
    assert analysis.energy_residual(mixed) < 1e-13
    assert analysis.second_moment_bound(mixed) == pytest.approx(analysis.second_moment_bound(model))
    assert analysis.energy_budget(mixed, x @ mix.T) == pytest.approx(analysis.energy_budget(model, x))


def test_there_is_no_bound_without_the_lemmas_premises():
    leaking = sp.SPOpInfLayer.from_operators([[[1.0]]], [[-1.0]], constraint=None)
    assert analysis.energy_residual(leaking) == 1
    assert analysis.second_moment_bound(leaking) == math.inf

    x = sp.systems.burgers_hopf().sample(duration=400)
    for known_drift, finite in [(torch.zeros(6), True), (torch.zeros_like, False)]:
        model = sp.SPOpInfLayer(6, known_drift=known_drift)
        model.fit(x, 0.005)
        assert math.isfinite(analysis.second_moment_bound(model)) == finite


def test_bad_input_is_refused():
    model = sp.systems.dyad().model
    for x, options, message in [
        (np.ones((2, 9)), {}, "first axis"),
        (np.full((4, 2), np.nan), {}, "missing"),
        (np.ones((4, 2)), {"weight": [1, 2, 3]}, "weight"),
    ]:
        with pytest.raises(sp.DataError, match=message):
            analysis.energy_budget(model, x, **options)
    with pytest.raises(sp.DataError, match="center"):
        analysis.second_moment_bound(model, [0])
