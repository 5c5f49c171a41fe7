import numpy as np
import pytest
import torch

from torch_spopinf.data.checks import as_record
from torch_spopinf.data.spread import mean_and_spread


def labelled(shapes, uneven):
    """Runs whose states are their own time and the number of their trajectory, so a window can be recognised."""
    runs, stamps, first = [], [], 0
    for length, batch in shapes:
        times = 0.5 * np.arange(length) + (0.1 * np.sin(np.arange(length)) if uneven else 0)
        runs.append(np.stack(np.broadcast_arrays(times[:, None], first + np.arange(batch)), -1))
        stamps.append(times)
        first += batch
    return runs, as_record(runs, t=stamps)


def windows(runs, length):
    return sorted(
        run[n : n + length, member].tolist()
        for run in runs
        for member in range(run.shape[1])
        for n in range(len(run) - length + 1)
    )


def contents(chunk):
    states = torch.stack(chunk.states)
    assert torch.allclose(states[..., 0].diff(dim=0), chunk.dt.expand(-1, states.shape[1]))
    return states.transpose(0, 1).tolist()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("length", [2, 3])
def test_chunks_hold_every_window_once_and_samples_only_true_ones(seed, length):
    rng = np.random.default_rng(seed)
    runs, record = labelled([(2, 3), *zip(rng.integers(3, 30, 4), rng.integers(1, 9, 4), strict=True)], seed % 2)
    size, expected = int(rng.integers(1, 40)), windows(runs, length)
    chunks = [contents(chunk) for chunk in record.chunks(size, length)]
    assert sorted(window for chunk in chunks for window in chunk) == expected
    assert max(map(len, chunks)) <= size
    assert record.count(length) == len(expected)
    sample = contents(record.sample(size, length))
    assert all(window in expected for window in sample)
    assert size / 2 <= len(sample) <= 2 * size


@pytest.mark.parametrize("size", [50, 100, 200, 400])
def test_a_sample_of_an_ensemble_visits_every_member(size):
    sample = labelled([(401, 8)], uneven=False)[1].sample(size)
    assert sample.states[0][:, 1].long().bincount(minlength=8).min() >= size // 16


def test_the_typical_step_is_the_mean_over_transitions():
    assert as_record([np.zeros((2, 1)), np.zeros((4, 1))], [1.0, 5.0]).dt == 4


def test_mean_and_spread_keep_their_digits_far_from_zero():
    x = 1e9 + np.random.default_rng(0).normal(size=(40_000, 2))
    mean, spread = mean_and_spread(as_record(x, 1.0))
    np.testing.assert_allclose(mean, 1e9 + (x[:-1] - 1e9).mean(0), rtol=1e-15)
    np.testing.assert_allclose(spread, (x[:-1] - 1e9).std(0), rtol=1e-12)
