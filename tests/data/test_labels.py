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
    for timing in ([frame.index], []):
        with pytest.raises(sp.DataError, match="t="):
            sp.SPOpInfLayer(3).fit(frame, *timing)


def test_a_fitted_model_refuses_its_columns_in_another_order(frame):
    layer, shuffled = sp.SPOpInfLayer(3), frame[["w", "u", "v"]]
    layer.fit(frame, 1 / 24)
    assert layer(frame).equal(layer(frame.to_numpy()))
    for call in (
        lambda: layer(shuffled),
        lambda: sp.HybridSDE(layer, torch.sin)(shuffled),
        lambda: layer.simulate(shuffled.iloc[0], 3, 0.01),
        lambda: layer.refit(shuffled, 1 / 24),
        lambda: sp.calibrate(layer, shuffled, 1 / 24),
    ):
        with pytest.raises(sp.DataError, match="Reorder"):
            call()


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
