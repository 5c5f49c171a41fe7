"""Training with inputs and a season."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

import torch_spopinf as sp
from tests import driven
from tests import reference as ref
from tests.driven import DT, PERIOD
from tests.nn.test_signals import hybrid
from torch_spopinf.nn.calls.autodiff import value_and_jacobian
from torch_spopinf.nn.models.jacobians import drift_and_diagonal
from torch_spopinf.nn.models.sde import drift_under
from torch_spopinf.structure.signals import Drive
from torch_spopinf.training import ClosureModule, Likelihood, TrajectoryDataModule
from torch_spopinf.training.rollout import rollout

pytestmark = [ref.QUIET, pytest.mark.filterwarnings("ignore:.*:UserWarning:lightning")]


def whole(x, **keywords):
    return next(iter(TrajectoryDataModule(x, DT, batch_size=10**6, validation=0, **keywords).train_dataloader()))


def trainer(steps):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(accelerator="cpu", max_steps=steps, **quiet)


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_the_closed_form_is_a_stationary_point_of_the_likelihood(scheme):
    (x, u), layer = driven.record(600, t0=1.0), driven.layer()
    layer.fit(x, DT, u=u, t0=1.0, scheme=scheme, ridge=0)
    with torch.no_grad():  # the drift is fitted before the season of the noise, whose mean square is kept
        waves = torch.tensor(driven.waves(1.0 + DT * (np.arange(600) + 0.5)))
        layer.raw_noise.mul_((2 * waves @ layer.seasonal_noise.T).exp().mean(0).sqrt())
        layer.raw_seasonal_noise.zero_()
    Likelihood(scheme)(layer, whole(x, u=u, t0=1.0)).backward()
    assert all(p.grad.abs().max() < 1e-4 for name, p in layer.named_parameters() if name != "raw_seasonal_noise")


@pytest.mark.parametrize("kind", [sp.MLPClosure, sp.DissipativeClosure])
def test_the_closed_form_slopes_see_the_signals(kind):
    model, states = hybrid(kind), torch.randn(5, 3).double()
    signals = model.signals.at(Drive(torch.randn(5, 2), torch.rand(5)))
    values, jacobian = value_and_jacobian(lambda rows: drift_under(model, rows, signals), states)
    found = drift_and_diagonal(model, states, signals=signals)
    assert ref.distance(found[0], values) < 1e-12 and ref.distance(found[1], jacobian.diagonal(0, 1, 2)) < 1e-10


def test_a_rollout_takes_the_steps_of_simulate():
    x, u = driven.record(8, t0=1.0, substeps=2, sigma=0)
    batch, model = whole(x, u=u, t0=1.0, window=5), sp.HybridSDE(driven.true_layer(sigma=0), None)
    path, *_ = rollout(model, (batch.states[0],), batch.dt, batch, "rk4", 2, batch.drive)
    assert ref.distance(path, batch.states[1:]) < 1e-12


def test_a_batch_without_signals_has_its_four_fields():
    assert len(whole(driven.record(8)[0])) == 4


@pytest.mark.slow
def test_a_closure_learns_what_an_input_does():
    u = driven.inputs(3001, 2)[..., :1]
    truth = sp.HybridSDE(
        ref.true_layer(3, sigma=0.2, input_operator=np.ones(3)), lambda a, u: 4 * (u - 0.5).square().expand_as(a)
    )
    x = truth.simulate(np.zeros((2, 3)), 3000, DT, method="euler", seed=0, u=u)
    torch.manual_seed(0)
    model = sp.HybridSDE(sp.SPOpInfLayer(3, inputs=1), sp.MLPClosure(3, 16, inputs=1))
    trainer(150).fit(ClosureModule(model, learning_rate=0.03, compare=False), TrajectoryDataModule(x, DT, u=u))
    linear = sp.SPOpInfLayer(3, inputs=1)
    linear.fit(x, DT, u=u)
    assert ref.distance(model(x, u), truth(x, u)) < ref.distance(linear(x, u), truth(x, u)) / 2


@pytest.mark.parametrize("inputs", [0, 2])
@pytest.mark.parametrize("remembers", [False, True])
def test_every_loss_and_the_final_comparison_run(inputs, remembers):
    x, u = driven.record(500)
    layer, seen = driven.layer(inputs=inputs, bilinear=False), {"inputs": inputs, "period": PERIOD}
    if remembers:
        module = ClosureModule(sp.MemoryModel(layer, 1, sp.MemoryMLP(3, 4, **seen)), keep="last")
    else:
        losses = {"likelihood": 1, "energy_score": 1, "statistics": 0 if inputs else 1}
        module = ClosureModule(
            sp.HybridSDE(layer, sp.MLPClosure(3, 4, **seen)), losses, layer_mode="refit", keep="last"
        )
    data = TrajectoryDataModule(x, DT, u=u if inputs else None, validation=0.2)
    trainer(2).fit(module, data)
    assert "Its energy score" in module.model.notes and trainer(1).predict(module, data)[0].isfinite().all()
