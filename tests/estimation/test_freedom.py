import numpy as np
import pytest

import torch_spopinf as sp


def test_many_fitted_terms_are_not_taken_for_observation_noise():
    """496 terms an equation, fitted to 3,000 clean transitions, take up 11% of the noise."""
    truth = sp.SPOpInfLayer.from_operators(np.zeros((30, 30, 30)), -np.eye(30), sigma=np.ones(30))
    x = truth.simulate(np.zeros(30), 3000, 0.02, method="euler", seed=0)
    layer = sp.SPOpInfLayer(30)
    result = layer.fit(x, 0.02)
    checks = result._estimate.diagnostics
    assert checks.autocorrelation.min() < -checks.correlation_limit
    assert not any("observation noise" in warning for warning in result.warnings)
    assert layer.sigma.mean().item() == pytest.approx(1, abs=0.02)

    with pytest.warns(sp.SPOpInfWarning, match="observation noise"):
        layer.fit(x + 0.2 * x.new_tensor(np.random.default_rng(0).normal(size=x.shape)), 0.02)


def test_a_circle_is_told_of_its_false_damping():
    t = 0.1 * np.arange(500)
    with pytest.warns(sp.SPOpInfWarning) as caught:
        sp.SPOpInfLayer(2).fit(np.c_[np.sin(t), np.cos(t)], 0.1)
    assert any("false damping" in str(warning.message) for warning in caught)
