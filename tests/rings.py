"""Noisy Lorenz-96 on a ring, whose right stencil has a forcing of 8, a damping of 1 and a sigma of 0.3."""

from functools import cache

import numpy as np
import pytest
import torch

import torch_spopinf as sp

LORENZ96 = {(-1, 1): 1, (-2, -1): -1, (0,): -1, (): 8}
DT = 0.02


@cache
def _runs(sites, steps, members, seed):
    truth = sp.StencilLayer.from_terms(sp.Lattice(sites), LORENZ96, sigma=0.3)
    start = 3 * torch.randn(members, sites, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return truth.simulate(start, steps + 199, DT, substeps=2, seed=seed)[200:].numpy()


def rings(members, sites=12, steps=300, seed=0):
    """Return runs (time, members, sites)."""
    return _runs(sites, steps, members, seed).copy()


def ring(sites=12, steps=300, seed=0):
    return rings(1, sites, steps, seed)[:, 0]


def times(field):
    return DT * np.arange(len(field))


def assert_lorenz96(layer):
    """Each channel must have that stencil, along the last axis."""
    for channel in range(layer.channels):
        own = layer.neighbours.index((channel, (0,) * len(layer.lattice.shape)))
        left, right = own - 1, own + 1
        assert layer.constant[channel].item() == pytest.approx(8, abs=0.4)
        assert layer.linear[channel, own].item() == pytest.approx(-1, abs=0.1)
        assert layer.quadratic[channel, left, right].item() == pytest.approx(1, abs=0.05)
        assert layer.sigma[channel].item() == pytest.approx(0.3, abs=0.03)
