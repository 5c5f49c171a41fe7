"""Work is refused against the memory that this process may really use, and by what it really takes."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch.profiler import ProfilerActivity, profile

import torch_spopinf as sp
from tests import reference as ref
from torch_spopinf import _limits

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
