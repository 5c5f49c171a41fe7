import numpy as np
import pytest

from tests import reference as ref
from torch_spopinf.data.settling import settled_start

TIME = np.arange(2000)


def stationary(members=1):
    return ref.ornstein_uhlenbeck(-np.eye(2), 2 * np.eye(2), 0.2, 1999, members)


def test_stationary_records_are_seldom_cut():
    x = stationary(60)
    assert sum(settled_start(x[:, member]) > 0 for member in range(60)) <= 3


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_decay_is_cut_once_it_is_within_the_noise(unit):
    x = stationary(3) + 30 * np.exp(-TIME / 100)[:, None, None]
    for states in (x, x[:, 0], x[:, 0, 0]):
        assert 100 * np.log(30 / 2) <= settled_start(unit * states) <= 800


def test_a_growing_oscillation_is_cut_where_it_saturates():
    amplitude = 1 / np.sqrt(1 + np.exp((700 - TIME) / 40))
    x = amplitude[:, None] * np.column_stack([np.cos(TIME / 3), np.sin(TIME / 3)])
    for states in (x, np.where(TIME[:, None] % 7, x, np.nan)):
        assert np.mean(amplitude[settled_start(states) :] ** 2) > 0.98
        assert settled_start(states) < 1300


@pytest.mark.parametrize("x", [np.ones((500, 2)), np.arange(30.0), np.sin(TIME / 3), np.full((500, 2), np.nan)])
def test_constant_short_and_periodic_records_are_whole(x):
    assert settled_start(x) == 0


def test_a_burst_at_the_start_does_not_take_later_ones_with_it():
    x = stationary()[:, 0]
    for first in (0, 400, 900):
        x[first : first + 40] += 12
    assert settled_start(x) <= 50
