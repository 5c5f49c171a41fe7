import numpy as np
import pandas as pd
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.training import TrajectoryDataModule


def clock(length, start=0.0):
    """A trajectory whose two states are the time itself."""
    return (start + np.arange(length, dtype=float))[:, None].repeat(2, 1)


def served(loader):
    return torch.cat([batch.states[..., 0] for batch in loader], dim=1)


@pytest.mark.parametrize("seed", range(12))
def test_every_window_inside_a_stretch_is_served_once_and_no_other(seed):
    random, window = np.random.default_rng(seed), 2 + seed % 4
    x = [clock(length, 1000 * n) for n, length in enumerate(random.integers(2, 60, 5))]
    x.append(np.stack([clock(40, 9000), clock(40, 9500)], axis=1))
    for part in x:
        part[random.random(part.shape[:-1]) < 0.05] = np.nan
    present = {time for part in x for time in part[..., 0].ravel() if np.isfinite(time)}
    data = TrajectoryDataModule(x, 1.0, missing="skip", window=window, batch_size=7, validation=0)
    windows = served(data.train_dataloader())
    assert (windows.diff(dim=0) == 1).all()
    assert sorted(windows[0].tolist()) == sorted(t for t in present if all(t + k in present for k in range(window)))
    assert max(batch.dt.shape[1] for batch in data.train_dataloader()) <= 7


@pytest.mark.parametrize("gaps", [[], [30, 61, 85]])
def test_validation_is_the_end_of_a_trajectory(gaps):
    x = clock(101)
    x[gaps] = np.nan
    data = TrajectoryDataModule(pd.DataFrame(x), 1.0, missing="skip", window=3, validation=0.25)
    early, late = served(data.train_dataloader()), served(data.val_dataloader())
    assert early.max() < late.min() <= 77 and early.max() >= 73 and late.max() == 100


def test_each_long_trajectory_gives_up_its_own_end():
    data = TrajectoryDataModule([clock(101), clock(51, 1000)], 1.0, validation=0.2)
    assert set(served(data.val_dataloader()).flatten().tolist()) == {*range(81, 101), *range(1041, 1051)}


def test_pairs_and_short_series_are_held_out_whole():
    pairs = TrajectoryDataModule(sp.Transitions(clock(20), clock(20, 0.5), np.arange(1.0, 21)))
    (batch,) = pairs.val_dataloader()
    assert sorted(batch.states[0, :, 0].tolist()) == [18, 19] and batch.dt[0].equal(batch.states[0, :, 0] + 1)
    series = TrajectoryDataModule([clock(4, 10 * n) for n in range(10)], 1.0, window=4)
    assert served(series.val_dataloader()).flatten().tolist() == [90, 91, 92, 93]


def test_uneven_steps_travel_with_their_windows():
    t = np.random.default_rng(0).uniform(0.5, 1.5, 50).cumsum()
    for batch in TrajectoryDataModule(t, t=t, window=4, batch_size=16).train_dataloader():
        torch.testing.assert_close(batch.states[..., 0].diff(dim=0), batch.dt)


def test_batches_carry_the_statistics_of_their_part(x):
    with torch.device("meta"):
        batch = next(iter(TrajectoryDataModule(x, 0.01, validation=0.5).train_dataloader()))
    torch.testing.assert_close(batch.mean, x[:100].mean((0, 1)))
    torch.testing.assert_close(batch.covariance, x[:100].flatten(0, 1).T.cov(correction=0))


def test_the_order_is_seeded_and_new_in_each_epoch():
    first, twin, other = (TrajectoryDataModule(clock(99), 1.0, seed=seed).train_dataloader() for seed in (1, 1, 2))
    order = served(first)
    assert order.equal(served(twin)) and not order.equal(served(other)) and not order.equal(served(first))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": 1}, "validation"),
        ({"window": 1}, "window"),
        ({"batch_size": 0}, "batch_size"),
        ({"window": 40}, "training part"),
        ({"window": 10}, "validation part"),
        ({"distributed": True}, "process group"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        TrajectoryDataModule(clock(30), 1.0, **options).setup()
