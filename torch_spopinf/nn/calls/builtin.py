"""The one authority on what is built in. Only what it vouches for may be replaced by a kernel, a formula or a proof.

Anything else is called as its user wrote it, or refused.
"""

import copy
from operator import attrgetter
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.modules import module as torch_module
from torch.nn.utils.parametrize import is_parametrized
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torch_spopinf.errors import SPOpInfError

TORCH_PARTS = (nn.Linear, nn.ModuleList, nn.GRUCell)  # what the built-in networks are made of
COMMON_LAYERS = (  # of torch, which a model file holds as data
    *(nn.Sequential, nn.Identity, nn.Flatten, nn.Unflatten, nn.Dropout, nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.CircularPad1d, nn.CircularPad2d, nn.AvgPool1d, nn.AvgPool2d),
    *(nn.LayerNorm, nn.GroupNorm, nn.RMSNorm, nn.BatchNorm1d, nn.BatchNorm2d),
    *(nn.SiLU, nn.Tanh, nn.Sigmoid, nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.ELU, nn.CELU, nn.SELU, nn.GELU, nn.Mish),
    *(nn.Softplus, nn.Softsign),
)
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_hooks_of = attrgetter(*HOOKS)
_global_hooks_of = attrgetter(*(f"_global{name}" for name in HOOKS))

Module = TypeVar("Module", bound=nn.Module)


def is_ours(kind: type) -> bool:
    """Whether a class is one of the package's, or one of torch's that they are made of."""
    return kind in TORCH_PARTS or kind.__module__.startswith("torch_spopinf.")


def ignores_mode(module: nn.Module) -> bool:
    """Whether a module is known to do the same in training and in evaluation, as our models and networks do."""
    kind = type(module)
    return (kind in TORCH_PARTS or kind.__module__.startswith("torch_spopinf.nn.")) and not has_hooks(module)


def parts_of(module: nn.Module) -> list[nn.Module]:
    """Return what ``module.modules()`` yields, in another order. Every run asks, and this takes a third of the time."""
    parts = [module]
    seen = {module}
    for part in parts:
        for child in part._modules.values():
            if child is not None and child not in seen:
                seen.add(child)
                parts.append(child)
    return parts


def overrides(module: nn.Module, method: str) -> bool:
    """Whether a method comes from a user's subclass, or has been replaced on the instance."""
    if is_ours(type(module)):  # and so are all its bases
        return method in vars(module)
    owner = next(kind for kind in type(module).__mro__ if method in vars(kind))
    return method in vars(module) or not (owner is nn.Module or is_ours(owner))


def has_hooks(module: nn.Module) -> bool:
    return any(_hooks_of(module))


def computes_weights(module: nn.Module) -> bool:
    """Whether a module is pruned, normalised or parametrised, so that some of its weights are made from others."""
    return is_parametrized(module) or bool(_weight_hooks(module))


def renew_weights(module: nn.Module) -> None:
    """Compute pruned or normalised weights afresh, which torch leaves until the module's next call."""
    for hook in _weight_hooks(module):
        hook(module, ())


def has_other_hooks(module: nn.Module) -> bool:
    """Whether a module has hooks that its `state_dict` shows no trace of."""
    return sum(len(getattr(module, name)) for name in HOOKS) > len(_weight_hooks(module))


def is_plain(module: nn.Module) -> bool:
    """Whether calling a module runs our `forward` and nothing else. That says nothing of the parts that it holds."""
    return not (
        _is_watched(module) or overrides(module, "forward") or overrides(module, "__call__") or is_parametrized(module)
    )


def is_built_in(network: Any, *kinds: type) -> bool:
    """Whether a network is exactly one of `kinds`, and plain throughout."""
    return type(network) in kinds and all(is_ours(type(part)) and is_plain(part) for part in parts_of(network))


def is_common(network: Any) -> bool:
    """Whether a network is made of the `COMMON_LAYERS` alone, just as torch wrote them and with no tied weights."""
    if type(network) not in COMMON_LAYERS:
        return False
    changed = (
        type(part) not in COMMON_LAYERS or _is_watched(part) or "forward" in vars(part) for part in network.modules()
    )
    weights = [weight for _, weight in network.named_parameters(remove_duplicate=False)]
    return not any(changed) and len(set(weights)) == len(weights)


def require_stored_weights(module: nn.Module, work: str) -> None:
    """Raise if some `work` would write to weights that are only computed, and so have no effect."""
    if computes_weights(module):
        raise SPOpInfError(
            f"{work} cannot use a pruned or parametrised {type(module).__name__}. Make that permanent with torch's "
            "prune.remove or remove_parametrizations, or leave terms out with a layer's support."
        )


def copied(module: Module) -> Module:
    """Return a deep copy, also of a module whose computed weights are part of a graph."""
    held = (value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor))
    return copy.deepcopy(module, {id(value): value.detach().clone() for value in held if not value.is_leaf})


def _is_watched(module: nn.Module) -> bool:
    return has_hooks(module) or any(_global_hooks_of(torch_module))


def _weight_hooks(module: nn.Module) -> list[Any]:
    hooks = module._forward_pre_hooks.values()
    return [hook for hook in hooks if isinstance(hook, BasePruningMethod | SpectralNorm | WeightNorm)]
