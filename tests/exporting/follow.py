"""Run exported models as a host program would: with onnxruntime, and never torch. Each argument is a folder."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime


def opened(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return lambda **given: session.run(None, {port.name: given[port.name] for port in session.get_inputs()})


def follow(step, state, memory, increments, u, t, dt):
    path = [state]
    for n, kicks in enumerate(increments):
        state, *memory = step(state=state, increments=kicks, u=u[n], t=t + n * dt, memory=next(iter(memory), None))
        path.append(state)
    return np.stack(path)


for folder in map(Path, sys.argv[1:]):
    given, step = np.load(folder / "given.npz"), opened(folder / "m.onnx")
    history, increments, u, t, dt = (given[name] for name in ("history", "increments", "u", "t", "dt"))
    state, later = history[-1], u[len(history) - 1 :]
    memories = {"from_state": [], "from_history": []}
    if (folder / "m.from_state.onnx").exists():
        memories["from_state"] = opened(folder / "m.from_state.onnx")(state=state, u=later[0], t=t)
        memories["from_history"] = opened(folder / "m.from_history.onnx")(history=history, u=u[: len(history)], t=t)
    paths = {name: follow(step, state, memory, increments, later, t, dt) for name, memory in memories.items()}
    np.savez(folder / "paths.npz", **paths)
assert "torch" not in sys.modules
