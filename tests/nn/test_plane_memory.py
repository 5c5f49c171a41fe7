"""A stencil's memory on a periodic plane, whose errors are far smaller in the long waves than in the short ones."""

import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.estimation.memory.planes import error_growth
from torch_spopinf.nn.files.portable import describe, restore
from torch_spopinf.structure.fourier import fourier_of
from torch_spopinf.structure.lattice import Neighbourhood
from torch_spopinf.structure.memory import Lags

PLANE = sp.Lattice((12, 12))


def laplacian(states):
    fields = states.unflatten(-1, PLANE.shape)
    return (sum(fields.roll(shift, axis) for shift in (1, -1) for axis in (-1, -2)) - 4 * fields).flatten(-2)


@pytest.fixture(scope="module")
def record():
    """A damped field, driven by a red noise that is the Laplacian of a white one. So its mean is always zero."""
    kicks = laplacian(torch.randn(400, PLANE.dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64))
    forcing, states = torch.zeros_like(kicks[0]), [torch.zeros_like(kicks[0])]
    for kick in kicks:
        forcing = 0.7 * forcing + kick
        states.append(0.8 * states[-1] + forcing)
    return torch.stack(states)[30:]


@pytest.fixture(scope="module")
def model(record):
    return sp.MemoryModel(sp.StencilLayer(PLANE, 1, degree=1), lags=1).fit(record, 1.0)


def test_its_noise_has_the_spectrum_of_its_errors(model, record):
    ensemble = model.forecast(record[-2:], 1, 1000, seed=0)[1]
    fourier = fourier_of(PLANE, record)
    impulse = torch.eye(PLANE.dim).double()[:1]
    found = fourier.power(ensemble - ensemble.mean(0)).flatten()[1:]
    expected = PLANE.dim * fourier.power(laplacian(impulse)).flatten()[1:]
    assert expected.max() > 500 * expected.min()
    torch.testing.assert_close(found.sqrt(), expected.sqrt(), rtol=0.2, atol=0)


def test_it_does_not_answer_a_mean_that_the_record_never_changed(model):
    assert model.state_weights.abs().max() > 1e-3 and model.state_weights.sum(-1).abs().max() < 1e-12


def test_the_growth_of_its_corrections_is_that_of_their_autoregression():
    """With weights c on the site and d on its four neighbours at lag 2, the mean grows by the root of c + 4 d."""
    around = Neighbourhood(PLANE, 1)
    lags = Lags(1, (1, 2), neighbours=9)
    weights = torch.zeros(1, lags.width, dtype=torch.float64)
    lags.split(weights)[2][1, 0] = torch.tensor([[0.7, 0.1, 0.0][abs(y) + abs(x)] for y, x in around.offsets])
    assert error_growth(lags, weights, around) == pytest.approx(1.1**0.5)


def test_a_file_from_before_it_had_its_own_pattern_keeps_the_layers(model, record):
    state = {name: value for name, value in model.state_dict().items() if name != "noise_taps"}
    earlier = restore(describe(model), state, {})
    kernel, of_layer = earlier.export_arrays()["memory_noise_kernel"], model.layer.noise_kernel
    torch.testing.assert_close(kernel / kernel.norm(), of_layer / of_layer.norm())
    torch.testing.assert_close(*(each.forecast(record, 3, 1, noise=False) for each in (earlier, model)))


def test_a_memory_that_diverges_says_so():
    noise = torch.randn(80, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    growing = 1.1 ** torch.arange(80.0)[:, None] * torch.tensor([1.0, -2.0]) + noise
    with pytest.warns(sp.SPOpInfWarning, match="diverges in a free run"):
        sp.MemoryModel(sp.SPOpInfLayer(2), lags=1).fit(growing, 1.0, guard=False)
