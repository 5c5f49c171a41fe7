import numpy as np
import pytest
import torch
from numpy import cos, pi, sin

import torch_spopinf as sp
from torch_spopinf.systems import QuasiGeostrophic


def mesh(grid):
    return np.meshgrid(np.linspace(0, 1, grid[0]), np.linspace(0, 2, grid[1]), indexing="ij")


def random_modes(flow, rank):
    modes = np.zeros((rank, *flow.grid))
    inner = modes[:, 1:-1, 1:-1]
    inner[:] = np.linalg.qr(np.random.default_rng(0).standard_normal((inner[0].size, rank)))[0].T.reshape(inner.shape)
    return modes / np.sqrt(flow.cell_area)


def steady_state_error(points, reynolds=10, rossby=0.1):
    """Choose the wind that makes a sum of two Laplace eigenfunctions steady, so that every term takes part."""
    x, y = mesh(grid := (points, 2 * points - 1))
    m, n = pi * np.array([1, 2])[:, None, None], pi * np.array([0.5, 1])[:, None, None]
    psi, psi_x, psi_y = sin(m * x) * sin(n * y), m * cos(m * x) * sin(n * y), n * sin(m * x) * cos(n * y)
    k2 = m**2 + n**2
    jacobian = (k2 * psi_x).sum(0) * psi_y.sum(0) - (k2 * psi_y).sum(0) * psi_x.sum(0)
    wind = rossby * (jacobian + (k2**2 * psi).sum(0) / reynolds) - psi_x.sum(0)
    vorticity = (k2 * psi).sum(0)
    final = QuasiGeostrophic(grid, reynolds=reynolds, rossby=rossby, wind=wind).solve(0.2, 0.2, initial=vorticity)[-1]
    return np.abs(final.numpy() - vorticity).max()


def test_second_order_convergence_to_a_manufactured_solution():
    errors = np.array([steady_state_error(points) for points in (9, 17, 33)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.05)


def test_a_mode_decays_at_its_exact_rate():
    x, y = mesh((33, 65))
    mode = sin(pi * x) * sin(pi * y)
    history = QuasiGeostrophic((33, 65), reynolds=20, rossby=1e9, wind=0 * x).solve(1, 0.5, initial=mode)
    np.testing.assert_allclose(history, np.exp(-2 * pi**2 / 20 * np.arange(3) / 2)[:, None, None] * mode, atol=5e-4)


@pytest.mark.parametrize("grid", [(3, 3), (4, 9), (9, 6), (12, 12)])
def test_the_streamfunction_inverts_the_five_point_laplacian(grid):
    vorticity = np.random.default_rng(0).standard_normal((2, *grid))
    psi = QuasiGeostrophic(grid).streamfunction(vorticity).numpy()
    xx, yy = np.diff(psi, 2, 1)[:, :, 1:-1] * (grid[0] - 1) ** 2, np.diff(psi, 2, 2)[:, 1:-1] * (grid[1] - 1) ** 2 / 4
    np.testing.assert_allclose(-(xx + yy), vorticity[:, 1:-1, 1:-1], atol=1e-12)
    assert not psi[:, [0, -1]].any() and not psi[:, :, [0, -1]].any()


def test_the_galerkin_tensor_keeps_the_enstrophy():
    flow = QuasiGeostrophic((9, 12))
    quadratic = flow.galerkin(random_modes(flow, 6)).quadratic.detach().numpy()
    a = np.random.default_rng(1).standard_normal(6)
    advection = np.einsum("ijk,j,k", quadratic, a, a)
    assert abs(a @ advection) < 1e-13 * np.linalg.norm(advection)


def test_the_galerkin_model_on_a_complete_basis_is_the_full_model():
    with torch.device("meta"):
        flow = QuasiGeostrophic((6, 7), reynolds=20, rossby=0.5)
        modes, a = random_modes(flow, 20), 10 * np.random.default_rng(1).standard_normal(20)
        full = flow.solve(0.5, 0.01, initial=np.tensordot(a, modes, 1))
        path = flow.galerkin(modes).simulate(a, 50, 0.01)
    np.testing.assert_allclose(np.tensordot(path, modes, 1), full, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QuasiGeostrophic(65), "grid"),
        (lambda: QuasiGeostrophic((2, 9)), "grid"),
        (lambda: QuasiGeostrophic((5, 9), wind=np.ones((9, 5))), "wind"),
        (lambda: QuasiGeostrophic((5, 9)).galerkin(np.ones((2, 5, 9))), "orthonormal"),
        (lambda: QuasiGeostrophic((5, 9)).solve(1, initial=np.full((5, 9), np.nan)), "finite"),
        (lambda: QuasiGeostrophic((5, 9)).solve(1e12), "folder="),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        call()
