"""A kind of model that the package has never seen gets forecasts, scores, training and export from the protocol."""

import numpy as np
import pytest
import scipy.signal
import torch
from lightning import Trainer

import torch_spopinf as sp
from torch_spopinf.integration.stepper import Stepper
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import Knobs
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore")
WEIGHTS, SIGMA = (1.2, -0.5), 0.5


class Autoregression(Model):
    """``a[n+1] = w0 a[n] + w1 a[n-1] + level + sigma dW``. It has no layer and no drift."""

    dim, dt, discrete_time, history_length = 1, 1.0, True, 2

    def __init__(self, weights=(0.5, 0.0), sigma=1.0):
        super().__init__()
        self.numbers = torch.nn.Parameter(torch.tensor([*weights, 0.0, sigma], dtype=torch.float64))

    def make_state(self, history, drive):
        return history[-1], history[-2]

    def make_stepper(self, schedule, dtype):
        return AutoregressionStepper(schedule, self.numbers)

    def calibration_knobs(self, metric, mean, interval):
        return AutoregressionKnobs(self.numbers)


class AutoregressionStepper(Stepper):
    def __init__(self, schedule, numbers):
        super().__init__(schedule)
        self.numbers = numbers

    def step(self, state, increment, signals):
        (now, before), (w0, w1, level, sigma) = state, self.numbers.unbind()
        return w0 * now + w1 * before + level + sigma * increment, now


class AutoregressionKnobs(Knobs):
    def __init__(self, numbers):
        self.numbers, self.original = numbers, numbers.clone()

    def turn(self, control):
        self.reset()
        self.numbers[[2, 0]] += control[0]

    def reset(self):
        self.numbers.copy_(self.original)


@pytest.fixture(scope="module")
def x():
    draws = np.random.default_rng(0).normal(size=(4000, 1))
    return scipy.signal.lfilter([SIGMA], [1, *(-weight for weight in WEIGHTS)], draws, axis=0)


def test_it_simulates_and_forecasts_as_its_formula_says():
    model, kicks = Autoregression(WEIGHTS, SIGMA), np.random.default_rng(1).normal(size=(9, 1))
    path = model.simulate(np.zeros(1), 9, increments=kicks)
    assert path[1:].numpy() == pytest.approx(scipy.signal.lfilter([SIGMA], [1, -1.2, 0.5], kicks, axis=0))
    ensemble = model.forecast(np.array([[3.0], [1.0]]), 1, 20_000, seed=0)[1]
    assert (ensemble.mean(), ensemble.std()) == pytest.approx((1.2 - 1.5, SIGMA), abs=0.02)


def test_the_true_model_is_verified_as_good_as_the_var(x):
    scores = sp.verify(Autoregression(WEIGHTS, SIGMA), x[3000:], leads=[1, 2, 4], training=x[:3000])
    assert scores.over(scores.baselines["var"])[0].numpy() == pytest.approx(1, abs=0.02)


def test_default_training_finds_the_true_numbers_and_a_checkpoint_holds_them(x, tmp_path):
    torch.manual_seed(0)
    module = ClosureModule(model := Autoregression(), learning_rate=0.05)
    trainer = Trainer(max_steps=200, accelerator="cpu", logger=False, default_root_dir=tmp_path)
    trainer.fit(module, TrajectoryDataModule(x, 1.0))
    assert model.numbers.tolist() == pytest.approx([*WEIGHTS, 0, SIGMA], abs=0.12)
    assert trainer.callback_metrics["forecast_ratio"] < 0.95 and "Its energy score" in model.notes
    again = ClosureModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path, model=Autoregression())
    assert again.model.numbers.equal(model.numbers)


def test_it_is_calibrated_through_its_knobs(x):
    before, after = sp.calibrate(Autoregression(WEIGHTS, 0.9 * SIGMA), x + 1, 1.0, rounds=300)
    assert before.mean_error > 0.9 and after.worst < 0.05


def test_its_gaps_are_filled_as_well_as_by_the_exact_formula(x):
    y = x[:600].copy()
    y[10::10] = np.nan
    found = sp.assimilate(Autoregression(WEIGHTS, SIGMA), y, noise=1e-3, lag=2, members=4000, seed=0)
    taps = np.convolve(filter_ := [1, -1.2, 0.5], filter_[::-1])  # a row of the record's inverse covariance
    exact = x[10:600:10, 0] - np.convolve(x[:, 0], taps, "same")[10:600:10] / taps[2]
    assert found.mean[10::10, 0].numpy() == pytest.approx(exact, abs=0.1 * SIGMA)


def test_it_exports(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    file, *_ = sp.export(Autoregression(WEIGHTS, SIGMA), tmp_path / "toy.onnx")
    given = {"state": np.ones((1, 1)), "memory": np.full((1, 1), 3.0), "increments": np.full((1, 1, 1), 2.0)}
    assert np.ravel(onnxruntime.InferenceSession(file).run(None, given)) == pytest.approx([1.2 - 1.5 + 1, 1])
