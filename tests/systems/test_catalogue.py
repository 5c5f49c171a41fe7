import numpy as np
import pytest
import torch
from numpy import pi, sqrt
from scipy.integrate import solve_ivp

import torch_spopinf as sp
from torch_spopinf import systems


def dyad(a):
    u, v = a
    return [-0.1 * u + u * v + 0.1, -0.5 * v - u**2]


def burgers_hopf(a):
    u1, u2, u3 = u = a.view(complex)
    products = np.array([u1.conj() * u2 + u2.conj() * u3, u1**2 + 2 * u1.conj() * u3, 3 * u1 * u2])
    return (-1j * products - 0.5 * u).view(float)


def lorenz84(a):
    x, y, z = a
    return [-(y**2) - z**2 - 0.25 * (x - 8), x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z]


def lorenz96(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def charney_devore(a):
    x1, x2, x3, x4, x5, x6 = a
    m, b = np.array([1, 2]), 0.5
    a1, a2 = 8 * sqrt(2) / pi * m**2 * (b**2 + m**2 - 1) / ((4 * m**2 - 1) * (b**2 + m**2))
    b1, b2 = 1.25 * b**2 / (b**2 + m**2)
    d1, d2 = 64 * sqrt(2) / (15 * pi) * (b**2 - m**2 + 1) / (b**2 + m**2)
    t1, t2 = 4 * sqrt(2) * 0.2 / pi * m * b**3 / ((4 * m**2 - 1) * (b**2 + m**2))
    g1, g2 = 4 * sqrt(2) * 0.2 / pi * m**3 * b / ((4 * m**2 - 1) * (b**2 + m**2))
    return [
        t1 * x3 - 0.1 * (x1 - 0.95),
        -(a1 * x1 - b1) * x3 - 0.1 * x2 - d1 * x4 * x6,
        (a1 * x1 - b1) * x2 - g1 * x1 - 0.1 * x3 + d1 * x4 * x5,
        t2 * x6 - 0.1 * (x4 + 0.76095) + 16 * sqrt(2) / (5 * pi) * (x2 * x6 - x3 * x5),
        -(a2 * x1 - b2) * x6 - 0.1 * x5 - d2 * x4 * x3,
        (a2 * x1 - b2) * x5 - g2 * x4 - 0.1 * x6 + d2 * x4 * x2,
    ]


@pytest.mark.parametrize(
    ("equations", "arguments"),
    [(f, ()) for f in (dyad, burgers_hopf, lorenz84, lorenz96, charney_devore)]
    + [(lorenz96, (n,)) for n in (1, 3, 40)],
)
def test_the_drift_is_the_papers(equations, arguments):
    with torch.device("meta"):
        system = getattr(systems, equations.__name__)(*arguments)
    for a in np.random.default_rng(0).standard_normal((3, system.dim)):
        np.testing.assert_allclose(system.model(torch.from_numpy(a)).detach(), equations(a), atol=1e-13)
    np.testing.assert_allclose(system.forcing, equations(np.zeros(system.dim)), atol=1e-15)


def test_charney_devore_leaks_the_energy_that_the_paper_states():
    assert sp.analysis.energy_residual(systems.charney_devore().model) == pytest.approx(0.1864, abs=5e-5)


def test_complex_coefficients_come_back():
    coefficients = systems.burgers_hopf_coefficients(systems.burgers_hopf(damping=0.3).model)
    assert list(coefficients.values()) == pytest.approx([-1j, -1j, -1j, -2j, -3j, -0.3, -0.3, -0.3])


def test_the_default_record_is_euler_maruyama_less_its_transient():
    system = systems.lorenz84()
    x = system.sample()
    assert x.shape == (16001, 3)
    assert torch.equal(x, system.sample(transient=0)[4000:])
    assert not torch.equal(x, system.sample(seed=1))
    kicks = (x.diff(dim=0) - 0.005 * system.model(x[:-1]).detach()) / sqrt(0.005)
    np.testing.assert_allclose(kicks.std(0), 0.1, rtol=0.03)


def test_a_coarse_record_is_integrated_at_the_papers_step():
    system = systems.burgers_hopf()
    fine = system.sample(duration=25, members=2)
    torch.testing.assert_close(system.sample(duration=25, dt=0.1, members=2), fine[::20])
    assert fine.shape == (1001, 2, 6)


def test_a_finely_integrated_record_matches_scipy():
    x = systems.lorenz84(sigma=0).sample(duration=1, transient=0, dt=0.1, substeps=100, method="rk4")
    exact = solve_ivp(lambda _, a: lorenz84(a), (0, 1), [1, 1, 1], t_eval=np.linspace(0, 1, 11), rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(x, exact.y.T, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: systems.dyad().sample(duration=10), "transient"),
        (lambda: systems.dyad().sample(transient=-1), "transient"),
        (lambda: systems.dyad().sample(dt=0), "dt"),
        (lambda: systems.dyad().sample(members=0), "members"),
        (lambda: systems.dyad(sigma=[1, 2, 3]), "sigma"),
        (lambda: systems.lorenz96(0), "dim"),
        (lambda: systems.lorenz96(10**5), "memory"),
        (lambda: systems.burgers_hopf_coefficients(systems.dyad().model), "has 6"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sp.SPOpInfError, match=message):
        call()
