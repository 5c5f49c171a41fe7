import numpy as np
import pytest
import torch

from torch_spopinf.data.checks import as_record
from torch_spopinf.data.splitting import hold_out, thinned


def transitions(record):
    return sorted(tuple(row) for states, *_ in record.chunks(1000) for row in torch.cat(states, 1).tolist())


@pytest.mark.parametrize(
    "shapes", [[(401, 1)], [(9, 1)], [(21, 2)], [(101, 3)], [(2, 100)], [(5, 7), (9, 1), (5, 12)], [(200, 1), (3, 8)]]
)
@pytest.mark.parametrize("stretch", [(0.0, 0.25), (0.25, 0.5), (0.75, 1.0)])
def test_the_two_parts_share_out_the_transitions(shapes, stretch):
    rng = np.random.default_rng(0)
    record = as_record([rng.normal(size=(*shape, 2)) for shape in shapes], 0.1)
    rest, held = hold_out(record, *stretch)
    assert sorted(transitions(rest) + transitions(held)) == transitions(record)
    assert held.count() / record.count() == pytest.approx(0.25, abs=0.05)


def test_a_transient_is_never_held_out():
    x = np.random.default_rng(0).normal(size=(1000, 1)) + 50 * (np.arange(1000) < 300)[:, None]
    assert hold_out(as_record(x, 0.1), 0.0, 0.25)[1].runs[0].states.max() < 10


def test_thinning_adds_up_the_steps():
    t = np.random.default_rng(0).uniform(1, 2, 50).cumsum()
    (run,) = thinned(as_record([t[:, None], t[:3, None]], t=[t, t[:3]]), 4).runs
    np.testing.assert_allclose(run.states.flatten(), t[::4])
    np.testing.assert_allclose(run.dt.flatten(), np.diff(t[::4]))
    assert thinned(as_record(t, 0.5), 4).dt == 2
