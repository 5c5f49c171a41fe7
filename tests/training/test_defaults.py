"""Training with nothing named: what comes out, judged on time that it has not seen."""

import copy
import signal
import threading

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from torch import nn

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")
DT = 0.1


def relaxation(sigma=1.0):
    return sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), [[-0.5, 1.0], [-1.0, -0.5]], sigma=sigma)


@pytest.fixture(scope="module")
def linear():
    return relaxation().simulate([0.0, 0.0], 3000, DT, substeps=5, seed=0).double()


@pytest.fixture(scope="module")
def van_der_pol():
    layer = sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), [[0.0, 1.0], [-1.0, 1.0]], sigma=0.1)
    truth = sp.HybridSDE(layer, lambda a: torch.stack([0 * a[:, 0], -(a[:, 0] ** 2) * a[:, 1]], dim=1))
    return truth.simulate(torch.tensor([2.0, 0.0]).double(), 3000, DT, substeps=2, seed=0)


def midpoint_layer(x, constant=True, **options):
    layer = sp.SPOpInfLayer(x.shape[1], constant=constant)
    layer.fit(x, DT, scheme="midpoint", **options)
    return layer


def variance_ratio(model, x):
    return float(model.simulate(x[-1], 20_000, DT, 2, seed=0).var(0).sum() / x.var(0).sum())


def verified(model, x):
    return sp.verify(model, x, DT, [1, 4, 16], starts=100)


@pytest.mark.slow
def test_it_beats_the_closed_form_fit_with_the_records_variance_and_an_honest_spread(van_der_pol, trainer):
    x, unseen = van_der_pol[:2000], van_der_pol[2000:]
    model, run = sp.HybridSDE(sp.SPOpInfLayer(2), sp.MLPClosure(2)), trainer(250, enable_checkpointing=True)
    run.fit(ClosureModule(model), TrajectoryDataModule(x, DT))
    ours = verified(model, unseen)
    assert (ours.energy_score < 0.5 * verified(midpoint_layer(x), unseen).energy_score).all()
    assert ours.spread_ratio.numpy() == pytest.approx(1, abs=0.25)
    assert variance_ratio(model, x) == pytest.approx(1, abs=0.1)
    again = ClosureModule.load_from_checkpoint(run.checkpoint_callback.best_model_path).model
    assert again(x).equal(model(x)) and again.notes == model.notes


@pytest.mark.parametrize("own", [False, True])
def test_where_the_network_does_not_help_the_result_is_the_closed_form_model(linear, trainer, own):
    closure = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)) if own else sp.MLPClosure(2, 8)
    model, run = sp.HybridSDE(midpoint_layer(linear), closure), trainer(10)
    run.fit(ClosureModule(model), TrajectoryDataModule(linear, DT))
    assert model(linear).equal(model.layer(linear)) and "closed-form model" in model.notes
    assert run.callback_metrics["kept_step"] == 0


def test_a_closure_that_already_helps_is_not_reset(van_der_pol, trainer):
    class Cubic(nn.Module):
        def __init__(self):
            super().__init__()
            self.weights = nn.Parameter(torch.tensor([0.0, -1.0]))

        def forward(self, a):
            return self.weights * a[:, :1] ** 2 * a[:, 1:]

    model = sp.HybridSDE(sp.SPOpInfLayer(2), Cubic())
    model.layer.refit(van_der_pol, DT, closure=model.closure, scheme="midpoint")
    trainer(2).fit(ClosureModule(model, compare=False), TrajectoryDataModule(van_der_pol, DT))
    assert model.closure.weights.tolist() == pytest.approx([0, -1], abs=0.05)


