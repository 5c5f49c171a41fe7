"""`autofit` and `calibrate` with inputs and a season."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from experiments.real_data import records
from tests import reference as ref
from torch_spopinf.analysis.replay import Replay
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.splitting import hold_out, thinned

pytestmark = ref.QUIET


def damped(**keywords):
    return sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), [[-0.5, 0.3], [-0.3, -0.5]], sigma=0.3, **keywords)


def test_inputs_and_times_follow_their_states_through_cuts_and_replays():
    clock = 5.0 + np.arange(200.0)[:, None]
    record = as_record([clock[:120], clock[130:]], 1.0, u=[2 * clock[:120], 2 * clock[130:]], t0=[5.0, 135.0])
    for part in hold_out(record, 0.3, 0.6):
        states, _, (inputs, times) = part.sample(20, 3)
        assert inputs.equal(2 * torch.stack(states)) and times.equal(inputs[..., 0] / 2)
    states, _, (inputs, times) = thinned(record, 3).sample(20)
    assert inputs[0].equal(2 * (states[0] + 1)) and times[0].equal(states[0][:, 0])
    replay = Replay.of(record, 16, 4, period=12.0)
    inputs, times = replay.drive(0, 500)
    assert inputs[:4].equal(2 * replay.history) and times[0].equal(replay.history[0, :, 0])
    assert not ((inputs[..., 0] / 2 - times - torch.arange(500)[:, None]) % 12).any()


def test_calibration_replays_the_inputs_and_keeps_the_certificate():
    driving = {"input_operator": [1.0, 0], "period": 12, "seasonal_linear": 0.1 * np.stack([np.eye(2)] * 2)}
    u = 1 + np.sin(np.arange(3001) / 7)
    x = damped(**driving).simulate(np.zeros(2), 3000, 1.0, 10, seed=0, u=u)
    layer = sp.SPOpInfLayer(2, inputs=1, period=12, harmonics=1, support={"quadratic": False})
    layer.fit(x, 1.0, u=u, scheme="midpoint")
    with torch.no_grad():
        layer.raw_linear.mul_(1.5)
    before, after = sp.calibrate(layer, x, 1.0, u=u, rounds=600, members=128)
    path = layer.simulate(np.zeros(2), 3000, 1.0, 20, seed=1, u=u)
    assert before.total > 0.3 > 0.1 > after.total and ref.distance(path.var(0), x.var(0)) < 0.1
    assert layer.certificate() is not None


@pytest.mark.slow
def test_autofit_finds_the_harmonics_and_the_inputs():
    forcing, u = np.array([[0, 0, 0, 0, 1.0, 0], [0.5, 0, 0, 0, 0, 0]]), np.random.default_rng(0).normal(size=(401, 1))
    truth = damped(input_operator=[0, 0.5], period=4, seasonal_forcing=forcing)
    x = truth.simulate(np.zeros(2), 400, 0.5, 5, seed=0, u=u, t0=4.0)
    layer = sp.autofit(x, 0.5, u=u, t0=4.0, period=4)
    assert layer.harmonics == 3 and ref.distance(layer.seasonal_forcing, forcing) < 0.3
    assert ref.distance(layer.input_operator, truth.input_operator) < 0.2


def test_autofit_refuses_a_period_in_another_unit():
    with pytest.raises(sp.DataError, match="cannot resolve"):
        sp.autofit(ref.record(3, 100), 30.0, period=12)


@pytest.mark.slow
def test_autofit_keeps_the_season_of_enso_though_the_score_hardly_sees_it(public_data):
    x = records.enso(public_data).states[:276]
    path = sp.autofit(x, 1.0, period=12, standardize=True).simulate(x[0], 12_000, 1.0, seed=0)
    assert path[11::12, 0].std() > 1.4 * path[4::12, 0].std()  # December over May is 1.9 in the record
