"""Where a kernel, its cache, a thread or `torch.compile` is unusable, the work goes on, with at most one warning."""

import errno
import functools
import os
import runpy
import subprocess
import sys
import threading
import warnings

import numba
import numpy as np
import pytest
import torch
from numba.core import caching

import torch_spopinf as sp
from torch_spopinf import errors
from torch_spopinf.estimation.moments import sums
from torch_spopinf.estimation.solvers import modal
from torch_spopinf.integration import fusing, jit
from torch_spopinf.integration.compiled import blocks, threads
from torch_spopinf.integration.compiled.caching import cached


@pytest.fixture(autouse=True)
def heard(monkeypatch):
    """The package's warnings, as in a new process."""
    monkeypatch.setattr(errors, "_TOLD", set())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: [str(item.message) for item in caught if item.category is sp.SPOpInfWarning]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # numba reads it again when it compiles
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def double(x):
    return 2 * x


def is_loaded(argument=21):
    """Run the tiny kernel as a new process would, and return whether it came from disk."""
    kernel = cached(double)
    assert kernel(argument) == 2 * argument and kernel.signatures
    return bool(kernel.stats.cache_hits)


def in_new_process(code, **variables):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | variables)
    assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr
    return result


def zeroed(contents):
    """A lost block in the machine code still unpickles."""
    return contents[:1000] + bytes(1000) + contents[2000:]


@pytest.mark.parametrize(
    ("suffix", "damage"), [("nbi", lambda _: b""), ("nbc", lambda contents: contents[:100]), ("nbc", zeroed)]
)
def test_a_damaged_cache_is_replaced(folder, heard, suffix, damage):
    assert not is_loaded() and not heard()
    (file,) = folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not is_loaded() and is_loaded()
    (message,) = heard()
    assert str(folder) in message and "compiled again" in message


