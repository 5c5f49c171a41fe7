import pandas as pd
import pytest
import torch

import torch_spopinf as sp


@pytest.fixture(scope="module")
def frame():
    x = sp.systems.lorenz84().sample(seed=0, duration=30).numpy()
    return pd.DataFrame(x, pd.date_range("2020", periods=len(x), freq="h", tz="UTC"), ["u", "v", "w"])


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: [x]], ids=["alone", "in a list"])
def test_one_step_for_dates_with_gaps_warns(frame, wrap):
    assert not sp.SPOpInfLayer(3).fit(wrap(frame), 1 / 24).warnings
    with pytest.warns(sp.SPOpInfWarning, match="not evenly spaced"):
        sp.SPOpInfLayer(3).fit(wrap(frame.drop(frame.index[500:900])), 1 / 24)


def test_dates_in_place_of_the_step_point_to_t(frame):
    with pytest.raises(sp.DataError, match="t="):
        sp.SPOpInfLayer(3).fit(frame, frame.index)


def test_a_fitted_model_takes_columns_by_name_but_gives_no_drift_in_another_order(frame):
    layer, shuffled = sp.SPOpInfLayer(3), frame[["w", "u", "v"]]
    layer.fit([frame, shuffled])
    linear = layer.linear.clone()
    assert layer(frame).equal(layer(frame.to_numpy()))
    assert layer.simulate(shuffled.iloc[0], 3, seed=0).equal(layer.simulate(frame.to_numpy()[0], 3, seed=0))
    layer.refit(shuffled)
    torch.testing.assert_close(layer.linear, linear)
    for model in (layer, sp.HybridSDE(layer, torch.sin)):
        with pytest.raises(sp.DataError, match="Reorder"):
            model(shuffled)


def test_unequal_frames_with_their_own_dates_equal_their_pairs(frame):
    parts = [frame.iloc[:700].tz_localize(None), frame.iloc[900::2].tz_localize(None)]
    start, end = (
        torch.cat([torch.tensor(part.to_numpy()[cut]) for part in parts]) for cut in (slice(-1), slice(1, None))
    )
    steps = [1 / 24] * (len(parts[0]) - 1) + [2 / 24] * (len(parts[1]) - 1)
    dated, paired = sp.SPOpInfLayer(3), sp.SPOpInfLayer(3)
    dated.fit(parts, t=[part.index for part in parts], scheme="midpoint")
    paired.fit(sp.Transitions(start, end, steps), scheme="midpoint")
    assert torch.allclose(dated.quadratic, paired.quadratic, rtol=0, atol=1e-9)
    assert torch.allclose(dated.sigma, paired.sigma, rtol=1e-9)