class Product(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Parameter(torch.randn(2, 8)), nn.Parameter(torch.randn(8, 2))

    def forward(self, a):
        return (a @ self.first).tanh() @ self.second


@pytest.mark.parametrize("build", [Product, lambda: nn.Sequential(nn.Linear(2, 2), nn.ReLU())])
def test_no_closure_is_started_where_it_cannot_learn(van_der_pol, trainer, build):
    model = sp.HybridSDE(midpoint_layer(van_der_pol), build())
    trainer(3).fit(ClosureModule(model, keep="last", compare=False), TrajectoryDataModule(van_der_pol, DT))
    assert model.closure(van_der_pol.float()).any()


def test_a_closure_that_cannot_be_copied_or_silenced_keeps_its_training_and_true_notes(linear, trainer):
    closure = nn.Sequential(nn.Linear(2, 2), nn.Sigmoid())
    closure.lock = threading.Lock()
    model = sp.HybridSDE(midpoint_layer(linear), closure)
    with pytest.warns(sp.SPOpInfWarning, match="not compared"):
        trainer(1).fit(ClosureModule(model, learning_rate=50), TrajectoryDataModule(linear, DT))
    assert "kept the weights" in model.notes and "closed-form" not in model.notes


def test_a_test_record_has_no_say_in_training(linear, trainer):
    states = []
    for test in (None, linear[:5]):
        torch.manual_seed(0)
        model = sp.HybridSDE(midpoint_layer(linear), sp.MLPClosure(2, 8))
        trainer(4).fit(ClosureModule(model, keep="last", compare=False), TrajectoryDataModule(linear, DT, test=test))
        states.append(model.state_dict())
    torch.testing.assert_close(*states, atol=0, rtol=0)


def test_the_search_adds_no_constant_that_would_stop_a_resumed_run(linear, trainer):
    def fit(run, **options):
        model = sp.HybridSDE(sp.SPOpInfLayer(2, constant=False), sp.MLPClosure(2, 8))
        run.fit(ClosureModule(model, compare=False), TrajectoryDataModule(linear[:300] + 0.5, DT), **options)

    fit(first := trainer(2, enable_checkpointing=True))
    fit(second := trainer(3), ckpt_path=first.checkpoint_callback.best_model_path)
    assert second.global_step == 3


def test_the_scheme_follows_the_data_unless_it_is_named_or_the_layer_is_frozen(trainer):
    x = sp.systems.lorenz84(sigma=0.02).sample(0, duration=100, dt=0.05, substeps=5, method="rk4")
    euler = sp.SPOpInfLayer(3)
    with pytest.warns(sp.SPOpInfWarning, match="false damping"):
        euler.fit(x, 0.05)
    schemes = []
    for options, frozen in (({}, False), ({"layer_mode": "gradient"}, False), ({}, True)):
        model = sp.HybridSDE(copy.deepcopy(euler).requires_grad_(not frozen), sp.MLPClosure(3, 8))
        trainer(1).fit(ClosureModule(model, keep="last", compare=False, **options), TrajectoryDataModule(x, 0.05))
        schemes.append(model.layer.scheme)
    assert schemes == ["midpoint", "euler", "euler"]


@pytest.mark.slow
def test_a_layer_with_too_little_noise_and_too_much_damping_is_mended(linear, trainer):
    layer = sp.SPOpInfLayer.from_operators(torch.zeros(2, 2, 2), [[-0.9, 1.0], [-1.0, -0.9]], sigma=0.3)
    trainer(1).fit(ClosureModule(sp.HybridSDE(layer, sp.MLPClosure(2, 8))), TrajectoryDataModule(linear, DT))
    assert layer.sigma.tolist() == pytest.approx([1, 1], rel=0.2)
    assert variance_ratio(layer, linear) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_layer_without_a_constant_is_calibrated_and_its_run_resumed(linear, trainer):
    layer = midpoint_layer(linear, constant=False)
    module, data = ClosureModule(sp.HybridSDE(layer, sp.MLPClosure(2, 8))), TrajectoryDataModule(linear + 0.5, DT)
    (run := trainer(1, enable_checkpointing=True)).fit(module, data)
    assert layer.simulate([0.0, 0.0], 20_000, DT, seed=0).mean().item() == pytest.approx(0.5, abs=0.15)
    trainer(2).fit(module, data, ckpt_path=run.checkpoint_callback.best_model_path)


def test_operators_without_noise_are_given_some(linear, trainer):
    layer = relaxation(sigma=0.0)
    model = sp.HybridSDE(layer, sp.MLPClosure(2, 8))
    trainer(2).fit(ClosureModule(model, compare=False), TrajectoryDataModule(linear, DT))
    assert layer.sigma.tolist() == pytest.approx([1, 1], rel=0.1)


def test_a_resumed_run_ends_as_an_unbroken_one(van_der_pol, trainer):
    def fitted(run, **options):
        torch.manual_seed(0)
        model = sp.HybridSDE(midpoint_layer(van_der_pol), sp.MLPClosure(2, 8))
        run.fit(ClosureModule(model, keep="last", compare=False), TrajectoryDataModule(van_der_pol, DT), **options)
        return model.state_dict()

    keeper = ModelCheckpoint(".", "{step}", every_n_train_steps=4, save_top_k=-1)
    unbroken = fitted(trainer(20, callbacks=keeper, enable_checkpointing=True))
    for step in (8, 16):  # one in each stage
        torch.testing.assert_close(fitted(trainer(20), ckpt_path=f"step={step}.ckpt"), unbroken, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
@pytest.mark.parametrize("form", ["pairs", "a window of two"])
def test_data_without_rollouts_fall_back_on_the_likelihood(van_der_pol, trainer, form):
    pairs = sp.Transitions(van_der_pol[:-1], van_der_pol[1:], DT)
    data = TrajectoryDataModule(pairs) if form == "pairs" else TrajectoryDataModule(van_der_pol, DT, window=2)
    model, run = sp.HybridSDE(midpoint_layer(van_der_pol), sp.MLPClosure(2)), trainer(150)
    run.fit(ClosureModule(model, compare=False), data)
    batches = list(data.val_dataloader())
    likelihood = sp.training.Likelihood("midpoint").eval()(model, *batches).item()
    assert run.callback_metrics["best_val_loss"] == pytest.approx(likelihood, rel=1e-5)
    assert likelihood < run.callback_metrics["start_val_loss"] - 0.05


def test_a_fallback_that_does_harm_blames_the_data_and_not_options_that_were_never_given(van_der_pol, trainer):
    model = sp.HybridSDE(midpoint_layer(van_der_pol), sp.MLPClosure(2))
    with pytest.warns(sp.SPOpInfWarning) as caught:
        module = ClosureModule(model, learning_rate=1.0, keep="last")
        trainer(10).fit(module, TrajectoryDataModule(van_der_pol, DT, window=2))
    text = " ".join(str(warning.message) for warning in caught)
    assert "too short for rollouts" in text and "Leave out loss" not in text


@pytest.mark.filterwarnings("ignore")
def test_lightnings_command_line_and_its_saved_config_keep_the_default(tmp_path):
    def cli(text):
        (tmp_path / "config.yaml").write_text(text)
        return LightningCLI(ClosureModule, args=["--config=config.yaml"], run=False, seed_everything_default=False)

    first = cli("model: {model: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 2}}}")
    second = cli(first.parser.dump(first.config, skip_none=False))
    assert first.model.objective.automatic and second.model.objective.automatic


@pytest.fixture(scope="module")
def noisy():
    x = relaxation(0.3).simulate([0.0, 0.0], 6000, DT, substeps=2, seed=0).double()
    return x + 0.15 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))


