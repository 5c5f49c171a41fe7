"""Models with networks, and a sparse one, against the same models written by hand in a jitted JAX scan.

Both sides keep float64 states beside float32 networks, draw their own float32 noise, and store every step. JAX draws
all its noise before the scan, and gets the better of two unrollings.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.benchmark.fits import fit
from experiments.benchmark.timing import DT, HEADER, Settings, compare, lorenz96_record, race, relative_difference
from experiments.reporting import markdown_table

CHECKED_STEPS = 20
UNROLLINGS = (1, 4)
LAGS = 4


def main(settings: Settings) -> str:
    import jax

    jax.config.update("jax_enable_x64", True)
    torch.manual_seed(0)
    x = lorenz96_record(8, settings.size(40_000, 4000))
    hybrid = _with_weights(sp.HybridSDE(fit(x), sp.MLPClosure(8)).normalize(x, DT))
    memory = _with_weights(sp.MemoryModel(fit(x), LAGS, sp.MemoryMLP(8)).fit(x, DT, ridge=1.0))
    ring, histories = sp.systems.lorenz96(40).model, x[: 256 * (LAGS + 1)].view(256, LAGS + 1, 8).transpose(0, 1)
    rows = [
        _paths(settings, "Hybrid, r = 8, one path", hybrid, _hybrid_step, x[:1], 50_000, 1.5),
        _paths(settings, "Hybrid, r = 8, 256 members", hybrid, _hybrid_step, x[:256], 1000, 2),
        _gradient(settings, hybrid, x[:64]),
        _gradient(settings, hybrid, x[:512]),
        _paths(settings, "Lorenz-96, r = 40, 40 members", ring, _ring_step, lorenz96_record(40, 4000)[:40], 4000, 1.5),
        _remembering(settings, "Memory with a network, one path", memory, histories[:, :1], 30_000),
        _remembering(settings, "Memory with a network, 256 members", memory, histories, 500),
    ]
    return markdown_table(HEADER, rows)


def torch_steppers(settings: Settings) -> str:
    """What `torch.compile` gains over the plain torch loop."""
    torch.manual_seed(0)
    x, steps = lorenz96_record(8, 4000).to(settings.device), settings.size(2000, 8)
    closure = torch.nn.Sequential(torch.nn.Linear(8, 64), torch.nn.Tanh(), torch.nn.Linear(64, 8)).to(settings.device)
    models = {name: sp.HybridSDE(fit(x), closure) for name in ("torch.compile", "torch")}
    for name, model in models.items():
        model.stepper = "torch" if settings.quick else name
    rows = []
    for members in (1, 256):
        runs = {name: partial(_run, model, x[:members], steps) for name, model in models.items()}
        times = race(settings, runs, rounds=3)
        difference = relative_difference(*(timing.value[:CHECKED_STEPS] for timing in times.values()))
        work = f'`stepper = "torch.compile"`, r = 8, an ensemble of {members}, {steps:,} steps'
        rows.append(compare(work, "the torch loop", *times.values(), 1, difference))
    return markdown_table(HEADER, rows)


def _with_weights(model: Any) -> Any:
    """A new network's last layer is zero, which would leave its answer unchecked."""
    network = getattr(model, "closure", None) or model.network
    network.layers[-1].weight.data.normal_(std=0.05)
    return model


def _run(model: Any, starts: Tensor, steps: int, **noise: Any) -> Tensor:
    return model.simulate(starts, steps, DT, method="euler", **noise or {"seed": 0})


def _arrays(model: Any) -> dict[str, Any]:
    """Return a model's operators and network as JAX arrays."""
    import jax.numpy as jnp

    def array(tensor: Tensor) -> Any:
        return jnp.asarray(tensor.detach().numpy())

    layer, network = getattr(model, "layer", model), getattr(model, "closure", getattr(model, "network", None))
    j, k = np.triu_indices(layer.dim)
    operators = {"quadratic": layer.quadratic[:, j, k].T, "linear": layer.linear.T, "constant": layer.constant}
    layers = [(array(part.weight.T), array(part.bias)) for part in network.layers] if network else []
    return {name: array(value) for name, value in (operators | {"sigma": layer.sigma}).items()} | {"layers": layers}


def _quadratic(arrays: dict[str, Any], a: Any) -> Any:
    j, k = np.triu_indices(a.shape[-1])
    return (a[:, j] * a[:, k]) @ arrays["quadratic"] + a @ arrays["linear"] + arrays["constant"]


def _perceptron(layers: list, values: Any) -> Any:
    import jax

    values = values.astype("float32")
    for n, (weight, bias) in enumerate(layers):
        values = (jax.nn.silu(values) if n else values) @ weight + bias
    return values


def _hybrid_step(model: sp.HybridSDE, arrays: dict[str, Any], a: Any, draw: Any) -> Any:
    import jax.numpy as jnp

    mean, spread, size = (part.numpy() for part in (model.closure.mean, model.closure.spread, model.closure.size))
    closure = size * _perceptron(arrays["layers"], 10 * jnp.tanh(((a - mean) / (10 * spread)).astype("float32")))
    return a + DT * (_quadratic(arrays, a) + closure) + DT**0.5 * arrays["sigma"] * draw


def _ring_step(model: sp.SPOpInfLayer, arrays: dict[str, Any], a: Any, draw: Any) -> Any:
    import jax.numpy as jnp

    forcing = model(torch.zeros(40, dtype=torch.float64)).detach().numpy()
    drift = (jnp.roll(a, -1, 1) - jnp.roll(a, 2, 1)) * jnp.roll(a, 1, 1) - a + forcing
    return a + DT * drift + DT**0.5 * arrays["sigma"] * draw


