import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from safetensors.torch import save_file

from torch_spopinf import POD, ModelFileError, SPOpInfError, SPOpInfWarning
from torch_spopinf.data import _snapshots

METHODS = ["exact", "randomized"]


def snapshots(times=60, points=90, decay=0.7, seed=0):
    rng = np.random.default_rng(seed)
    size = min(times, points)
    return 3 + (rng.normal(size=(times, size)) * decay ** np.arange(size)) @ rng.normal(size=(size, points))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_snapshots, "_CHUNK_VALUES", 1000)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(60, 90), (400, 40)])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("kind", ["none", "pointwise", "dense", "sparse"])
def test_agrees_with_a_dense_svd(method, shape, center, kind):
    x, points = snapshots(*shape), shape[1]
    mass = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (points, points))
    pointwise = np.linspace(0.1, 2, points)
    weights, matrix = {
        "none": (None, np.eye(points)),
        "pointwise": (pointwise, np.diag(pointwise)),
        "dense": (mass.toarray(), mass.toarray()),
        "sparse": (mass, mass.toarray()),
    }[kind]
    mean = x.mean(0) * center
    left, values, _ = np.linalg.svd((x - mean) @ scipy.linalg.cholesky(matrix, lower=True), full_matrices=False)

    with torch.device("meta"):
        basis = POD.fit(x, 5, weights, center, method=method)
        a = basis.encode(x)
        decoded = basis.decode(a)

    np.testing.assert_allclose(basis.singular_values, values[:5], rtol=1e-10)
    np.testing.assert_allclose(basis.modes.numpy() @ matrix @ basis.modes.numpy().T, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(a.abs(), np.abs(left[:, :5] * values[:5]), atol=1e-8)
    np.testing.assert_allclose(decoded, mean + left[:, :5] @ left[:, :5].T @ (x - mean), atol=1e-8)
    assert basis.energy_fraction == pytest.approx((values[:5] ** 2).sum() / (values**2).sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fraction", [0.5, 0.99])
def test_a_fraction_gives_the_fewest_modes_that_reach_it(method, fraction):
    x = snapshots(200, 220, decay=0.96)
    energy = np.linalg.svd(x - x.mean(0), compute_uv=False) ** 2
    assert POD.fit(x, fraction, method=method).rank == 1 + np.searchsorted(energy.cumsum() / energy.sum(), fraction)


@pytest.mark.parametrize("variables", [2, [45, 45]])
def test_stacked_variables_eight_orders_apart_count_alike(variables):
    x = snapshots()
    units = np.repeat([1e5, 1e-3], 45)
    plain, scaled = POD.fit(x, 6, variables=variables), POD.fit(x * units, 6, variables=variables)
    np.testing.assert_allclose(scaled.encode(x * units), plain.encode(x), atol=1e-9)
    np.testing.assert_allclose(scaled.decode(plain.encode(x)) / torch.tensor(units), plain.decode(plain.encode(x)))


def test_memory_mapped_float32_fields_keep_their_shape(tmp_path):
    x = snapshots().astype(np.float32)
    np.save(tmp_path / "x.npy", x.reshape(60, 9, 10))
    fields = np.load(tmp_path / "x.npy", mmap_mode="r")
    weights = np.linspace(1, 2, 9)[:, None]
    basis, flat = POD.fit(fields, 4, weights), POD.fit(x, 4, np.repeat(weights, 10))
    torch.testing.assert_close(basis.encode(fields), flat.encode(x))
    assert basis.encode(fields[0]).shape == (4,)
    assert basis.decode(torch.zeros(7, 2, 4)).shape == (7, 2, 9, 10)


def test_land_points_stay_missing_and_incomplete_snapshots_can_be_skipped():
    x = snapshots()
    holed = np.column_stack([x, np.full(60, np.nan)])
    holed[17, 3] = 1e36
    with pytest.raises(SPOpInfError, match=r"snapshots\[17\].*skip"):
        POD.fit(holed, 4)
    basis, expected = POD.fit(holed, 4, missing="skip"), POD.fit(np.delete(x, 17, 0), 4)
    a = basis.encode(holed)
    assert a.isnan().any(1).nonzero().tolist() == [[17]]
    torch.testing.assert_close(a[:17], expected.encode(x[:17]))
    assert basis.decode(a[0]).isnan().nonzero().tolist() == [[90]]


def test_encode_and_decode_are_differentiable():
    basis = POD.fit(snapshots(20, 6), 3)
    fields = torch.tensor(snapshots(2, 6), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: basis.decode(basis.encode(x)), fields)


def test_warns_when_the_rank_exceeds_the_span():
    with pytest.warns(SPOpInfWarning, match="only 1"):
        POD.fit(np.outer(np.arange(9.0), np.arange(5.0)), 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank"),
        ({"rank": 2.5}, "rank"),
        ({"rank": 61}, "at most 60"),
        ({"weights": -np.ones(90)}, "negative"),
        ({"weights": np.ones(7)}, "shape"),
        ({"weights": np.triu(np.ones((90, 90)))}, "symmetric"),
        ({"variables": 7}, "divide"),
        ({"method": "fast"}, "method"),
        ({"snapshots": np.ones(5)}, "shape"),
        ({"snapshots": np.full((6, 5), 0.1)}, "no energy"),
    ],
)
def test_refuses_bad_input(options, message):
    with pytest.raises(SPOpInfError, match=message):
        POD.fit(**{"snapshots": snapshots(), "rank": 3} | options)


def test_save_and_load(tmp_path):
    x, path = snapshots(), tmp_path / "basis.safetensors"
    basis = POD.fit(x, 3, np.linspace(1, 2, 90))
    basis.save(path)
    assert torch.equal(POD.load(path).encode(x), basis.encode(x))

    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ModelFileError, match="truncated"):
        POD.load(path)
    save_file(basis.state_dict(), path, {"format": "torch_spopinf.POD", "version": "2"})
    with pytest.raises(ModelFileError, match="version 2"):
        POD.load(path)
    with pytest.raises(ModelFileError, match="mean"):
        POD.from_state_dict(basis.state_dict() | {"mean": torch.zeros(3)})
