import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, LongRunStatistics, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
NETWORKS = {
    "perceptron": lambda: sp.MemoryMLP(3, 16),
    "ring": lambda: sp.MemoryRing(3, 16, reach=1),
    "gru": lambda: sp.MemoryGRU(3, 16, warm_up=2),
}


@pytest.fixture(scope="module")
def bursty():
    """Each state relaxes under noise that is six times as strong where it is positive."""
    layer = sp.SPOpInfLayer.from_operators(torch.zeros(3, 3, 3), -torch.eye(3))
    truth = sp.HybridSDE(layer, None, lambda a: 0.2 + (4 * a).sigmoid())
    return truth.simulate(torch.zeros(20, 3, dtype=torch.float64), 300, 0.1, seed=0)[50:]


def memory(network="perceptron", lags=1):
    return sp.MemoryModel(sp.SPOpInfLayer(3), lags, NETWORKS[network]())


@pytest.mark.parametrize("network", NETWORKS)
def test_a_network_learns_where_the_noise_is_strong_and_leaves_the_rest_alone(bursty, trainer, network):
    model = memory(network).fit(bursty, 0.1)
    closed_form = {key: value.clone() for key, value in model.state_dict().items() if "network" not in key}
    module = ClosureModule(model, EnergyScore(1, starts=256), learning_rate=0.03, compare=False)
    trainer(100).fit(module, TrajectoryDataModule(bursty, 0.1, batch_size=256))
    calm, wild = (model.forecast(torch.full((9, 3), level), 1, 500, seed=0)[1].std(0) for level in (-0.6, 0.6))
    assert (wild > 2 * calm).all()
    assert all(model.state_dict()[key].equal(value) for key, value in closed_form.items())


@pytest.mark.slow
def test_the_defaults_fit_the_memory_and_a_checkpoint_resumes(bursty, trainer):
    def run(steps, **resume):
        module, keeper = ClosureModule(memory(lags=None)), ModelCheckpoint(save_last=True)
        fitter = trainer(steps, enable_checkpointing=True, callbacks=keeper)
        fitter.fit(module, TrajectoryDataModule(bursty, 0.1), **resume)
        return module, fitter

    module, fitter = run(3)
    assert (
        list(module.objective.terms) == ["energy_score", "statistics"] and "forecast_ratio" in fitter.callback_metrics
    )
    loaded = ClosureModule.load_from_checkpoint(fitter.checkpoint_callback.best_model_path)
    assert loaded.model.forecast(bursty, 3, seed=0).equal(module.model.forecast(bursty, 3, seed=0))
    assert loaded.window == module.window
    assert run(5, ckpt_path=fitter.checkpoint_callback.best_model_path)[1].global_step == 5


def test_what_does_not_suit_a_memory_is_refused(bursty, trainer):
    with pytest.raises(sp.SPOpInfError, match="forecast worse"):
        ClosureModule(memory(), "likelihood")
    with pytest.raises(sp.SPOpInfError, match="layer_mode"):
        ClosureModule(memory(), layer_mode="refit")
    with pytest.raises(sp.SPOpInfError, match="nothing to train"):
        trainer().fit(ClosureModule(sp.MemoryModel(sp.SPOpInfLayer(3))), TrajectoryDataModule(bursty, 0.1))
    with pytest.raises(sp.SPOpInfError, match="only at the step"):
        trainer().fit(ClosureModule(memory().fit(bursty, 0.1)), TrajectoryDataModule(bursty, 0.2))


def test_a_users_loss_is_the_one_that_runs(bursty, trainer):
    class Counting(EnergyScore):
        calls = 0

        def forward(self, model, batch):
            self.calls += self.training
            return super().forward(model, batch)

    trainer(3).fit(ClosureModule(memory(), loss := Counting(2), compare=False), TrajectoryDataModule(bursty, 0.1))
    assert loss.calls == 3


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (EnergyScore(2, substeps=3), "Leave out substeps"),
        (EnergyScore(2, method="euler"), "Leave out substeps and method"),
        (LongRunStatistics(2, dt=0.3), "only at the step"),
    ],
)
def test_stepping_that_a_memory_cannot_follow_is_refused(bursty, trainer, loss, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        trainer(1).fit(ClosureModule(memory(), loss), TrajectoryDataModule(bursty, 0.1))
