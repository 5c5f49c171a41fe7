"""Programs written against release 3d6ea2a. Each returns the numbers that every later release must give too."""

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_spopinf as sp
from tests.release import programs
from tests.release.programs import DT, fitted_layer, with_weights
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

RING, PLANE = sp.Lattice(8), sp.Lattice((4, 5), channels=2, periodic=(True, False))
STEPS, MIDWAY = 80, 30  # of default training, and of the checkpoint within its first stage


def field(lattice):
    """Return a damped, advected field with coloured noise. No chaos amplifies rounding."""
    rng = np.random.default_rng(1)
    x, noise = [rng.normal(size=lattice.dim)], np.zeros(lattice.dim)
    for _ in range(programs.ROWS - 1):
        a, noise = x[-1], 0.6 * noise + 0.2 * rng.normal(size=lattice.dim)
        x.append(a + DT * (0.3 * (np.roll(a, -1) - np.roll(a, 2)) * np.roll(a, 1) - a + 0.5) + noise)
    return np.array(x)


def fitted_stencil(lattice, reach, **form):
    layer = sp.StencilLayer(lattice, reach, **form)
    layer.fit(field(lattice), DT)
    return layer


def models():
    """Return layers with features, stencils, convolutional closures, and the memories of both kinds."""
    torch.manual_seed(0)
    x, ring = programs.record()[0], field(RING)
    convolution = sp.HybridSDE(fitted_stencil(RING, 1), sp.ConvClosure(RING, 3, 2)).normalize(ring, DT)
    fluxes = sp.HybridSDE(fitted_stencil(PLANE, 1), sp.ConvClosure(PLANE, 2, 1, conserve_mass=True))
    with_weights(convolution.closure), with_weights(fluxes.normalize(field(PLANE), DT).closure)
    chosen = sp.Monomials([(0, 0, 1), (2, 2, 2)])
    network = with_weights(sp.MemoryRing(8, 3, 1, reach=1))
    return {
        "cubic": fitted_layer(features=sp.Monomials(3)),
        "feature_memory": sp.MemoryModel(fitted_layer(features=chosen), 1, feature_steps=2).fit(x, DT),
        "stencil": fitted_stencil(RING, 2, noise="full"),
        "plane": fitted_stencil(PLANE, 1, constraint=None, degree=1),
        "convolution": convolution,
        "fluxes": fluxes,
        "stencil_memory": sp.MemoryModel(fitted_stencil(RING, 2), 2).fit(ring, DT),
        "ring_memory": sp.MemoryModel(fitted_stencil(RING, 1), 1, network).fit(ring, DT),
    }


def behaviour(model):
    """Return seeded paths and forecasts by each stepper, a gradient, and the scores of `verify`."""
    x = programs.record()[0] if model.lattice is None else field(model.lattice)
    found = {}
    for model.stepper in ("torch", "auto"):
        found[f"{model.stepper} path"] = model.simulate(x[50], 2, DT, seed=7)[-1]
        found[f"{model.stepper} forecast"] = model.forecast(x[:20], 3, 2, seed=7)[-1]
    history = torch.tensor(x[:20], requires_grad=True)
    ensemble = model.forecast(history, 3, 2, seed=7, differentiable=True)
    found["gradient"] = torch.autograd.grad(ensemble[-1].square().sum(), history)[0][-1]
    found["verify"] = sp.verify(model, x, DT, [1, 4], 4, 20).energy_score
    return {key: values.tolist() for key, values in found.items()}


def curved_record():
    """Return a van der Pol oscillator beside a damped state, on which default training keeps its network."""
    linear = [[0.0, 1.0, 0.0], [-1.0, 1.0, 0.0], [0.0, 0.0, -1.0]]
    layer = sp.SPOpInfLayer.from_operators(np.zeros((3, 3, 3)), linear, sigma=0.1)
    truth = sp.HybridSDE(layer, lambda a: -a[:, :1].square() * a * a.new_tensor([0, 1, 0]))
    return truth.simulate(np.ones(3), 2000, DT, substeps=2, seed=0)


class Pathless(ModelCheckpoint):
    """Keeps the names of its folders out of the checkpoints, which are stored for good."""

    def state_dict(self):
        return {}


def default_training(folder, steps=STEPS, resume=None):
    """Return the module and the trainer of default training, which leaves checkpoints in a folder."""
    torch.manual_seed(0)
    keeper = Pathless(folder, "{step}", every_n_train_steps=MIDWAY, save_top_k=-1)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(max_steps=steps, accelerator="cpu", callbacks=[keeper], **quiet)
    module = ClosureModule(sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, 16)), learning_rate=0.03)
    trainer.fit(module, TrajectoryDataModule(curved_record(), DT, batch_size=256), ckpt_path=resume)
    return module, trainer
