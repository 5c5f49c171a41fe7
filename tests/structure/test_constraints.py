import numpy as np
import pytest
import scipy.sparse
import torch

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import distance, flat
from torch_spopinf.structure.constraints import as_constraint, constraint_rows
from torch_spopinf.structure.monomials import cubic_form, cubic_monomials, triangular


def scrambled(layer, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.normal_(generator=generator)
    return layer


@pytest.mark.parametrize("kind", ref.KINDS)
@pytest.mark.parametrize(("dim", "density"), [(3, 1.0), (3, 0.5), (5, 1.0), (5, 0.7)])
def test_rows_span_what_the_dense_matrix_does(kind, dim, density):
    rng, (constraint, matrix) = np.random.default_rng(dim), ref.constraint(kind, dim)
    support = rng.random((dim, ref.width(dim))) < density
    rows = constraint_rows(as_constraint(constraint, dim), torch.from_numpy(support))
    allowed = ref.null_space(matrix, support) if len(matrix) or not support.all() else np.eye(support.size)
    theta, multipliers = torch.from_numpy(rng.normal(size=support.shape)), torch.from_numpy(rng.normal(size=len(rows)))
    projected, inside = rows.project(theta), torch.from_numpy(allowed @ allowed.T @ theta.numpy().ravel())
    assert len(rows) == support.sum() - allowed.shape[1]
    assert ref.violation(matrix, projected.numpy()) < 1e-14
    assert not projected[~support].any()
    assert distance(rows.project(inside.view_as(theta)).flatten(), inside) < 1e-13
    assert "weight" in kind or distance(projected.flatten(), inside) < 1e-13
    theta = theta * rows.support
    assert float(rows.apply(theta) @ multipliers) == pytest.approx(float((rows.adjoint(multipliers) * theta).sum()))


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_the_cubic_form_is_the_energy_rate(dim):
    rng = np.random.default_rng(0)
    full, a = torch.from_numpy(rng.normal(size=(dim,) * 3)), torch.from_numpy(rng.normal(size=dim))
    rate = float(torch.einsum("ijk,i,j,k", full, a, a, a))
    for tensor in (full, triangular(full)):
        assert float(cubic_form(tensor) @ a[cubic_monomials(dim, a.device)].prod(1)) == pytest.approx(rate)


@pytest.mark.parametrize("seed", range(5))
def test_terms_that_a_weighted_energy_forbids_are_exactly_zero(seed):
    weight = np.random.default_rng(seed).uniform(0.1, 10, 6)
    layer = scrambled(sp.SPOpInfLayer(6, sp.EnergyConstraint(weight)), seed)
    assert not torch.einsum("iii->i", layer.quadratic).any()


def test_terms_that_linear_rows_forbid_are_exactly_zero():
    rows = np.zeros((3, 2, 6))
    rows[:2, 0, :2], rows[2, :, 3] = [[0.3, 0.7], [0.9, -0.2]], [1.0, 2.0]
    for matrix in (rows, rows[:2]):
        layer = scrambled(sp.SPOpInfLayer(2, sp.LinearConstraint(matrix)))
        assert not flat(layer)[0, :2].any()
        assert layer.constraint_residual() < 1e-14


def test_every_layout_of_linear_rows_means_the_same():
    rows = ref.energy_rows(3)
    tensors = np.stack([ref.operators(row)[0] for row in rows])
    expected = flat(scrambled(sp.SPOpInfLayer(3)))
    table = rows.reshape(10, -1)
    sparse = scipy.sparse.csr_array(table), torch.from_numpy(table).to_sparse()
    for matrix in (tensors, rows, rows[..., :6], rows[..., :9].reshape(10, -1), table.astype(int), *sparse):
        assert distance(flat(scrambled(sp.SPOpInfLayer(3, sp.LinearConstraint(matrix)))), expected) < 1e-14


def test_an_excluded_monomial_may_be_named_in_any_order():
    layer = scrambled(sp.SPOpInfLayer(3, sp.EnergyConstraint(exclude=np.array([(2, 0, 1), (1, 2, 0)]))))
    assert ref.violation(ref.energy_rows(3, exclude=[(0, 1, 2)]), flat(layer)) < 1e-15
    assert ref.violation(ref.energy_rows(3), flat(layer)) > 1e-3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "enstrophy", "energy"),
        (lambda: np.eye(3), "LinearConstraint"),
        (lambda: sp.EnergyConstraint(np.ones(4)), "dim=3"),
        (lambda: sp.EnergyConstraint(np.ones((3, 2))), "shape"),
        (lambda: sp.EnergyConstraint([1, -1, 1]), "positive definite"),
        (lambda: sp.EnergyConstraint(np.triu(np.ones((3, 3)))), "symmetric"),
        (lambda: sp.EnergyConstraint([1, np.nan, 1]), "finite"),
        (lambda: sp.EnergyConstraint(exclude=[(1, 2, 3)]), "0-based"),
        (lambda: sp.EnergyConstraint(exclude=[(-1, 0, 0)]), "triples"),
        (lambda: sp.EnergyConstraint(exclude=(0, 1, 2)), "triples"),
        (lambda: sp.LinearConstraint(np.ones(30)), "a row"),
        (lambda: sp.LinearConstraint(np.ones((2, 7))), "dim=3"),
    ],
)
def test_a_malformed_constraint_is_refused(make, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        sp.SPOpInfLayer(3, make())
