"""The command on noisy sensors with gaps."""

import numpy as np
import pandas as pd
import pytest

import torch_spopinf as sp


@pytest.mark.slow
def test_from_sensors_to_a_model_and_back_to_the_states(spopinf, lorenz, tmp_path):
    x, generator = lorenz[:1200:5], np.random.default_rng(0)
    y = np.where(generator.random(x.shape) < 0.3, np.nan, x + 0.1 * generator.standard_normal(x.shape))
    frame = pd.DataFrame(y, columns=list("xyz"), index=pd.date_range("2020-01-01", periods=len(x), name="date"))
    frame.drop(frame.index[[5, 6]]).to_csv("sensors.csv")
    frame[["z", "x"]].drop(frame.index[100]).to_csv("two.csv")
    assert "--from-observations" in spopinf("fit sensors.csv --out plain.st").err
    facts = spopinf("fit sensors.csv --from-observations --observation-noise 0.1 --out m.st --json").facts
    assert facts["innovation_ratio"] == pytest.approx(1, abs=0.15) and facts["names"] == list("xyz")

    frame.rename(columns={"y": "Y"}).to_csv("misspelt.csv")
    assert "none called Y" in spopinf("assimilate m.st misspelt.csv --noise 0.1 --out e.csv").err.replace("'", "")
    assert "as expected" in spopinf("assimilate m.st two.csv --lag 8 --out e.csv --spread s.npy --report e.png").out
    estimate = pd.read_csv("e.csv", index_col=0, parse_dates=True)
    assert list(estimate.index) == list(frame.index) and (tmp_path / "e.png").stat().st_size
    assert np.std(estimate.y - x[:, 1]) == pytest.approx(np.load("s.npy")[:, 1].mean(), rel=0.6)
    assert np.std(estimate.y - x[:, 1]) < 0.3 * x[:, 1].std()


@pytest.mark.parametrize("shape", [(24,), (4, 6)])
def test_a_field_is_reconstructed_from_a_few_points(spopinf, lorenz, shape):
    fields = (lorenz[::5] @ np.random.default_rng(0).standard_normal((3, 24))).reshape(-1, *shape)
    basis, layer = sp.POD.fit(fields, 3), sp.SPOpInfLayer(3)
    layer.fit(basis.encode(fields), 0.05, scheme="midpoint")
    layer.basis = basis
    layer.save("m.st")
    np.save("gappy.npy", np.where(np.arange(24).reshape(shape) % 11 == 0, fields[:80], np.nan))
    spopinf("assimilate m.st gappy.npy --noise 0.05 --out whole.npy --report whole.png")
    assert np.std(np.load("whole.npy") - fields[:80]) < 0.1 * fields.std()


def test_a_basis_and_its_model_are_learned_from_fields_with_gaps(spopinf, lorenz):
    generator = np.random.default_rng(0)
    fields = (lorenz[:500:5] @ generator.standard_normal((3, 24))).reshape(-1, 4, 6)
    np.save("gappy.npy", np.where(generator.random(fields.shape) < 0.2, np.nan, fields))
    spopinf("fit gappy.npy --dt 0.05 --rank 3 --from-observations --observation-noise 0.01 --out m.st")
    spopinf("assimilate m.st gappy.npy --noise 0.01 --out whole.npy")
    assert np.std(np.load("whole.npy") - fields) < 0.05 * fields.std()


def test_flags_that_need_the_states_are_refused(spopinf):
    spopinf("fit x.npy --dt 0.01 --from-observations --auto --out m.st", error="needs the states")