def test_a_kernel_is_never_taken_for_another(folder):
    assert not is_loaded(21) and not is_loaded(0.25)
    for_integers, for_floats = sorted(folder.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert not is_loaded(0.25) and is_loaded(0.25)


def test_a_full_disk_costs_only_the_cache(folder, heard, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert not is_loaded() and not is_loaded()
    (message,) = heard()
    assert "No space left" in message and "NUMBA_CACHE_DIR" in message


def test_with_nowhere_to_write_the_systems_still_compile(heard, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    package = sp.systems.__path__[0]
    kernels = runpy.run_path(f"{package}/_kernels.py") | runpy.run_path(f"{package}/_poisson.py")
    assert not heard()
    state, stage = np.ones((1, 1)), np.zeros((1, 1))
    kernels["runge_kutta_stage"](state, state, 0.5, 0.0, stage, stage)
    assert stage == 1.5 and not is_loaded()
    (message,) = heard()
    assert "no folder" in message


@pytest.mark.parametrize(("features", "height"), [("", 6), ("+avx2,-avx512f", 6), ("+avx2,+avx512f", 10)])
def test_the_tiles_follow_the_key_of_the_cache_and_not_the_host(monkeypatch, features, height):
    monkeypatch.setattr("numba.core.codegen.JITCPUCodegen.magic_tuple", lambda _: ("x86_64", "generic", features))
    assert runpy.run_path(blocks.__file__)["TALL"] == height


def fitted_linear(path):
    layer = sp.SPOpInfLayer(3)
    layer.fit(path, 0.02)
    return layer.linear


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT", "Install a numba"])
def test_without_numba_torch_does_the_work(monkeypatch, heard, cause):
    model = sp.systems.lorenz84().model
    model.stepper = "torch"
    path = model.simulate(np.ones((4, 3)), 50, 0.02, seed=0)
    linear = fitted_linear(path)
    earlier, model.stepper = heard(), "auto"

    with monkeypatch.context() as patch:
        patch.setattr(jit, "_obstacle", jit._obstacle.__wrapped__)
        if cause == "NUMBA_DISABLE_JIT":
            patch.setattr(numba.config, "DISABLE_JIT", 1)
        else:
            patch.setitem(sys.modules, "numba.core", None)
        patch.setattr(sums, "_worth_compiling", lambda problem: True)
        patch.setattr(modal, "PACKED_STATES", 0)
        assert model.simulate(np.ones((4, 3)), 50, 0.02, seed=0).equal(path)
        assert model.simulate(np.ones((4, 3)), 50, 0.02, seed=0, differentiable=True).equal(path)
        assert fitted_linear(path).equal(linear)
        assert modal._multiplier(torch.eye(3), 3)(linear.float()).equal(linear.float())
        assert jit.jitted(double) is double
    (message,) = (message for message in heard() if message not in earlier)
    assert cause in message


def test_a_search_does_not_swallow_the_warning(heard):
    with errors.quietly():
        with errors.quietly():
            errors.warn_once("topic", "of the machine")
            errors.warn("of a trial")
        errors.warn_once("topic", "again")
    assert heard() == ["of the machine"]


def test_jobs_are_done_where_no_thread_may_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_helpers", threads._helpers.__wrapped__)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    done = []
    threads.share(3, [functools.partial(done.append, n) for n in range(5)])
    assert done == [0, 1, 2, 3, 4]


def test_an_error_of_a_helper_reaches_the_caller():
    both, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def job():
        both.wait()
        if threading.current_thread() is not caller:
            raise KeyError("helper")

    with pytest.raises(KeyError, match="helper"):
        threads.share(2, [job, job])


def test_jobs_are_shared_in_a_thread_that_outlives_the_main_one():
    code = f"""
import runpy, threading
share = runpy.run_path({threads.__file__!r})["share"]
both = threading.Barrier(2, timeout=60)
share(2, [both.wait] * 2)

def late():
    threading.main_thread().join()
    share(2, [both.wait] * 2)
    print("done")

threading.Thread(target=late).start()
"""
    assert in_new_process(code).stdout == "done\n"


@pytest.fixture
def compiling_with(monkeypatch):
    """Give `torch.compile` another backend, and start it afresh."""

    def use(backend):
        monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
        monkeypatch.setattr(fusing, "fused", functools.cache(fusing.Fused))

    yield use
    torch.compiler.reset()


def add(x, word):
    return x + len(word)


@pytest.mark.parametrize(("most", "compiled"), [(256, 10), (3, 3)])
def test_more_than_eight_variants_compile_and_too_many_run_as_they_are(compiling_with, heard, most, compiled):
    graphs = []
    compiling_with(lambda graph, _: graphs.append(graph) or graph.forward)
    with torch._dynamo.config.patch(accumulated_cache_size_limit=most):
        assert [fusing.fused(add)(torch.zeros(()), "a" * n) for n in range(10)] == list(range(10))
    assert len(graphs) == compiled and len(heard()) == (compiled < 10)


def test_without_a_compiler_the_torch_loop_runs(compiling_with, heard):
    def backend(*_):
        raise RuntimeError("No working C++ compiler found")

    compiling_with(backend)
    model, paths = sp.systems.lorenz84().model, []
    for model.stepper in ("torch", "torch.compile", "torch.compile"):
        paths.append(model.simulate(np.ones(3), 8, 0.02, method="euler", seed=0))
    (message,) = heard()
    assert paths[0].equal(paths[1]) and paths[0].equal(paths[2]) and "plain torch loop" in message


def test_an_error_of_the_users_code_is_not_hidden(compiling_with):
    compiling_with("eager")
    with pytest.raises(Exception, match="len"):
        fusing.fused(add)(torch.zeros(()), 3)


WHOLE_JOB = """
import threading, numpy as np, torch, torch_spopinf as sp

def job():
    threading.main_thread().join()
    torch.set_num_threads(2)
    x = sp.systems.lorenz96(20).model.simulate(np.full((200, 20), 2.0), 300, 0.01, seed=0)
    layer = sp.SPOpInfLayer(20)
    layer.fit(x, 0.01)
    print(x[:20].std().item(), layer.linear.trace().item())

threading.Thread(target=job).start()
"""


@pytest.mark.study
def test_the_real_kernels_with_a_damaged_cache_without_numba_and_after_the_main_thread(tmp_path):
    def run(warned, **variables):
        result = in_new_process(WHOLE_JOB, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic", **variables)
        assert result.stderr.count("CPU kernel in") + result.stderr.count("CPU kernels cannot") == warned
        return list(map(float, result.stdout.split()))

    expected = run(1, NUMBA_DISABLE_JIT="1")
    assert len(expected) == 2 and run(0) == pytest.approx(expected, rel=1e-4)
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(zeroed(file.read_bytes()))
    assert run(1) == pytest.approx(expected, rel=1e-4) and run(0) == pytest.approx(expected, rel=1e-4)
