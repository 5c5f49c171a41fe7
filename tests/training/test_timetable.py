"""However a run is limited, default training gets both of its stages, or says that it did not."""

import itertools
import math

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import GradientAccumulationScheduler

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")
DT = 0.1


class Watcher(Callback):
    """Notes the learning rate of each step, and whether its loss was one of forecasts."""

    def __init__(self):
        self.rates, self.on_forecasts, self.forecasting = [], [], False

    def on_train_start(self, trainer, module):
        module.objective.parts[0].register_forward_hook(self.note)

    def note(self, loss, *arguments):
        self.forecasting |= loss.training

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])
        self.on_forecasts.append(self.forecasting)
        self.forecasting = False


class Accumulates(Callback):
    def on_train_epoch_start(self, trainer, module):
        trainer.accumulate_grad_batches = 4


class Stops(Callback):
    def on_train_batch_end(self, trainer, *arguments):
        trainer.should_stop = trainer.global_step == 5


@pytest.fixture
def train(trainer):
    layer = sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), [[-0.5, 1.0], [-1.0, -0.5]], sigma=1.0)
    x = layer.simulate([0.0, 0.0], 600, DT, substeps=5, seed=0).double()

    def run(steps=-1, callbacks=(), loss=None, **limits):
        watcher, model = Watcher(), sp.HybridSDE(layer, sp.MLPClosure(2, 4))
        data = TrajectoryDataModule(x, DT, batch_size=135)  # four batches an epoch
        module = ClosureModule(model, loss, compare=False, keep="last")
        trainer(steps, callbacks=[watcher, *callbacks], limit_val_batches=0, **limits).fit(module, data)
        return watcher, model

    return run


@pytest.fixture
def clock(monkeypatch):
    """Each step takes a second."""

    class Ticks(Callback):
        now = 0.0

        def on_train_batch_end(self, *arguments):
            Ticks.now += 1

    monkeypatch.setattr("lightning.pytorch.callbacks.timer.time", type("time", (), {"monotonic": lambda: Ticks.now}))
    return Ticks()


@pytest.mark.parametrize(
    "limits",
    [
        {"steps": 20},
        {"max_epochs": 5},
        {"steps": 20, "max_epochs": 1000, "max_time": {"seconds": 500}},
        {"max_time": {"seconds": 20}},
        {"max_time": {"seconds": 20}, "max_epochs": 1000},
        {"max_epochs": 14, "callbacks": [GradientAccumulationScheduler({2: 4})]},
        {"max_epochs": 20, "callbacks": [Accumulates()]},
    ],
    ids=["steps", "epochs", "spare time", "time", "time before epochs", "accumulation", "a callback of one's own"],
)
def test_the_last_three_tenths_train_on_forecasts(train, clock, limits):
    watcher, _ = train(**limits | {"callbacks": [clock, *limits.get("callbacks", ())]})
    assert watcher.on_forecasts == [False] * 14 + [True] * 6
    assert watcher.rates[13] < 0.1 * max(watcher.rates) and watcher.rates[-1] < max(watcher.rates[14:])


def test_a_run_that_is_stopped_in_its_first_stage_says_so(train):
    with pytest.warns(sp.SPOpInfWarning, match="after 5 steps, before its stage on forecasts"):
        _, model = train(100, [Stops()])
    assert "before its stage on forecasts" in model.notes


def test_the_rate_of_one_stage_rises_and_falls_along_a_cosine(train):
    rates = train(40, loss="likelihood")[0].rates
    expected = [0.01 * min((step + 1) / 4, 1) * (1 + math.cos(math.pi * step / 40)) / 2 for step in range(40)]
    assert rates == pytest.approx(expected)


def test_the_rate_of_one_stage_falls_with_the_time(train, clock):
    rates = train(callbacks=[clock], loss="likelihood", max_time={"seconds": 40})[0].rates
    assert all(later < earlier for earlier, later in itertools.pairwise(rates[6:])) and rates[-1] < 0.02 * max(rates)
