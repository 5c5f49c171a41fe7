"""Store a release's surface and models: ``python -m tests.release.pin FOLDER``, with that release installed.

Stored files are never written again. A later release gets a folder of its own.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch

import torch_spopinf as sp
from tests.release import surface

DT = 0.01


def behaviour(model):
    """Return a model's drift at two states, and a short seeded path from them by each stepper."""
    states = torch.tensor([[1.0, -0.5, 0.25], [0.0, 2.0, -1.0]], dtype=torch.float64)
    return {
        "drift": model(states).tolist(),
        "path": model.simulate(states, 4, DT, substeps=2, seed=7).tolist(),
        "torch path": model.simulate(states, 4, DT, method="euler", seed=7, differentiable=True).tolist(),
    }


def trained(hybrid, x):
    """Return a hybrid whose networks are normalised and have weights that matter."""
    hybrid.normalize(x, DT)
    for name, parameter in hybrid.named_parameters():
        if not name.startswith("layer."):
            parameter.data.normal_(std=0.3)
    return hybrid


def models():
    torch.manual_seed(0)
    x = sp.systems.lorenz84().sample(seed=0, duration=60.0, dt=DT)
    sparse, full = sp.SPOpInfLayer(3), sp.SPOpInfLayer(3, noise="full")
    sparse.fit(x, DT, sparse=True, standardize=True)
    full.fit(x, DT, scheme="midpoint")
    full.basis = sp.POD.fit(np.random.default_rng(0).normal(size=(10, 2, 3)), 3)
    dissipative = sp.DissipativeClosure(3, 4, 1, center=[1.0, 0.0, 0.0], weight=[1.0, 2.0, 3.0])
    return {
        "sparse": sparse,
        "full": full,
        "mlp": trained(sp.HybridSDE(sparse, sp.MLPClosure(3, 4), sp.StateDependentNoise(3, 4, 1)), x),
        "dissipative": trained(sp.HybridSDE(full, dissipative), x),
    }


def write_facts(folder, behaviours):
    for name, entries in {"behaviour": behaviours, "names": surface.names(), "flags": surface.flags()}.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), models()
    folder.mkdir()
    for name, model in stored.items():
        model.save(folder / f"{name}.safetensors")
    torch.save(stored["mlp"].state_dict(), folder / "mlp.state_dict.pt")
    torch.save(stored, folder / "pickled.pt")
    write_facts(folder, {name: behaviour(model) for name, model in stored.items()})
