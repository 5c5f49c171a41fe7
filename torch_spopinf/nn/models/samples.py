"""A few inputs and outputs of a model's own code. No file holds that code, so these tell whether the same came back."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf.errors import ModelFileError, quietly, warn
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.files.portable import describe, own_parts, restore
from torch_spopinf.nn.networks.corrector import seen_signals
from torch_spopinf.nn.networks.functions import as_function
from torch_spopinf.structure.features import CHANNELS
from torch_spopinf.structure.lattice import at_every_site

ROWS = 8
SAME = 0.01  # relative: above the rounding of any device or precision, and below a change of one activation
ROUNDING = 1e-5  # of the largest state's values, below which another's may be nothing else
NEAR = 16  # steps
PARTS = {role: role.replace("_", " ") for role in ("closure", "diffusion", "known_drift", "features", "network")}


def take_samples(model: Any) -> dict[str, dict[str, Tensor]]:
    """Return samples of a user's parts by their roles, but for any that fails on them or answers at random."""
    samples = {}
    for role in own_parts(describe(model)).keys() - {"basis"}:  # no run calls a basis
        with suppress(Exception):  # whatever a user's code does, the model must be saved
            inputs = _inputs(model, role)
            outputs = _outputs(model, role, inputs)
            if _agree(_outputs(model, role, inputs, seed=1), outputs):
                samples[role] = {"inputs": inputs, "outputs": outputs}
    return samples


def own_features(model: Any, role: str) -> Callable[..., Tensor] | None:
    """Return the call of a model's features, if that is the role. Unlike other parts, they do not keep the shape."""
    return getattr(model, "layer", model)._feature_function() if role == "features" else None


def restore_checked(description: Any, state: Mapping[str, Tensor], own: Mapping[str, Any], samples: Any) -> Any:
    """Return the restored model. A user's module that differs from the saved one is refused, and left as it was."""
    before = {part: part.state_dict(keep_vars=True) for part in own.values() if isinstance(part, nn.Module)}
    model = restore(description, state, own)
    try:
        _check(model, samples or {}, own)
    except ModelFileError:
        for part, weights in before.items():
            part.load_state_dict(weights, assign=True)
        raise
    return model


def _check(model: Any, samples: Mapping[str, Mapping[str, Tensor]], own: Mapping[str, Any]) -> None:
    """A function gets only a warning, since it has no weights to fit and may have been changed on purpose."""
    for role, part in own.items():
        if (
            part is None
            or role not in samples
            or _agree(_outputs(model, role, samples[role]["inputs"]), samples[role]["outputs"])
        ):
            continue
        if not isinstance(part, nn.Module):
            warn(f"This {role} gives other values than the one that the model was saved with.")
            continue
        raise ModelFileError(
            f"The saved weights fit this {role}, but it gives other values with them than the one that was saved. "
            "Build it as that one was built, with the same activations, hooks and constants."
        )


def _inputs(model: Any, role: str) -> Tensor:
    """Return a memory's features, or else states around the last of the record.

    The record's spread is not known here. So half are as far as the noise goes in some steps, and half are of the
    state's own size.
    """
    shape = (ROWS, CHANNELS, model.dim) if role == "network" else (ROWS, model.dim)
    draws = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu")
    if role == "network" or model.initial_state is None:
        return draws
    last = model.initial_state.to(draws)
    near, far = draws.chunk(2)
    sigma = at_every_site(getattr(model, "layer", model).sigma.detach(), model.dim)
    reach = sigma.to(draws) * (NEAR * model.dt) ** 0.5
    return last + torch.cat([reach * near, last * far / 2])


@torch.no_grad()
def _outputs(model: Any, role: str, inputs: Tensor, seed: int = 0) -> Tensor:
    """A subclass of a model, or of its layer, is sampled by the whole drift."""
    part: Any = model.named_parts()[PARTS[role]] if role in PARTS else getattr(model, "base", model)
    inputs = inputs.to(next(model.parameters()).device)
    signals = inputs.new_full((len(inputs), model.signals.count), 0.5)
    with evaluating(part), quietly(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if role != "network":
            return (own_features(model, role) or as_function(part, inputs.dtype, model.signals))(inputs, signals).cpu()
        features = inputs.to(next((weight.dtype for weight in part.parameters()), inputs.dtype))
        seen = (
            {"signals": features.new_full((len(inputs), count), 0.5)}
            if (count := seen_signals(part, model.signals).count)
            else {}
        )
        return part(features, None, **seen)[0].to("cpu", torch.float64)


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Each half of the rows and each state is measured by its own size, as far as rounding allows."""
    found, expected = (values.nan_to_num(0, 0, 0).unflatten(0, (2, -1)).flatten(2) for values in (found, expected))
    sizes = expected.norm(dim=1)
    return bool(((found - expected).norm(dim=1) <= SAME * sizes + ROUNDING * sizes.amax(1, keepdim=True)).all())
