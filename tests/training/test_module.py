import copy
import csv
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import torch_spopinf as sp
from torch_spopinf.training import (
    ClosureModule,
    EnergyScore,
    Likelihood,
    LongRunStatistics,
    StepGuard,
    TrajectoryDataModule,
)

pytestmark = pytest.mark.filterwarnings("ignore")
EVERY_LOSS = {"likelihood": 1, EnergyScore(2, starts=8): 1, LongRunStatistics(1, 8): 0.1}


def misfit(model, x):
    truth = sp.systems.lorenz84().model(x) - x**3
    return ((model(x) - truth).norm() / truth.norm()).item()


def same(first, second):
    return all(tensor.equal(second[key]) for key, tensor in first.items())


@pytest.mark.parametrize("closure", [sp.MLPClosure, sp.DissipativeClosure])
def test_the_likelihood_learns_what_the_layer_lacks(trainer, closure):
    truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.02).model, lambda a: -(a**3))
    x = truth.simulate(torch.randn(400, 3, dtype=torch.float64), 20, 0.01, method="euler", seed=0)
    model = sp.HybridSDE(sp.SPOpInfLayer(3), closure(3))
    model.layer.fit(x, 0.01)
    before = misfit(model, x)
    trainer(150).fit(ClosureModule(model, "likelihood", compare=False), TrajectoryDataModule(x, 0.01))
    assert misfit(model, x) < 0.6 * before


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_training_does_not_depend_on_the_units_of_state_and_time(x, hybrid, trainer, scheme):
    results = []
    for unit, second in [(1, 1), (torch.tensor([1e-12, 1, 1e9], dtype=torch.float64), 1e7)]:
        torch.manual_seed(0)
        model = hybrid(diffusion=True, noise="full")
        options = {"fit_options": {"standardize": True}, "keep": "last"}
        module = ClosureModule(model, copy.deepcopy(EVERY_LOSS), scheme=scheme, **options)
        trainer().fit(module, TrajectoryDataModule(x * unit, 0.01 * second))
        states = x[0] * unit
        parts = (model.layer(states) * second, model.closure(states) * second, model.amplitude(states) * second**0.5)
        results.append([part / unit for part in parts])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)


def test_steps_in_a_large_state_do_not_leak_into_a_small_one(hybrid, trainer):
    units = torch.tensor([1e-4, 1, 1e4], dtype=torch.float64)
    calm = sp.SPOpInfLayer.from_operators(torch.zeros(3, 3, 3), -torch.eye(3), sigma=units)
    x, model = calm.simulate(units.expand(20, -1), 200, 0.05, method="euler", seed=0), hybrid()
    trainer(20).fit(ClosureModule(model, "likelihood", keep="last"), TrajectoryDataModule(x, 0.05))
    assert ((model(x) - calm(x)).std((0, 1)) < 0.5 * x.std((0, 1))).all()


def test_constant_states_and_noise_free_data_train_to_finite_weights(hybrid, trainer):
    x = sp.systems.dyad(sigma=0.0).model.simulate(torch.randn(10, 2, dtype=torch.float64), 60, 0.05, method="euler")
    model = hybrid(sp.DissipativeClosure, noise="full")
    run = trainer()
    run.fit(
        ClosureModule(model, copy.deepcopy(EVERY_LOSS), keep="last"),
        TrajectoryDataModule(nn.functional.pad(x, (0, 1)), 0.05),
    )
    assert run.callback_metrics["skipped_steps"] == 0 and run.callback_metrics["val_loss"].isfinite()
    assert model.layer.sigma.max() < 1e-3


@pytest.mark.parametrize("mode", ["gradient", "refit"])
@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_the_constraint_and_the_dropped_terms_hold_at_every_step(x, hybrid, trainer, mode, scheme):
    model, seen = hybrid(noise="full"), []
    model.layer.fit(x, 0.01, sparse=True, standardize=True)
    layer, start, dropped = model.layer, model.layer.linear.detach(), [~mask for mask in model.layer.support]

    def watch(*_):
        values = (layer.quadratic, layer.linear, layer.constant)
        seen.append((layer.constraint_residual(), any(v[mask].any() for v, mask in zip(values, dropped, strict=True))))

    module = ClosureModule(model, layer_mode=mode, scheme=scheme, learning_rate=0.1, keep="last")
    watcher = LambdaCallback(on_train_batch_end=watch, on_train_end=watch)
    trainer(9, callbacks=watcher).fit(module, TrajectoryDataModule(x, 0.01))
    assert dropped[1].any() and not layer.linear.equal(start) and len(seen) == 10
    assert all(residual < 1e-14 and not revived for residual, revived in seen)


