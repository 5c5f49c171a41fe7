"""Each fast path against the plain one."""

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.data.checks import as_record
from torch_spopinf.estimation.moments import banded
from torch_spopinf.estimation.moments import compiled as compiled_moments
from torch_spopinf.estimation.moments import sums as moments
from torch_spopinf.estimation.options import ModelClass, Options
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.estimation.solvers import iterative

pytestmark = pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")


@pytest.fixture(params=[1, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("dim", [1, 2, 3, 7, 14])
@pytest.mark.parametrize("form", ["even", "uneven", "known drift", "float32 columns with gaps"])
def test_the_compiled_moments_are_the_plain_ones(dim, form, threads):
    rng = np.random.default_rng(dim)
    x, timing, known = 5 + rng.normal(size=(777, dim)).cumsum(0) * np.logspace(-2, 2, dim), {"dt": 0.1}, {}
    if form == "uneven":
        timing = {"t": rng.uniform(0.1, 0.3, len(x)).cumsum()}
    elif form == "known drift":
        known = {"known_vector": torch.ones(dim, dtype=torch.float64), "known_function": torch.sin}
    elif form != "even":
        x = np.asfortranarray(x, dtype=np.float32)
        x[::100] = np.nan
    support = torch.ones(dim, (dim + 1) * (dim + 2) // 2, dtype=torch.bool)
    problem = Problem.build(as_record(x, **timing, missing="skip"), ModelClass(None, support, **known), Options())
    gram, (cross, squares) = moments.accumulate(problem)
    plain = torch.cat([torch.cat([gram, cross.T], dim=1), torch.cat([cross, squares], dim=1)])
    size = plain.diagonal().sqrt()
    assert ((compiled_moments.product_sums(problem) - plain) / size[:, None] / size).abs().max() < 1e-13


@pytest.mark.parametrize("scheme", ["euler", "midpoint"])
@pytest.mark.parametrize(
    ("dim", "arguments"),
    [
        (1, {}),
        (19, {"constant": False}),
        (16, {"known_drift": torch.sin}),
        (5, {"inputs": 2}),
        (14, {"inputs": 2, "bilinear": True, "period": 3.0, "known_drift": [1.0] * 14}),
    ],
)
def test_the_banded_moments_are_the_plain_ones(dim, arguments, scheme, threads, monkeypatch):
    rng, problems, accumulate = np.random.default_rng(dim), [], moments.accumulate
    x = 5 + rng.normal(size=(777, dim)).cumsum(0) * np.logspace(-2, 2, dim)
    x[::100] = np.nan
    timing = {"t": rng.uniform(0.1, 0.3, len(x)).cumsum()} if dim % 2 == 0 else {"dt": 0.1}
    drive = {"u": rng.normal(size=(len(x), 2))} if "inputs" in arguments else {}
    monkeypatch.setattr(moments, "accumulate", lambda problem: problems.append(problem) or accumulate(problem))
    monkeypatch.setattr(banded, "CHUNK", 2 * banded.BLOCK)
    sp.SPOpInfLayer(dim, None, **arguments).fit(x, **timing, **drive, scheme=scheme, missing="skip", max_iter=1)
    plain = sum(weight * table @ table.T for table, weight in moments._tables(problems[0]))
    size = plain.diagonal().sqrt()
    assert ((banded.product_sums(problems[0]) - plain) / size[:, None] / size).abs().max() < 1e-13


@pytest.fixture(scope="module")
def record():
    return sp.systems.lorenz96(20).sample(seed=0, duration=70)


@pytest.mark.parametrize("unit", [1.0, 1e-25, 1e15])
@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_float32_steps_and_compiled_moments_reach_the_direct_solution(record, unit, noise, monkeypatch):
    dtypes, iterate = set(), iterative.IterativeSolver._iterate
    monkeypatch.setattr(iterative.IterativeSolver, "_iterate", lambda self, r: dtypes.add(r.dtype) or iterate(self, r))
    fast, plain = (sp.SPOpInfLayer(20, noise=noise) for _ in range(2))
    result = fast.fit(record * unit, 0.005 * unit, standardize=True)
    monkeypatch.setattr(moments, "_worth_compiling", lambda problem: False)
    plain.fit(record * unit, 0.005 * unit, standardize=True, solver="direct", tol=1e-10)
    assert dtypes == {torch.float32}
    assert result.converged
    assert result.constraint_residual < 1e-14
    for name in ("quadratic", "linear", "constant", "sigma"):
        assert (getattr(fast, name) - getattr(plain, name)).norm() < 1e-8 * getattr(plain, name).norm()


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_rough_solves_survive_a_first_guess_of_the_noise_that_is_far_off(record, unit):
    """A stated ridge starts from the paper's R = I, whatever the units."""
    x, layers = unit * record[::20], [sp.SPOpInfLayer(20, constant=False) for _ in range(2)]
    results = [
        layer.fit(x, 0.1, ridge=1e-12, solver=solver) for layer, solver in zip(layers, ("cg", "direct"), strict=True)
    ]
    assert results[0].converged
    assert results[0].iterations <= results[1].iterations + 6
    assert (layers[0].quadratic - layers[1].quadratic).norm() < 1e-7 * layers[1].quadratic.norm()
