"""Runs under `torch.func` transforms of the weights, the prepared projection, and torchsde's adjoint on a lattice."""

import numpy as np
import pytest
import torch
import torchsde
from torch import nn
from torch.func import functional_call, stack_module_state

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, distance

KICKS = 0.1 * torch.randn(5, 2, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


class Rollout(nn.Module):
    def __init__(self, seed, differentiable):
        super().__init__()
        torch.manual_seed(seed)
        self.model = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, 4, dtype=torch.float64))
        self.differentiable = differentiable
        for parameter in self.parameters():
            parameter.data.normal_(std=0.3)

    def forward(self):
        return self.model.simulate(np.ones((2, 3)), 5, DT, increments=KICKS, differentiable=self.differentiable)


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize("with_buffers", [False, True])
def test_vmap_over_stacked_parameters_gives_each_models_own_path(differentiable, with_buffers):
    rollouts = [Rollout(seed, differentiable) for seed in range(3)]
    stacked = stack_module_state(rollouts)[: 1 + with_buffers]
    paths = torch.vmap(lambda state: functional_call(rollouts[0], state, ()))(stacked)
    assert distance(paths, torch.stack([rollout() for rollout in rollouts])) < 1e-12


def test_the_gradient_by_torch_func_reaches_the_weights():
    rollout = Rollout(0, differentiable=False)
    weights = {name: weight.detach() for name, weight in rollout.named_parameters()}
    found = torch.func.grad(lambda weights: functional_call(rollout, weights, ()).square().sum())(weights)
    rollout.differentiable = True
    rollout().square().sum().backward()
    assert max(distance(found[name], weight.grad) for name, weight in rollout.named_parameters()) < 1e-10


MIXED = np.eye(3) + 0.2 * np.ones((3, 3))
CONSTRAINTS = {
    "weighted": {"constraint": sp.EnergyConstraint([1.0, 2.0, 5.0], exclude=[(0, 1, 2)])},
    "a full weight": {"constraint": sp.EnergyConstraint(MIXED), "constant": False},
    "any rows": {"constraint": sp.LinearConstraint(np.random.default_rng(0).normal(size=(4, 30)))},
    "a support": {"support": {"quadratic": np.random.default_rng(0).random((3, 3, 3)) < 0.4, "linear": np.eye(3)}},
    "float32": {"dtype": torch.float32},
}


@pytest.mark.parametrize("form", CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_the_kernels_projection_and_its_gradient_are_those_of_torch(form):
    torch.manual_seed(0)
    layer, found = sp.SPOpInfLayer(3, **form), []
    for _ in range(2):  # the second time with other weights, which what was prepared must not remember
        for parameter in layer.parameters():
            parameter.data.normal_(std=0.5)
        for layer.stepper in ("auto", "torch"):
            path = layer.simulate(np.ones((2, 3)), 5, DT, increments=KICKS, differentiable=True)
            gradients = torch.autograd.grad(path.square().sum(), list(layer.parameters()))
            found.append(torch.cat([part.flatten().double() for part in (path.detach(), *gradients)]))
        assert distance(*found[-2:]) < (1e-6 if "dtype" in form else 1e-12)


@ref.QUIET
@pytest.mark.parametrize("as_hybrid", [False, True])
def test_the_reversible_heun_adjoint_on_a_large_stencil_gives_the_gradient_of_backpropagation(as_hybrid):
    terms = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}
    layer = sp.StencilLayer.from_terms(sp.Lattice(600), terms, sigma=0.5)
    model = sp.HybridSDE(layer, None) if as_hybrid else layer
    model.sde_type = "stratonovich"
    start, times = torch.linspace(0, 9, 600).double().sin()[None], torch.tensor([0.0, 3 / 128]).double()
    motion = torchsde.BrownianInterval(0.0, 3 / 128, size=(1, 600), dtype=torch.float64, entropy=0)

    def gradient(solve):
        end = solve(model, start, times, bm=motion, method="reversible_heun", dt=1 / 128)[-1]
        return torch.cat([part.flatten() for part in torch.autograd.grad(end.square().sum(), list(layer.parameters()))])

    assert distance(gradient(torchsde.sdeint_adjoint), gradient(torchsde.sdeint)) < 1e-9
