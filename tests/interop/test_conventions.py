"""Rules of other libraries that are easy to break in silence."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
import torchsde

import torch_spopinf as sp
from torch_spopinf.interop import from_pysindy


@pytest.mark.parametrize("unbias", [False, True])
@pytest.mark.filterwarnings("ignore:.*follows predict")
def test_a_wrapped_regressor_keeps_its_intercept(unbias):
    pysindy, linear_model = pytest.importorskip("pysindy"), pytest.importorskip("sklearn.linear_model")
    x = np.random.default_rng(0).normal(size=(100, 3))
    optimizer = pysindy.WrappedOptimizer(linear_model.Lasso(0.01), unbias=unbias)
    model = pysindy.SINDy(optimizer, pysindy.PolynomialLibrary(2)).fit(x, t=1.0, x_dot=5 - x * x[:, [1, 2, 0]])
    np.testing.assert_allclose(from_pysindy(model)(x).detach(), np.asarray(model.predict(x)), atol=1e-10)


@pytest.mark.parametrize("hybrid", [False, True])
@pytest.mark.parametrize("method", ["euler", "srk"])
def test_torchsde_may_replace_the_diffusion_by_name(hybrid, method):
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), np.zeros((2, 2)), sigma=[1, 1])
    model = sp.HybridSDE(layer, None) if hybrid else layer
    model.silence = lambda t, y: y.new_zeros(len(y), 2, 2)
    start, times = torch.ones(3, 2, dtype=torch.float64), torch.tensor([0, 0.2], dtype=torch.float64)
    assert torchsde.sdeint(model, start, times, dt=0.1, method=method, names={"diffusion": "silence"})[-1].equal(start)
    assert not torchsde.sdeint(model, start, times, dt=0.1, method=method, names={"drift": "f"})[-1].equal(start)


def test_the_oldest_numba_declared_can_load_by_type():
    """The kernels call ``builder.load(typ=...)``, which came with 0.61."""
    project = tomllib.loads((Path(sp.__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    (floor,) = (item.partition(">=")[2] for item in project["dependencies"] if item.startswith("numba"))
    assert tuple(map(int, floor.split(",")[0].split("."))) >= (0, 61)