@pytest.mark.parametrize(("mode", "moved"), [("frozen", set()), ("noise", {"raw_noise"})])
def test_a_held_layer_stays_as_it_is_and_is_released_afterwards(x, hybrid, trainer, mode, moved):
    model = hybrid()
    model.layer.fit(x, 0.01)
    before = copy.deepcopy(model.layer.state_dict())
    trainer().fit(ClosureModule(model, layer_mode=mode, keep="last"), TrajectoryDataModule(x, 0.01))
    assert {key for key, tensor in model.layer.state_dict().items() if not tensor.equal(before[key])} == moved
    assert model.closure(x).any() and all(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
def test_a_refit_leaves_the_best_layer_for_the_closure(x, hybrid, trainer, scheme):
    model, data = hybrid(noise="full"), TrajectoryDataModule(x, 0.01)
    trainer().fit(ClosureModule(model, Likelihood(scheme), layer_mode="refit", keep="last"), data)
    best = sp.SPOpInfLayer(3, noise="full", known_drift=model.closure)
    best.fit(x[:181], 0.01, scheme=scheme)
    torch.testing.assert_close(model(x), best(x), atol=1e-5, rtol=0)
    torch.testing.assert_close(model.layer.noise_covariance, best.noise_covariance)


def test_the_scheme_follows_the_layers_fit_unless_it_is_named(x):
    layer = sp.SPOpInfLayer(3)
    assert ClosureModule(layer).objective.scheme == "euler"
    layer.fit(x, 0.01, scheme="midpoint")
    assert ClosureModule(layer).objective.scheme == "midpoint"
    assert ClosureModule(layer, scheme="euler").objective.scheme == "euler"


def test_a_lost_certificate_is_reported_and_a_bounded_refit_keeps_it(x, hybrid, trainer):
    model, data = hybrid(sp.DissipativeClosure), TrajectoryDataModule(x, 0.01)
    trainer(4).fit(ClosureModule(model, layer_mode="refit", fit_options={"bounded": True}), data)
    assert model.layer.certificate() is not None
    with pytest.warns(sp.SPOpInfWarning, match="lost its certificate"):
        trainer(8).fit(ClosureModule(model, lambda model, _: -model.layer.linear.trace(), learning_rate=5.0), data)


def test_the_statistics_loss_corrects_the_climate(trainer):
    truth = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-1.0]], sigma=1.0)
    layer = sp.SPOpInfLayer.from_operators([[[0.0]]], [[-1.0]], [0.7], sigma=1.5)
    x = truth.simulate(torch.zeros(100, 1, dtype=torch.float64), 300, 0.1, seed=0)[50:]
    module = ClosureModule(layer, LongRunStatistics(8, 512, method="euler"))
    trainer(120).fit(module, TrajectoryDataModule(x, 0.1, validation=0))
    path = layer.simulate(x[-1], 3000, 0.1, method="euler", seed=1)
    assert abs(path.mean() - x.mean()) < 0.1 and abs(path.std() / x.std() - 1) < 0.1


def test_the_logs_hold_the_loss_and_the_physics(x, hybrid, trainer):
    model, data = hybrid(), TrajectoryDataModule(x, 0.01)
    run = trainer(logger=CSVLogger("."), log_every_n_steps=2)
    run.fit(ClosureModule(model, {"likelihood": 1, "energy_score": 2}, keep="last"), data)
    with Path("lightning_logs/version_0/metrics.csv").open() as file:
        last = {name: float(value) for row in csv.DictReader(file) for name, value in row.items() if value}
    assert last["train_loss"] == pytest.approx(last["train_likelihood"] + 2 * last["train_energy_score"], abs=1e-5)
    assert last["sigma"] == pytest.approx(model.layer.sigma.mean().item())
    assert last["constraint_residual"] < 1e-14 and 0 < last["closure_share"] < 0.5 and last["diverged"] == 0
    assert "val_loss" in last


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_keep_the_constraint_and_evaluate_without_autograd(x, hybrid, trainer, precision):
    model, data = hybrid(sp.DissipativeClosure, True, noise="full"), TrajectoryDataModule(x[:60].float(), 0.01)
    module = ClosureModule(model, copy.deepcopy(EVERY_LOSS), scheme="midpoint", keep="last")
    run = trainer(2, precision=precision)
    run.fit(module, data)
    assert model.layer.constraint_residual() < 1e-14 and model.closure(x).any()
    (validated,), (tested,) = run.validate(module, data, verbose=False), run.test(module, data, verbose=False)
    assert validated["val_likelihood"] == tested["test_likelihood"] < 0


