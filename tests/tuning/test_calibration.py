import numpy as np
import pytest
import scipy.linalg

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, array, distance, flat

pytestmark = ref.QUIET


@pytest.mark.parametrize(("unit", "constant"), [(1e-9, False), pytest.param(1.0, True, marks=pytest.mark.slow)])
def test_a_linear_model_gets_the_records_mean_and_variances(unit, constant):
    x = unit * (
        ref.ornstein_uhlenbeck([[-1.0, 1.0], [-1.0, -1.0]], np.diag([1.0, 3.0]), 0.2, 2000, 1)[:, 0] + [0.5, -1]
    )
    layer = sp.SPOpInfLayer(2, constant=constant, support={"quadratic": False})
    layer.fit(0.6 * (x - x.mean(0)), 0.2)
    outcome = sp.calibrate(layer, x, 0.2, members=256)
    linear = array(layer.linear)
    variances = np.diag(scipy.linalg.solve_continuous_lyapunov(linear, -array(layer.noise_covariance)))
    np.testing.assert_allclose(variances, x.var(0), rtol=0.05)
    np.testing.assert_allclose(-np.linalg.solve(linear, array(layer.constant)), x.mean(0), atol=0.05 * unit)
    assert outcome.after.total < outcome.before.total / 3


@pytest.mark.slow
def test_it_keeps_the_quadratic_term_the_noise_and_the_certificate():
    x, layer = ref.record(3, 300, members=50), ref.true_layer(3, sigma=0.75 * ref.truth(3)[1])
    quadratic, sigma = layer.quadratic, layer.sigma
    sp.calibrate(layer, x, DT, members=256)
    assert distance(layer.quadratic, quadratic) < 1e-13
    assert layer.sigma.equal(sigma)
    assert layer.certificate() is not None
    run = array(layer.simulate(x[-1], 300, 0.2, 10, seed=1)).reshape(-1, 3)
    np.testing.assert_allclose(run.var(0), x.reshape(-1, 3).var(0), rtol=0.06)


def test_it_is_seeded_and_keeps_a_support_through_saving(tmp_path):
    x, results = ref.record(3), []
    for _ in range(2):
        layer, _ = ref.fitted(0.5 * x, layer={"constant": False, "support": {"linear": np.eye(3)}})
        sp.calibrate(layer, x, DT, rounds=100, members=128, seed=3)
        results.append(flat(layer))
    layer.save(tmp_path / "model.safetensors")
    assert (results[0] == results[1]).all()
    assert (flat(sp.load(tmp_path / "model.safetensors")) == results[0]).all()
    assert results[0][:, -1].all()
    assert not array(layer.linear)[~np.eye(3, dtype=bool)].any()


def test_what_it_cannot_reach_is_reported():
    layer = sp.SPOpInfLayer.from_operators([[[0]]], [[-1]])
    with pytest.warns(sp.SPOpInfWarning, match="did not reach"):
        sp.calibrate(layer, ref.record(1), DT, rounds=30)
    assert layer.certificate() is not None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"layer": sp.SPOpInfLayer(3)}, "fit first"),
        ({"x": ref.record(2)}, "dim=3"),
        ({"x": np.ones((50, 3))}, "constant"),
        ({"rounds": 0}, "rounds"),
    ],
)
def test_refusals_leave_the_layer_as_it_was(keywords, message):
    keywords = {"layer": ref.true_layer(3), "x": ref.record(3), "dt": DT} | keywords
    before = ref.snapshot(keywords["layer"])
    with pytest.raises(sp.SPOpInfError, match=message):
        sp.calibrate(**keywords)
    assert ref.snapshot(keywords["layer"]) == before
