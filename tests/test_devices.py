"""What a GPU needs, checked without one: no tensor on the wrong device, no NumPy, and few waits for the device."""

import numpy as np
import pytest
import torch
import torchsde

import torch_spopinf as sp
from tests import reference as ref
from tests.reference import DT, distance, flat
from torch_spopinf.estimation.solvers.iterative import IterativeSolver

pytestmark = ref.QUIET
FITS = {
    **{kind: ({"constraint": ref.constraint(kind, 3)[0]}, {}) for kind in ref.KINDS},
    "cg": ({"noise": "full"}, {"solver": "cg", "ridge": 0.1}),
    "midpoint": ({"known_drift": [1.0, 0.0, 2.0], "constant": False}, {"scheme": "midpoint", "standardize": True}),
    "flow": ({"known_drift": torch.sin, "noise": "full"}, {"scheme": "flow", "tol": 1e-3}),
    "observation noise": ({}, {"observation_noise": True, "shrinkage": 3.0}),
    "sparse": ({}, {"sparse": True}),
    "support": ({"support": {"linear": np.eye(3)}, "noise": "full"}, {}),
    "bounded": ({}, {"bounded": True}),
    "stamps": ({}, {"dt": None, "t": np.r_[np.nan, (DT * np.arange(30) ** 1.1).round(4)], "missing": "skip"}),
}


@pytest.fixture
def generic_path(monkeypatch):
    """Switch the CPU shortcuts off, so that the CPU runs what a GPU would."""
    monkeypatch.setattr(sp.SPOpInfLayer, "_polynomial", lambda self: None)
    monkeypatch.setattr("torch_spopinf.estimation.moments.sums._worth_compiling", lambda problem: False)


def assert_no_numpy(operations):
    assert operations.calls["numpy"] == operations.calls["__array__"] == 0


@pytest.mark.parametrize(("arguments", "options"), FITS.values(), ids=FITS)
def test_a_fit_stays_on_the_device_of_its_data(device, generic_path, arguments, options):
    x = torch.from_numpy(ref.record(3, 30, members=20) * np.exp(np.arange(31) / 20)[:, None, None])
    expected, _ = ref.fitted(x, layer=arguments, **options)
    with torch.device("meta"), ref.Operations() as operations:
        layer, result = ref.fitted(x.to(device), layer=arguments | {"device": device}, **options)
        tensors = [layer.quadratic, layer.noise_covariance, layer(x.to(device)), *(layer.certificate() or ())[:1]]
        if not result.likelihood_given_up:
            tensors += [*result.stderr, result.sample(1)[0].linear]
        assert "nan" not in result.summary() + layer.equations()
    assert_no_numpy(operations)
    assert {tensor.device.type for tensor in tensors} == {device.type}
    assert distance(flat(layer), flat(expected)) < 1e-5


@pytest.mark.parametrize("sigma", [1.0, np.ones((3, 3))], ids=["diagonal", "full"])
def test_paths_stay_on_the_device_of_the_layer(device, generic_path, sigma):
    rng = np.random.default_rng(0)
    start, kicks = (torch.tensor(0.1 * rng.normal(size=shape), device=device) for shape in ((2, 3), (4, 2, 3)))
    times = torch.tensor([0, 0.4], dtype=torch.float64, device=device)
    with torch.device("meta"), ref.Operations() as operations:
        layer = ref.true_layer(3, sigma=sigma).to(device)
        own = layer.simulate(start, 1, 0.4, 4, "euler", increments=kicks)
        peer = torchsde.sdeint(layer, start, times, sp.BrownianIncrements(kicks, 0.1), "euler", 0.1)
        seeded = layer.simulate([0, 0, 0], 2, 0.1, layer.suggest_substeps(own, 0.1), seed=0, differentiable=True)
    assert_no_numpy(operations)
    assert own.device == peer.device == seeded.device == start.device
    assert distance(own, peer) < 1e-14


def test_files_and_the_kernel_ignore_the_default_device(tmp_path):
    layer = ref.true_layer(3, known_drift=[1, 2, 3])
    with torch.device("meta"):
        layer.save(tmp_path / "model.safetensors")
        path = sp.load(tmp_path / "model.safetensors").simulate(np.ones(3), 5, 0.1, seed=0)
    assert path.equal(layer.simulate(np.ones(3), 5, 0.1, seed=0))


def test_tuning_stays_on_the_device_of_its_data(device):
    x = torch.from_numpy(ref.record(2, 600)).to(device)
    with torch.device("meta"):
        layer, _ = ref.fitted(x, layer={"device": device})
        outcome = sp.calibrate(layer, x, DT, rounds=10, members=8)
        violated = sp.screen_constraints(x, DT).violated
    assert np.isfinite(outcome.after).all()
    assert violated == []


def test_the_stepper_makes_nothing_on_the_default_device():
    from torch_spopinf.integration import stepper
    from torch_spopinf.integration.schedule import Schedule

    layer = ref.true_layer(3, sigma=np.ones((3, 3))).to("meta")
    start, kicks = (torch.empty(shape, dtype=torch.float64, device="meta") for shape in ((2, 3), (4, 2, 3)))
    path, _ = stepper.run(layer.make_stepper(Schedule(2, 2, 0.1), torch.float64), (start,), [kicks])
    assert (path.shape, path.is_meta) == ((3, 2, 3), True)


@pytest.mark.parametrize(
    "options", [{}, {"scheme": "midpoint", "known_drift": torch.sin, "uneven": True}], ids=["plain", "every branch"]
)
def test_more_chunks_take_no_more_synchronisations_or_memory(generic_path, options):
    x = torch.from_numpy(ref.record(6, 100, members=400))
    stamps = DT * (np.arange(101) + 0.1 * np.sin(np.arange(101)) * options.get("uneven", 0))

    def watch(copies):
        data, layer = x.repeat(1, copies, 1), sp.SPOpInfLayer(6, known_drift=options.get("known_drift"))
        with ref.Operations() as operations:
            layer.fit(data, t=stamps, scheme=options.get("scheme", "euler"), max_iter=2)
        return operations

    short, long = watch(1), watch(6)
    assert long.calls.total() > short.calls.total()
    assert long.synchronisations == short.synchronisations > 0
    assert long.largest <= 1.1 * short.largest


def test_conjugate_gradients_look_at_the_residual_only_every_few_steps(monkeypatch):
    solve, operations, steps = IterativeSolver.__call__, ref.Operations(), []

    def watched(self, violation):
        before = self.steps
        with operations:
            multipliers = solve(self, violation)
        steps.append(self.steps - before)
        return multipliers

    monkeypatch.setattr(IterativeSolver, "__call__", watched)
    ref.fitted(ref.record(6) ** 3, solver="cg")
    assert sum(steps) > 6 * len(steps)
    assert 0 < operations.synchronisations <= len(steps) + sum(steps) / 4


@pytest.mark.parametrize("differentiable", [False, True])
def test_the_torch_stepper_never_synchronises_within_a_run(generic_path, differentiable):
    def count(steps):
        layer = ref.true_layer(3, known_drift=torch.sin)
        with ref.Operations() as operations:
            layer.simulate(np.ones((2, 3)), steps, 0.01, 2, seed=0, differentiable=differentiable)
        return operations.synchronisations

    assert count(2) == count(30) < 10