def test_divergence_is_counted_and_reported(x, hybrid, trainer):
    model = hybrid()
    model.layer.fit(x, 0.01)
    module = ClosureModule(model, "energy_score", keep="last", compare=False)
    with pytest.warns(sp.SPOpInfWarning, match="rollouts diverged"):
        trainer(2).fit(module, TrajectoryDataModule(x, 5.0))  # far too long a step for this model
    assert module.diverged > 0 and all(parameter.isfinite().all() for parameter in model.parameters())


def test_a_gradient_that_is_not_finite_changes_no_weight(x, hybrid, trainer):
    model = hybrid()
    model.layer.fit(x, 0.01)
    before = copy.deepcopy(model.normalize(x, 0.01).state_dict())
    module = ClosureModule(model, lambda model, batch: model(batch.states).sum() * torch.nan, keep="last")
    with pytest.warns(sp.SPOpInfWarning, match="6 steps were skipped"):
        trainer().fit(module, TrajectoryDataModule(x, 0.01))
    assert same(before, model.state_dict())


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": partial(torch.optim.SGD, lr=0.1), "scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau},
        {"optimizer": partial(torch.optim.LBFGS, max_iter=4, line_search_fn="strong_wolfe"), "clip": None},
    ],
)
def test_a_closure_and_an_optimizer_of_ones_own(x, trainer, options):
    model = sp.HybridSDE(sp.SPOpInfLayer(3), nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3)))
    data = TrajectoryDataModule(x.numpy(), 0.01, batch_size=5000)
    (batch,) = data.train_dataloader()
    model.layer.fit(data.record)
    before = Likelihood()(model, batch)
    trainer(4).fit(ClosureModule(model, "likelihood", keep="last", **options), data)
    assert Likelihood()(model, batch) < before


def test_the_rate_rises_and_decays_to_zero(x, hybrid, trainer):
    rates = []
    watcher = LambdaCallback(on_train_batch_start=lambda run, *_: rates.append(run.optimizers[0].param_groups[0]["lr"]))
    trainer(-1, max_epochs=8, callbacks=watcher).fit(
        ClosureModule(hybrid(), "likelihood"), TrajectoryDataModule(x, 0.01)
    )
    assert rates[0] < max(rates) <= 0.01 and rates[-1] < 1e-4


def test_a_lightning_module_of_ones_own_uses_the_same_pieces(x, hybrid, trainer):
    class Own(LightningModule):
        def __init__(self, model):
            super().__init__()
            self.model, self.loss = model, EnergyScore(horizon=3)
            self.window = self.loss.window

        def training_step(self, batch):
            return self.loss(self.model, batch)

        def configure_optimizers(self):
            return StepGuard(self.model.layer, 1e6 * x, 0.01).attach(torch.optim.Adam(self.parameters(), 1e-2))

    model = hybrid()
    model.layer.fit(1e6 * x, 0.01)
    sigma = model.layer.sigma.detach()
    trainer(3).fit(Own(model.normalize(1e6 * x, 0.01)), TrajectoryDataModule(1e6 * x, 0.01))
    assert 1e-3 < (model.layer.sigma / sigma - 1).abs().max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "mse"}, "likelihood"),
        ({"loss": {}}, "no term"),
        ({"loss": {"likelihood": -1}}, "weight"),
        ({"loss": Likelihood("midpoint"), "scheme": "euler"}, "different schemes"),
        ({"scheme": "flow"}, "midpoint"),
        ({"layer_mode": "free"}, "refit"),
        ({"keep": "first"}, "best"),
        ({"fit_options": {"scheme": "flow"}}, "fit_options"),
        ({"optimizer": "adam"}, "function"),
        ({"loss": lambda model, batch: model(batch.states)}, "no axes"),
    ],
)
def test_bad_settings_are_refused(x, hybrid, trainer, options, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        trainer().fit(ClosureModule(hybrid(), **options), TrajectoryDataModule(x, 0.01))


def test_a_run_that_cannot_work_is_refused(x, hybrid, trainer):
    data = TrajectoryDataModule(x, 0.01, window=3)
    for run, module, source, message in [
        (trainer(), ClosureModule(hybrid(), "energy_score"), data, "needs 9"),
        (trainer(), ClosureModule(hybrid()), TrajectoryDataModule(np.random.rand(50, 2), 0.1), "2 states"),
        (trainer(), ClosureModule(hybrid()), TrajectoryDataModule(x, 0.01).train_dataloader(), "TrajectoryDataModule"),
        (trainer(), ClosureModule(sp.SPOpInfLayer(3), layer_mode="frozen"), data, "nothing to train"),
        (trainer(precision="bf16-true"), ClosureModule(hybrid()), data, "bf16-mixed"),
    ]:
        with pytest.raises(sp.SPOpInfError, match=message):
            run.fit(module, source)