def _scan(step: Callable, carry: Any, draws: Any, unroll: int = 1, state: Callable = lambda carry: carry) -> Any:
    import jax

    return jax.lax.scan(lambda old, draw: (new := step(old, draw), state(new)), carry, draws, unroll=unroll)[1]


def _race(settings: Settings, ours: Callable, theirs: Callable, shape: tuple[int, ...], rounds: int = 7) -> tuple:
    """Time our run against ``theirs(draws, unroll)``, jitted together with its noise."""
    import jax

    def jitted(unroll: int) -> Callable:
        run = jax.jit(lambda key: theirs(jax.random.normal(key, shape, "float32"), unroll))
        return lambda: jax.block_until_ready(run(jax.random.key(0)))

    times = race(settings, {"ours": ours} | {str(unroll): jitted(unroll) for unroll in UNROLLINGS}, rounds)
    return times.pop("ours"), min(times.values(), key=lambda timing: timing.warm)


def _draws(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def _paths(
    settings: Settings, work: str, model: Any, step: Callable, starts: Tensor, steps: int, target: float
) -> list[str]:
    steps, draws = settings.size(steps, 50), _draws(CHECKED_STEPS, *starts.shape)
    theirs = partial(_scan, partial(step, model, _arrays(model)), starts.numpy())
    times = _race(settings, partial(_run, model, starts, steps), theirs, (steps, *starts.shape))
    ours = _run(model, starts, CHECKED_STEPS, increments=DT**0.5 * draws)[1:]
    difference = relative_difference(ours, np.array(theirs(draws.numpy())))
    return compare(f"{work}, {steps:,} steps", "JAX scan", *times, target, difference)


def _gradient(settings: Settings, model: sp.HybridSDE, starts: Tensor, steps: int = 50) -> list[str]:
    import jax

    arrays, draws = _arrays(model), _draws(steps, *starts.shape)

    def ours(**noise: Any) -> tuple[Tensor, ...]:
        path = _run(model, starts, steps, differentiable=True, **noise)
        return torch.autograd.grad(path[1:].square().mean(), list(model.parameters()))

    def theirs(draws: Any, unroll: int = 1) -> Any:
        def loss(arrays: dict[str, Any]) -> Any:
            return (_scan(partial(_hybrid_step, model, arrays), starts.numpy(), draws, unroll) ** 2).mean()

        return jax.grad(loss)(arrays)

    times = _race(settings, ours, theirs, draws.shape, rounds=31)
    last_weights = ours(increments=DT**0.5 * draws)[-2], np.array(theirs(draws.numpy())["layers"][-1][0]).T
    work = f"Rollout and gradient of that hybrid, {len(starts)} members, {steps} steps"
    return compare(work, "JAX scan", *times, 1.5, relative_difference(*last_weights))


def _remembering(settings: Settings, work: str, model: sp.MemoryModel, history: Tensor, steps: int) -> list[str]:
    import jax.numpy as jnp

    arrays, steps = _arrays(model), settings.size(steps, 50)
    names = ("center", "weights", "raw_noise", "whitening", "cap", "channel_sizes")
    center, weights, noise, whitening, cap, sizes = (getattr(model, name).detach().numpy() for name in names)
    noise = DT**0.5 * noise

    def flow(a: Any) -> Any:
        k1 = _quadratic(arrays, a)
        k2 = _quadratic(arrays, a + DT / 2 * k1)
        k3 = _quadratic(arrays, a + DT / 2 * k2)
        return a + DT / 6 * (k1 + 2 * (k2 + k3) + _quadratic(arrays, a + DT * k3))

    def levelled(values: Any, limit: float) -> Any:
        return values / jnp.sqrt(1 + (values / limit) ** 2)

    def step(past: tuple, draw: Any) -> tuple:
        a, e = past  # the latest first
        term = jnp.concatenate([*(state - center for state in a), *e], axis=1) @ weights[:, 1:].T + weights[:, 0]
        channels = jnp.concatenate([a[0] - center, a[0] - a[1], e[0], e[0] - e[1], e[0] - 2 * e[1] + e[2]], axis=1)
        change, scale = jnp.split(_perceptron(arrays["layers"], levelled(channels / sizes.ravel(), 5)), 2, axis=1)
        term += np.linalg.norm(noise, axis=1) * levelled(change, 10)
        presence = jnp.clip((1.2 - jnp.linalg.norm((a[0] - center) @ whitening, axis=1, keepdims=True)) / 0.2, 0, 1)
        residual = presence * jnp.clip(term, -cap, cap) + draw @ noise.T * jnp.exp(presence * levelled(scale, 3))
        return (flow(a[0]) + residual, *a[:-1]), (residual, *e[:-1])

    states = tuple(jnp.asarray(state.numpy()) for state in history.flip(0))
    past = states, tuple(states[n] - flow(states[n + 1]) for n in range(LAGS))
    theirs = partial(_scan, step, past, state=lambda past: past[0][0])
    times = _race(settings, lambda: model.forecast(history, steps, 1, seed=0), theirs, (steps, *history.shape[1:]))
    draws = torch.randn(16 * history[0].numel(), generator=torch.Generator().manual_seed(0)).view(16, -1, model.dim)
    difference = relative_difference(model.forecast(history, 16, 1, seed=0)[1:, :, 0], np.array(theirs(draws.numpy())))
    return compare(f"{work}, {steps:,} steps", "JAX scan", *times, 1.5, difference)
