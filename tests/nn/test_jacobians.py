from functools import partial

import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.nn.calls.autodiff import value_and_jacobian
from torch_spopinf.nn.models.jacobians import drift_and_diagonal

WEIGHT = [[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]


@pytest.mark.parametrize("depth", [1, 2, 4])
@pytest.mark.parametrize(
    "kind",
    [
        sp.MLPClosure,
        partial(sp.DissipativeClosure, center=[1, 0, -1], weight=WEIGHT),
        partial(sp.DissipativeClosure, conservative=True),
    ],
)
def test_the_closed_form_and_its_gradient_are_those_of_autograd(kind, depth):
    torch.manual_seed(0)
    closure = kind(3, 5, depth, dtype=torch.float64).normalize([1, 2, 3], [0.3, 1, 2], [2, 1, 0.5])
    model, states = sp.HybridSDE(sp.SPOpInfLayer(3, known_drift=[1, 0, 0]), closure), 3 * torch.randn(2, 7, 3).double()
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)
    values, jacobian = value_and_jacobian(model, states)
    expected, found = (values, jacobian.diagonal(dim1=-2, dim2=-1)), drift_and_diagonal(model, states, None)
    torch.testing.assert_close(found, expected)
    weights = [parameter for parameter in model.parameters() if parameter is not model.layer.raw_noise]
    torch.testing.assert_close(*(torch.autograd.grad((a * b).sum(), weights) for a, b in (found, expected)))


def test_a_hook_is_not_bypassed():
    model, states = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, 4)), torch.ones(2, 3).double()
    model.closure.register_forward_hook(lambda _, inputs, output: output - 2 * inputs[0])
    assert (drift_and_diagonal(model, states)[1] == -2).all()


@pytest.mark.parametrize("kind", [sp.MLPClosure, sp.DissipativeClosure])
def test_probes_estimate_the_slopes_without_bias(kind):
    torch.manual_seed(0)
    model = sp.HybridSDE(sp.SPOpInfLayer(3), kind(3, 5).normalize(0, [0.01, 1, 100], [0.01, 1, 100]))
    torch.nn.init.normal_(model.closure.layers[-1].weight)
    states = torch.randn(4, 3).double() * model.closure.spread
    (_, exact), (_, probed) = (drift_and_diagonal(model, states, None, probes) for probes in (None, 10_000))
    assert 0 < (probed - exact).norm() < 0.05 * exact.norm()
