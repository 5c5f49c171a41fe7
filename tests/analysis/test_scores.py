import numpy as np
import pytest
import scoringrules
import torch

import torch_spopinf as sp
from tests.test_limits import peak_bytes
from torch_spopinf.analysis import scores


@pytest.mark.parametrize("seed", range(6))
def test_the_scores_are_the_fair_ones_of_scoringrules(seed):
    rng = np.random.default_rng(seed)
    ensembles, outcomes = rng.normal(size=(5, 2 + 3 * seed, 1 + seed % 3)), rng.normal(size=(5, 1 + seed % 3))
    theirs = scoringrules.es_ensemble(outcomes, ensembles, estimator="fair", backend="numpy")
    np.testing.assert_allclose(sp.analysis.energy_score(ensembles, outcomes), theirs, atol=1e-12)
    theirs = scoringrules.crps_ensemble(outcomes, ensembles, m_axis=-2, estimator="fair", backend="numpy")
    np.testing.assert_allclose(sp.analysis.crps(ensembles, outcomes), theirs, atol=1e-12)


def test_one_member_scores_its_distance():
    assert sp.analysis.energy_score([[3, 4]], [0, 0]) == 5
    assert sp.analysis.crps([[3, -4]], [0, 0]).tolist() == [3, 4]


def test_the_gradient_is_right_and_survives_equal_members():
    ensembles = torch.randn(2, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.autograd.gradcheck(sp.analysis.energy_score, (ensembles.requires_grad_(), torch.zeros(2, 2)))
    equal = torch.ones(3, 2, requires_grad=True)
    sp.analysis.energy_score(equal, torch.zeros(2)).backward()
    assert equal.grad.isfinite().all()


@pytest.mark.parametrize("differences", [1, 5000, 10**6])
def test_blocks_of_members_give_the_same_score_and_gradient(monkeypatch, differences):
    ensembles = 1e6 + torch.randn(2, 3, 41, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ensembles[:, :, 7] = ensembles[:, :, 30]

    def score(members):
        return scores.energy_score(members, torch.full((3,), 1e6))

    def results():
        gradient = torch.func.grad(lambda members: score(members).square().sum())
        return score(ensembles), gradient(ensembles), torch.func.vmap(gradient)(ensembles)

    monkeypatch.setattr(scores, "DIFFERENCES", differences)
    in_blocks = results()
    monkeypatch.setattr(scores, "FEW_MEMBERS", 41)
    torch.testing.assert_close(in_blocks, results(), rtol=0, atol=1e-13)


def test_the_score_and_its_gradient_take_memory_in_proportion_to_the_members(monkeypatch):
    monkeypatch.setattr(scores, "DIFFERENCES", 1)
    ensembles = torch.randn(10, 200, 2, requires_grad=True)
    assert peak_bytes(lambda: scores.energy_score(ensembles, torch.zeros(2)).sum().backward()) < 10 * ensembles.nbytes


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(sp.DataError, match="members, r"):
        sp.analysis.energy_score(np.ones((4, 3, 2)), np.ones((3, 2)))


def test_climate_errors_of_a_scaled_and_shifted_copy():
    x = np.random.default_rng(0).normal(size=(500, 2))
    x -= x.mean(0)
    errors = sp.analysis.climate_errors(2 * x + [0, x.var(0).sum() ** 0.5], np.r_[x, [[np.nan, 0]]])
    assert errors == pytest.approx((5, 4, 3, 1), rel=3e-3)