class TestObservationNoise:
    @pytest.mark.parametrize("loss", [{}, {"loss": EnergyScore(4)}])
    def test_training_leaves_it_out_of_sigma(self, noisy, trainer, loss, tmp_path):
        midpoint_layer(noisy, observation_noise=True).save(tmp_path / "layer")
        model = sp.HybridSDE(sp.load(tmp_path / "layer"), sp.MLPClosure(2, 8))
        trainer(60).fit(ClosureModule(model, keep="last", compare=False, **loss), TrajectoryDataModule(noisy, DT))
        assert model.layer.sigma.tolist() == pytest.approx([0.3, 0.3], rel=0.2)  # taken for one noise, it is 0.73

    def test_the_likelihood_is_warned_of(self, noisy, trainer):
        module = ClosureModule(midpoint_layer(noisy, observation_noise=True), "likelihood", compare=False)
        with pytest.warns(sp.SPOpInfWarning, match="takes for the model's own"):
            trainer(2).fit(module, TrajectoryDataModule(noisy, DT))

    def test_a_sigma_of_zero_is_named_by_the_fit_and_by_training(self, trainer):
        x = sp.systems.lorenz84(sigma=0.01).sample(0, duration=100, dt=0.02, method="rk4").double()
        x, layer = x + 0.05 * torch.randn_like(x), sp.SPOpInfLayer(3)
        with pytest.warns(sp.SPOpInfWarning, match="sigma is zero"):
            layer.fit(x, 0.02, scheme="midpoint", observation_noise=True)
        with pytest.warns(sp.SPOpInfWarning) as caught:
            module = ClosureModule(sp.HybridSDE(layer, sp.MLPClosure(3, 8)), "likelihood", compare=False)
            trainer(4).fit(module, TrajectoryDataModule(x, 0.02))
        assert any("sigma is zero" in str(warning.message) for warning in caught)


def test_named_euler_training_on_a_flow_is_told_the_cause(trainer):
    x = sp.systems.lorenz84(sigma=0.01).sample(0, duration=200, dt=0.05, substeps=5, method="rk4").double()
    layer = sp.SPOpInfLayer(3)
    layer.fit(x, 0.05, scheme="midpoint")
    with pytest.warns(sp.SPOpInfWarning) as caught:
        module = ClosureModule(sp.HybridSDE(layer, sp.MLPClosure(3, 16)), scheme="euler")
        trainer(60).fit(module, TrajectoryDataModule(x, 0.05))
    assert any('scheme="midpoint"' in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore")
def test_autofits_own_trainer_ignores_a_cluster_and_hands_ctrl_c_to_the_caller(linear, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "1", "LOCALID": "1", "NODEID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(ClosureModule, "training_step", interrupted)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        sp.autofit(linear[:400], DT, closure="neural")
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(("searched", "notes"), [(False, "autofit was too slow"), (True, "")])
def test_the_notes_do_not_decide_whether_an_euler_layer_is_refitted(trainer, searched, notes):
    x = sp.systems.lorenz84(sigma=0.02).sample(0, duration=100, dt=0.05, substeps=5, method="rk4")
    layer = sp.SPOpInfLayer(3)
    with pytest.warns(sp.SPOpInfWarning, match="false damping"):
        layer.fit(x, 0.05)
    layer.notes, layer.chosen_by = notes, "search" if searched else None
    model = sp.HybridSDE(layer, sp.MLPClosure(3, 4))
    trainer(2).fit(ClosureModule(model, compare=False), TrajectoryDataModule(x, 0.05))
    assert layer.scheme == ("euler" if searched else "midpoint") and notes in model.notes


def test_autofit_marks_its_model_until_the_next_fit(linear, tmp_path):
    layer = sp.autofit(linear[:300], DT)
    layer.notes = ""
    layer.save(tmp_path / "layer")
    assert sp.load(tmp_path / "layer").chosen_by == "search"
    layer.fit(linear, DT, scheme="midpoint")
    assert layer.chosen_by is None
