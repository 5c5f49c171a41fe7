"""Fields in and fields out, on a field whose every mode is a known Ornstein-Uhlenbeck process."""

import json

import numpy as np
import pytest
import scipy.signal
import torch

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf.cli import main


@pytest.fixture(scope="module")
def fields():
    """``(3000, 6, 5)``, with one point that is always missing."""
    random = np.random.default_rng(0)
    amplitudes = scipy.signal.lfilter([1], [1, -0.95], random.normal(size=(3000, 30)), axis=0) / np.arange(1, 31) ** 0.8
    values = 10 + amplitudes @ np.linalg.qr(random.normal(size=(30, 30)))[0]
    values[:, 7] = np.nan
    return torch.from_numpy(values.reshape(-1, 6, 5))


@pytest.fixture(scope="module")
def model(fields):
    basis, layer = sp.POD.fit(fields[:2000], 3), sp.SPOpInfLayer(3, support={"quadratic": False})
    layer.fit(basis.encode(fields[:2000]), 1.0, scheme="midpoint")
    layer.basis = basis
    return layer


def test_a_band_covers_the_true_field_at_short_and_long_leads(model, fields):
    starts = torch.arange(2000, 2950, 10)
    ensemble = model.forecast(fields[starts][None], 40, 100, fields=True, seed=0)
    assert ensemble.shape == (41, len(starts), 100, 6, 5) and ensemble[..., 1, 2].isnan().all()
    assert ensemble[0, :, 3].nan_to_num().equal(fields[starts].nan_to_num())
    for lead in (1, 40):
        low, high = ensemble[lead].quantile(torch.tensor([0.05, 0.95]).double(), dim=1)
        truth = fields[starts + lead]
        assert 0.83 < ((low < truth) & (truth < high)).sum() / truth.isfinite().sum() < 0.95


def test_without_noise_it_is_the_decoded_forecast(model, fields):
    expected = model.basis.decode(model.forecast(model.basis.encode(fields[:3]), 4, 1, noise=False))
    found = model.forecast(fields[:3], 4, 1, noise=False, fields=True)
    assert found[1:].nan_to_num().equal(expected[1:].nan_to_num())
    assert model.forecast([fields[:3], fields[5:9]], 4, 2, fields=True).shape == (5, 2, 2, 6, 5)


def test_verify_scores_the_fields_and_gives_the_projection_error(model, fields):
    scores = sp.verify(model, fields[2000:], leads=[1, 8], training=fields[:2000], fields=True)
    left_out = fields[2000:] - model.basis.decode(model.basis.encode(fields[2000:]))
    assert scores.projection_error == pytest.approx(float(left_out.square().nanmean().sqrt()), rel=0.05)
    assert scores.rmse.shape == (2, 29) and (scores.rmse.square().mean(1).sqrt() > scores.projection_error).all()
    assert scores.spread_ratio == pytest.approx(1, abs=0.12) and "projection error" in scores.summary()
    changes = (fields[2001:] - fields[2000:-1]).square().nanmean().sqrt()
    assert scores.baselines["persistence"].rmse[0].square().mean().sqrt() == pytest.approx(float(changes), rel=0.05)
    runs = sp.verify(model, [fields[n : n + 10] for n in range(2000, 2300, 10)], fields=True, first_rows=True)
    assert (runs.starts, runs.leads[-1]) == (30, 9)


def test_what_is_left_out_survives_a_file_and_an_older_basis_falls_back_on_its_variance(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    basis = sp.load(tmp_path / "model.safetensors").basis
    assert basis.residual_samples.equal(model.basis.residual_samples)
    assert basis.encode(basis.mean + basis.residual_samples).abs().max() < 1e-12
    older = sp.POD.from_state_dict({name: value for name, value in basis.state_dict().items() if "samples" not in name})
    drawn = older.sample_residuals([4000], torch.Generator().manual_seed(0))
    assert ref.distance(drawn.var(0), basis.residual_variance) < 0.05


def test_bad_calls_name_their_remedy(model, fields):
    with pytest.raises(sp.SPOpInfError, match="Set model.basis"):
        ref.true_layer(3).forecast(fields[:2], 1, dt=1.0, fields=True)
    with pytest.raises(sp.DataError, match=r"field\[None\]"):
        model.forecast(fields[0], 1, fields=True)
    with pytest.raises(sp.DataError, match="must end in"):
        sp.verify(model, np.ones((100, 4)), fields=True)
    with pytest.raises(sp.DataError, match="Leave out fields=True"):
        sp.verify(model, np.ones((100, 3)), fields=True)


@ref.STRICT
def test_a_basis_is_fitted_to_a_list_of_runs(fields):
    expected = sp.POD.fit(fields[:90], 3).modes
    assert sp.POD.fit([fields[:40], fields[40:90]], 3).modes.allclose(expected)
    assert sp.POD.fit(list(fields[:90].split(30)), 3, trajectories=True).modes.allclose(expected)
    assert sp.POD.fit(list(fields[:90]), 3, trajectories=False).modes.allclose(expected)
    with pytest.warns(sp.SPOpInfWarning, match="trajectories=True"):
        assert sp.POD.fit(list(fields[:90].split(30)), 2).field_shape == (30, 6, 5)
    with pytest.raises(sp.DataError, match="different shapes"):
        sp.POD.fit([fields[:40], fields[40:90, :3]], 3)


def command(line):
    return main(line.split())


def test_the_command_does_the_same(model, fields, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("model.safetensors")
    np.save("late.npy", fields[2000:])
    assert not command("verify model.safetensors late.npy --fields --leads 1,8 --json")
    found, expected = json.loads(capsys.readouterr().out), sp.verify(model, fields[2000:], leads=[1, 8], fields=True)
    assert found["energy_score"] == pytest.approx(expected.energy_score.tolist())
    assert found["projection_error"] == pytest.approx(expected.projection_error.tolist())
    assert not command("forecast model.safetensors late.npy --steps 3 --members 5 --out next.npy")
    assert np.allclose(np.load("next.npy")[1:], model.forecast(fields, 3, 5, fields=True, seed=0)[1:], equal_nan=True)
    assert not command("forecast model.safetensors late.npy --steps 3 --members 2 --no-noise --out one.npy")
    assert np.nanmax(np.ptp(np.load("one.npy"), axis=1)) == 0


def test_runs_of_unequal_length_all_count_and_a_mix_up_of_fields_is_named():
    random = np.random.default_rng(0)
    shapes, decay = random.normal(size=(2, 12)), np.exp(-0.1 * np.arange(31))[:, None]
    runs = [(decay[:rows] ** [1, 2] * random.normal(size=2)) @ shapes for rows in (21, 25, 31, 28)]
    model, basis = sp.SPOpInfLayer(2), sp.POD.fit(runs, 2, center=False, trajectories=True)
    coefficients = [basis.encode(run) for run in runs]
    model.fit(coefficients, 0.1, scheme="midpoint")
    model.basis = basis
    assert sp.verify(model, runs, fields=True, first_rows=True).starts == 4
    with pytest.warns(sp.SPOpInfWarning, match="2 of the 4 runs end before lead 26"):
        sp.verify(model, runs, leads=[1, 26], fields=True, first_rows=True)
    for call in (lambda: sp.verify(model, runs), lambda: model.forecast(runs[0], 1)):
        with pytest.raises(sp.DataError, match="Pass fields=True"):
            call()
    with pytest.raises(sp.DataError, match="Leave out fields=True"):
        sp.verify(model, coefficients, fields=True)
