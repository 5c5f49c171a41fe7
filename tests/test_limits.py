"""Work is refused against the memory that this process may really use, and by what it really takes."""

import pickle
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf import _limits
from torch_spopinf.nn.models import layer as dense_layer

GB = str(10**9)
ROOT, OWN = "/sys/fs/cgroup", "/proc/self/cgroup"
SYSTEMS = {
    "container v2": ({f"{ROOT}/memory.max": GB}, {}),
    "container v1": ({OWN: "4:memory:/docker/abc", f"{ROOT}/memory/memory.limit_in_bytes": GB}, {}),
    "job v2": ({OWN: "0::/job/step", f"{ROOT}/job/step/memory.max": "max", f"{ROOT}/job/memory.max": GB}, {}),
    "job v1": ({OWN: "5:cpu,cpuacct:/\n4:memory:/job/step", f"{ROOT}/memory/job/memory.limit_in_bytes": GB}, {}),
    "slurm by node": ({}, {"SLURM_MEM_PER_NODE": "954"}),
    "slurm by cpu": ({}, {"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "477", "SLURM_CPUS_ON_NODE": "2"}),
}


@pytest.mark.parametrize(("files", "variables"), SYSTEMS.values(), ids=SYSTEMS)
def test_the_limit_of_a_container_or_a_job_counts(monkeypatch, files, variables):
    def read_text(path):
        if path.as_posix() not in files:
            raise FileNotFoundError(path)
        return files[path.as_posix()] + "\n"

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text)
        for name, value in variables.items():
            patch.setenv(name, value)
        capacity = _limits._host_memory.__wrapped__()
    assert capacity == pytest.approx(1e9, rel=1e-3)


def peak_bytes(run):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        run()
    changes = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    return np.cumsum([event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns())]).max()


@pytest.mark.parametrize(("differentiable", "share"), [(False, 0.9), (True, 0.5)])
def test_the_torch_stepper_is_checked_by_its_peak(monkeypatch, differentiable, share):
    layer = ref.true_layer(6, known_drift=torch.zeros_like)

    def run():
        layer.simulate(np.zeros((500, 6)), 200, 0.01, seed=0, differentiable=differentiable)

    peak = peak_bytes(run)
    monkeypatch.setattr(_limits, "_host_memory", lambda: 1.1 * peak)
    run()
    monkeypatch.setattr(_limits, "_host_memory", lambda: share * peak)
    with pytest.raises(sp.SPOpInfError, match="GB of memory"):
        run()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize(("name", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_what_ulimit_leaves_counts(monkeypatch, name, field):
    import resource

    used = 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    limits = {getattr(resource, name): used + 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    _limits.require_memory(0.9e9, "This", "")
    with pytest.raises(sp.SPOpInfError, match=r"2.4 GB of memory, of 1.0 GB that ulimit leaves"):
        ref.true_layer(3).simulate(np.zeros(3), 10**8, 0.01)


@pytest.fixture
def a_gigabyte(monkeypatch):
    monkeypatch.setattr(_limits, "_host_memory", lambda: 1e9)


def refused(match, run):
    """Return the bytes that torch held before it refused."""

    def attempt():
        torch.zeros(1)  # so that there is a peak
        with pytest.raises(sp.SPOpInfError, match=match):
            run()

    return peak_bytes(attempt)


@ref.QUIET
def test_the_past_of_each_member_counts(a_gigabyte):
    x, layer = np.random.default_rng(0).normal(size=(1500, 2)), sp.SPOpInfLayer(2)
    layer.stepper = "torch"
    model = sp.MemoryModel(layer, [1000]).fit(x, 1.0)
    assert refused("past.*fewer members", lambda: model.forecast(x, 1, members=10**5)) < 1e7
    assert refused("past.*fewer members", lambda: model.simulate(np.zeros((10**5, 2)), 1)) < 1e7


def test_members_are_counted_before_their_states_or_inputs_are_copied(a_gigabyte):
    layer, history = sp.SPOpInfLayer(2, inputs=1), np.zeros((1, 2, 2))
    for members, u in [(10**10, np.zeros(1)), (10**6, np.zeros((1001, 2, 1)))]:
        assert refused("fewer members", partial(layer.forecast, history, 1000, members, dt=0.1, u=u)) < 1e7


@pytest.mark.parametrize("lags", [[10**9], 10**9, range(1, 10**9)])
def test_an_absurd_lag_is_refused_at_once(a_gigabyte, lags):
    assert refused("shorter lags", lambda: sp.MemoryModel(sp.SPOpInfLayer(3), lags)) < 1e7


def test_too_many_lags_are_refused_before_the_base_is_fitted(a_gigabyte):
    model = sp.MemoryModel(sp.SPOpInfLayer(3), 1000)
    refused("fewer lags", lambda: model.fit(np.random.default_rng(0).normal(size=(1500, 3)), 1.0))
    assert not model.layer.fitted


def test_a_memory_of_many_states_is_refused_before_any_work(a_gigabyte, monkeypatch):
    x = np.random.default_rng(0).normal(size=(600, 500))
    assert refused("A fit of 500 states", lambda: sp.autofit(x, 1.0, closure="memory")) < 2e7
    monkeypatch.setattr(dense_layer, "constraint_rows", None)
    refused("A fit of 200 states", lambda: sp.MemoryModel(sp.SPOpInfLayer(200)).fit(x[:, :200], 1.0))


def test_a_layer_that_defers_its_rows_holds_its_constraint(monkeypatch):
    monkeypatch.setattr(dense_layer, "DEFERRED_STATES", 0)
    layer, state = pickle.loads(pickle.dumps(sp.SPOpInfLayer(4))), torch.randn(4, dtype=torch.float64)
    layer.raw_quadratic.data.normal_()
    with torch.inference_mode():
        assert abs(layer(state) @ state) < 1e-12 < layer(state).norm()
    layer(state).sum().backward()
