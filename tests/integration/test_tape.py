"""The adjoint's tape is autograd's to free, and its pass is cut into short calls."""

import gc
import tracemalloc

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.integration.compiled import tiles

pytestmark = ref.QUIET


@pytest.fixture(scope="module", params=["hybrid", "memory", "network alone"])
def model(request):
    torch.manual_seed(0)
    layer = ref.true_layer(3)
    if request.param == "hybrid":
        model = sp.HybridSDE(layer, network := sp.MLPClosure(3, 8))
    else:
        x = layer.simulate(torch.zeros(3).double(), 300, 0.05, seed=0)
        model = sp.MemoryModel(layer, 2, network := sp.MemoryGRU(3, 4, warm_up=1)).fit(x, 0.05)
    network.layers[-1].weight.data.normal_(std=0.1)
    model.requires_grad_(request.param != "network alone")
    network.requires_grad_()
    return model


def loss(model, steps=12, members=9):
    history = torch.linspace(-1, 1, 18).view(6, 3).double()
    return model.forecast(history, steps, members, dt=0.05, seed=0, every=4, differentiable=True).square().mean()


def gradients(model, value):
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    return torch.autograd.grad(value, trained, materialize_grads=True)


def test_short_calls_and_a_checkpoint_give_the_gradient_of_the_torch_loop(model, monkeypatch):
    monkeypatch.setattr(tiles, "CALL_WORK", 1)
    found = gradients(model, checkpoint(loss, model, use_reentrant=False))
    monkeypatch.setattr(model, "stepper", "torch")
    torch.testing.assert_close(found, gradients(model, loss(model)), rtol=1e-4, atol=1e-6)


def test_backward_frees_the_tape_and_a_checkpoint_never_keeps_it(model):
    def held():
        gc.collect()
        return tracemalloc.get_traced_memory()[0]  # NumPy's arrays, and not torch's

    gradients(model, loss(model))
    tracemalloc.start()
    try:
        value = loss(model, 400, 64)
        tape = held()
        gradients(model, value)
        assert tape > 2e6 and held() < tape / 5
        value = checkpoint(loss, model, 400, 64, use_reentrant=False)
        assert held() < tape / 5
    finally:
        tracemalloc.stop()


def test_a_tape_that_cannot_fit_is_refused(model):
    with pytest.raises(sp.SPOpInfError, match="gradient needs about"):
        model.forecast(torch.ones(6, 3), 10**10, 8, dt=0.05, every=10**10, differentiable=True)
