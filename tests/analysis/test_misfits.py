import numpy as np

from torch_spopinf.analysis.misfits import Misfits


def test_states_are_ranked_by_their_own_spread():
    data = np.random.default_rng(0).standard_normal((500, 5)) * [100, 1, 1e-3, 1, 0]
    misfits = Misfits.of(data * [1.2, 0.5, 87, 1, 1] + [0, 0, 0, 5, 1], data)
    assert (misfits.worst_first(), misfits.astray()) == ([2, 3, 1, 0, 4], [2, 3, 1])
    assert misfits.spread_is_astray(1) and not misfits.spread_is_astray(3)


def test_a_state_that_is_constant_to_four_digits_raises_no_alarm():
    draws = np.random.default_rng(0).standard_normal((500, 2))
    data = draws * [3, 2e-4] + [0, 2]
    assert Misfits.of(draws * [3, 0.014] + [0, 2], data).astray() == []
    assert Misfits.of(draws * [3, 0.2] + [0, 2], data).astray() == [1]
    assert Misfits.of(draws * [3, 3] + [1e5, 1e5], draws + np.array([1e5, 1e5])).astray() == [0, 1]
