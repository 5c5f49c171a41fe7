"""Programs written against release 02688ff. Each returns the numbers that every later release must give too."""

import numpy as np
import torch
from lightning import Trainer

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, EnergyScore, LongRunStatistics, TrajectoryDataModule

DT, PERIOD, ROWS = 0.1, 3.0, 400
SIGNALS = {"inputs": 1, "period": PERIOD}
NETWORKS = {
    "mlp": lambda **seen: sp.MemoryMLP(3, 4, **seen),
    "ring": lambda **seen: sp.MemoryRing(3, 4, 1, reach=1, **seen),
    "gru": lambda **seen: sp.MemoryGRU(3, 4, warm_up=2, **seen),
}


def record():
    """Return the states and the input of a forced, damped rotation with coloured noise. No chaos amplifies rounding."""
    rng = np.random.default_rng(0)
    u, x, noise = np.sin(np.arange(ROWS) / 7)[:, None] + 0.3 * rng.normal(size=(ROWS, 1)), [np.ones(3)], np.zeros(3)
    for n in range(ROWS - 1):
        (a, b, c), noise = x[-1], 0.6 * noise + 0.15 * rng.normal(size=3)
        drift = [-a + b - 0.3 * b * c + u[n, 0], -a - b + 0.3 * a * c, 1 - c + np.cos(2 * np.pi * n * DT / PERIOD)]
        x.append(x[-1] + DT * np.array(drift) + noise)
    return np.array(x), u


def with_weights(network):
    for parameter in network.parameters():
        parameter.data.normal_(std=0.2)
    return network


def fitted_layer(**form):
    (x, u), layer = record(), sp.SPOpInfLayer(3, **form)
    layer.fit(x, DT, u=u if layer.inputs else None, scheme="midpoint")
    return layer


def models():
    """Return layers with inputs and seasons, hybrids, and memories with each network."""
    torch.manual_seed(0)
    x, u = record()
    driven = fitted_layer(bilinear=True, harmonics=1, **SIGNALS)
    hybrid = sp.HybridSDE(driven, sp.MLPClosure(3, 4, **SIGNALS), sp.StateDependentNoise(3, 4, 1))
    with_weights(hybrid.normalize(x, DT, u=u).closure), with_weights(hybrid.diffusion)
    found = {
        "inputs": fitted_layer(inputs=1),
        "season": fitted_layer(period=PERIOD, noise="full"),
        "driven_hybrid": hybrid,
        "memory": sp.MemoryModel(fitted_layer()).fit(x, DT),
        "linear_memory": sp.MemoryModel(fitted_layer(support={"quadratic": False}), [1, 3]).fit(x, DT),
        "driven_memory": sp.MemoryModel(hybrid, 2, with_weights(NETWORKS["gru"](**SIGNALS))).fit(x, DT, u=u),
    }
    for name, network in NETWORKS.items():
        found[f"memory_{name}"] = sp.MemoryModel(fitted_layer(), 1, with_weights(network())).fit(x, DT)
    return found


def behaviour(model):
    """Return seeded paths and forecasts by each stepper, a gradient, and the scores of `verify`."""
    x, u = record()

    def driving(rows, t0=0.7):
        return {"u": u[:rows] if model.inputs else None, "t0": t0}

    found = {}
    for model.stepper in ("torch", "auto"):
        found[f"{model.stepper} path"] = model.simulate(x[[50, 90]], 3, DT, seed=7, **driving(4))
        found[f"{model.stepper} forecast"] = model.forecast(x[:20], 3, 2, seed=7, **driving(23))
    history = torch.tensor(x[:20], requires_grad=True)
    ensemble = model.forecast(history, 3, 2, seed=7, differentiable=True, **driving(23))
    (found["gradient"],) = torch.autograd.grad(ensemble[-1].square().sum(), history)
    found["gradient"] = found["gradient"][-3:]
    found["verify"] = sp.verify(model, x, DT, [1, 4], 4, 20, **driving(ROWS, 0.0)).energy_score
    return {key: values.tolist() for key, values in found.items()}


def training(name):
    """Return the module and the trainer of a few steps on losses that the program names."""
    torch.manual_seed(0)
    layer, statistics = fitted_layer(), LongRunStatistics(2, 16)
    if name == "hybrid":
        model, loss = sp.HybridSDE(layer, sp.MLPClosure(3, 4)), {"likelihood": 1, EnergyScore(3): 0.5, statistics: 0.1}
    else:
        model, loss = sp.MemoryModel(layer, 1, NETWORKS["mlp"]()), {EnergyScore(3): 1, statistics: 0.1}
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=4, accelerator="cpu", enable_model_summary=False, **quiet)
    module = ClosureModule(model, loss, keep="last", compare=False)
    trainer.fit(module, TrajectoryDataModule(record()[0], DT, batch_size=64))
    return module, trainer
