"""What `autofit` and default training choose, on families of transients and on a noise that depends on the state."""

from typing import Any

import lightning
import torch

import torch_spopinf as sp
from experiments.families import systems
from experiments.families.systems import Family
from experiments.hybrid.defaults import QUIET
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

STEPS = 600
NOISE_DT, NOISE_ROWS = 0.1, 40_000


def trained(model: Any, seed: int, steps: int = STEPS, **data: Any) -> Any:
    lightning.Trainer(max_steps=steps, **QUIET).fit(ClosureModule(model), TrajectoryDataModule(**data, seed=seed))
    return model


def plain_errors(
    family: Family, schemes: tuple[str, ...] = ("euler", "midpoint", "flow", "integral")
) -> dict[str, float]:
    errors = {}
    for scheme in schemes:
        layer = sp.SPOpInfLayer(family.dim, **family.form)
        layer.fit(**family.data, scheme=scheme)
        errors[scheme] = family.error_of(layer)
    return errors


def default_errors(family: Family, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    options = family.data | {"bilinear": bool(family.parameters), "seed": seed}
    closure = sp.MLPClosure(family.dim, inputs=family.form.get("inputs", 0))
    hybrid = sp.HybridSDE(sp.SPOpInfLayer(family.dim, **family.form), closure)
    models = {
        "`autofit`": sp.autofit(**options),
        "With a memory": sp.autofit(**options, closure="memory"),
        "Default training": trained(hybrid, seed, **family.data),
    }
    return {name: family.error_of(model) for name, model in models.items()}


def extreme_events(slope: float, seed: int) -> dict[str, Any]:
    """Train a hybrid on one record. Return whether its noise varies, and the rates beyond four standard deviations."""
    torch.manual_seed(seed)
    x = systems.multiplicative(slope, seed, NOISE_ROWS, 1, NOISE_DT)[:, 0]
    model = sp.HybridSDE(sp.SPOpInfLayer(1), sp.MLPClosure(1), sp.StateDependentNoise(1))
    trained(model, seed, x=x, dt=NOISE_DT)
    true = systems.multiplicative(slope, seed + 100, 1000, 4096, NOISE_DT)
    ours = model.forecast(true[:1, :512], 1100, 1, seed=seed)[100:]
    rates = [float(((run - true.mean()).abs() > 4 * true.std()).double().mean()) for run in (true, ours)]
    with torch.no_grad():
        amplitudes = model.amplitude(x)
    return {
        "varies": bool(amplitudes.max() > amplitudes.min()),
        "true": rates[0],
        "ours": rates[1],
        "notes": model.notes,
    }
