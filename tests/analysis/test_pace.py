"""Hasty runs against the closed forms of a linear system under the fine scheme that they stand for."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import torch_spopinf as sp
from torch_spopinf.analysis.pace import Pace

LINEAR, NOISE = np.array([[-1.0, 0.5], [-0.5, -0.8]]), np.array([[1.0, 0.0], [0.6, 0.8]])
DT, FINE, MEMBERS = 0.3, 15, 200_000


def layer():
    return sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), LINEAR, sigma=NOISE)


def fine_covariance(steps):
    hop, covariance = expm(LINEAR * DT / FINE), np.zeros((2, 2))
    for _ in range(steps * FINE):
        covariance = hop @ covariance @ hop.T + NOISE @ NOISE.T * DT / FINE
    return covariance


def test_fewer_substeps_give_the_moments_of_the_fine_run():
    starts = torch.ones(MEMBERS, 2, dtype=torch.float64)
    pace = Pace.of(layer(), starts[:9], DT, FINE)
    paths = pace.run(layer(), starts, 5, seed=0).numpy()
    assert pace.substeps == 3 and (paths[0] == 1).all()
    for steps in (1, 5):
        assert paths[steps].mean(0) == pytest.approx(expm(LINEAR * DT * steps) @ np.ones(2), abs=0.006)
        assert np.cov(paths[steps].T) == pytest.approx(fine_covariance(steps), rel=0.015)
    lagged = np.cov(paths[5].T, paths[4].T)[:2, 2:]
    assert lagged == pytest.approx(expm(LINEAR * DT) @ fine_covariance(4), rel=0.015)
    unmended = layer().simulate(starts, 5, DT, pace.substeps, seed=0)[-1]
    assert unmended.var(0).sum() > 1.05 * fine_covariance(5).trace()


def test_noise_that_depends_on_the_state_takes_every_substep():
    model, starts = sp.HybridSDE(layer(), None, sp.StateDependentNoise(2, 4)), torch.ones(5, 2, dtype=torch.float64)
    paths = Pace.of(model, starts, DT, FINE).run(model, starts, 2, seed=0)
    assert paths.equal(model.simulate(starts, 2, DT, FINE, seed=0))
