"""The arrays alone, by the formulas of the manual, give the model's paths."""

import numpy as np
import pytest
from scipy.io import loadmat

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.exporting.models import MODELS, record
from torch_spopinf.integration.brownian import normal_blocks

pytestmark = ref.QUIET


def exported(model, folder):
    (file,) = sp.export(model, folder / "m.npz")
    return dict(np.load(file, allow_pickle=False))


def flow(arrays, a, u, t, dt, substeps):
    def drift(a, w):
        linear = arrays["linear"] + np.tensordot(u, arrays["bilinear_operator"], 1)
        linear = linear + np.tensordot(w, arrays["seasonal_linear"], 1)
        forcing = arrays["constant"] + arrays["input_operator"] @ u + arrays["seasonal_forcing"] @ w
        return arrays["quadratic"] @ a @ a + linear @ a + forcing

    h = dt / substeps
    for n in range(substeps):
        w = driven.waves(t + (n + 0.5) * h)
        slopes = [drift(a, w)]
        for reach in (h / 2, h / 2, h):
            slopes.append(drift(a + reach * slopes[-1], w))
        a = a + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return a


def test_the_operators_are_projected_and_hold_a_known_forcing(tmp_path):
    layer, a = MODELS["layer"](), np.array([0.3, -1.0, 2.0])
    arrays = exported(layer, tmp_path)
    assert abs(a @ (arrays["quadratic"] @ a @ a)) < 1e-13
    assert ref.distance(arrays["quadratic"] @ a @ a + arrays["linear"] @ a + arrays["constant"], layer(a)) < 1e-14


def test_a_driven_layer_steps_from_its_arrays(tmp_path):
    layer, a, u, kick = MODELS["driven layer"](), np.ones(3), np.array([0.2, 0.9]), np.array([0.1, -0.2, 0.3])
    arrays = exported(layer, tmp_path)
    noise = np.exp(arrays["seasonal_noise"] @ driven.waves(0.35)) * (arrays["noise_factor"] @ kick)
    expected = layer.simulate(a, 1, 0.1, increments=kick[None], u=u, t0=0.3)[1]
    assert ref.distance(flow(arrays, a, u, 0.3, 0.1, 1) + noise, expected) < 1e-13


def test_a_memory_steps_from_its_arrays_where_its_guard_acts_too(tmp_path):
    model, u = MODELS["driven memory"](), driven.inputs(5)
    model.stepper, arrays = "torch", exported(model, tmp_path)
    m = {name.removeprefix("memory_"): value for name, value in arrays.items() if name.startswith("memory_")}
    dt, n, lags = arrays["dt"], 3, [0, *m["lags"]]
    offsets = record()[0][:16:4] - m["center"]
    a = m["center"] + offsets * 1.1 / np.linalg.norm(offsets[n] @ m["whitening"])
    flows = [flow(arrays, a[k], u[k], k * dt, dt, m["substeps"]) for k in range(n + 1)]
    w = driven.waves((n + 0.5) * dt)
    term = m["constant"] + m["seasonal_forcing"] @ w
    for k, lag in enumerate(lags):
        term += m["state_weights"][k] @ (a[n - lag] - m["center"])
        term += m["input_weights"][k] @ (u[n - lag] - m["input_center"])
        term += m["residual_weights"][k - 1] @ (a[n - lag + 1] - flows[n - lag]) if lag else 0
    term = (m["faded"] - 1.1) / (m["faded"] - 1) * term.clip(-m["cap"], m["cap"])
    (draws,) = normal_blocks(1, model.center.shape, 0, model.center.device)
    noise = np.exp(m["seasonal_noise"] @ w) * (m["noise_factor"] @ draws[0].double().numpy()) * np.sqrt(dt)
    assert ref.distance(flows[n] + term + noise, model.forecast(a, 1, 1, u=u, seed=0)[1, 0]) < 1e-12


def test_matlab_gets_the_same_arrays_and_the_basis(tmp_path):
    model = MODELS["driven memory"]()
    model.names, model.basis = ["x", "long name", "z"], sp.POD.fit(np.random.default_rng(0).normal(size=(9, 2, 4)), 3)
    arrays, (file,) = exported(model, tmp_path), sp.export(model, tmp_path / "m.mat")
    matlab = loadmat(file, squeeze_me=True)
    assert arrays["basis_modes"].shape == (3, 2, 4) and matlab["names"].tolist() == model.names
    assert all(np.array_equal(matlab[name], value.squeeze()) for name, value in arrays.items())


def test_a_network_that_is_left_out_gets_a_warning(tmp_path):
    with pytest.warns(sp.SPOpInfWarning, match="closure and diffusion"):
        sp.export(MODELS["hybrid"](), tmp_path / "m.npz")
