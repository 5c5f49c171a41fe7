import math

import numpy as np
import pytest

import torch_spopinf as sp
from torch_spopinf import analysis


def test_operator_errors_of_a_known_perturbation():
    truth = sp.systems.dyad(sigma=(3, 4)).model
    quadratic = truth.quadratic.detach().clone()
    quadratic[0, 0, 0] = 0.1
    model = sp.SPOpInfLayer.from_operators(quadratic, 1.2 * truth.linear, sigma=[3, 5], constraint=None)
    assert analysis.operator_errors(model, truth) == pytest.approx((0.1 / math.sqrt(2), 0.2, 0.1 / math.sqrt(2), 0.2))


def test_the_constraint_error_leaves_out_what_the_truth_violates():
    truth = sp.systems.charney_devore().model
    assert analysis.operator_errors(truth, truth) == pytest.approx((0, 0, 0, 0), abs=1e-15)


def test_an_error_relative_to_zero():
    quiet = sp.systems.dyad(sigma=0).model
    assert analysis.operator_errors(quiet, quiet).sigma == 0
    assert analysis.operator_errors(sp.systems.dyad().model, quiet).sigma == math.inf


def test_path_error_is_per_member_and_infinite_after_divergence():
    reference = np.random.default_rng(0).standard_normal((20, 2))
    paths = np.stack([1.5 * reference, reference, reference], axis=1)
    paths[10:, 2] = reference[3] = np.nan
    assert analysis.path_error(paths, reference).tolist() == pytest.approx([0.5, 0, math.inf])
    assert analysis.path_error(paths[:, 0], reference).item() == pytest.approx(0.5)


def test_mismatched_sizes_are_refused():
    with pytest.raises(sp.DataError, match="same times"):
        analysis.path_error(np.ones((5, 2)), np.ones((4, 2)))
    with pytest.raises(sp.DataError, match="match"):
        analysis.operator_errors(sp.systems.dyad().model, sp.systems.lorenz84().model)
