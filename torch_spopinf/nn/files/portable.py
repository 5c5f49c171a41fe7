"""Describing a module in plain values, so that it can be rebuilt without pickle.

A description holds only dictionaries, lists, strings, numbers, None and tensors. Model files and Lightning checkpoints
both store one beside the module's `state_dict`.
"""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import ModelFileError, quietly, wording
from torch_spopinf.nn.calls.builtin import computes_weights, is_common, is_ours
from torch_spopinf.nn.files.sequential import build_layers, describe_layers
from torch_spopinf.structure.constraints import EnergyConstraint, LinearConstraint
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.library import Monomials

FIT_ENTRY = "_step_and_scheme"  # of a layer's `state_dict`
OPTIONAL_ENTRIES = ("noise_taps",)  # which the files of an earlier release lack; their module fills them in
_CLASSES: dict[str, type[nn.Module]] = {}

Class = TypeVar("Class", bound=type[nn.Module])


def portable(kind: Class) -> Class:
    """Mark a class of modules that files can hold. Its name and its arguments' names become part of the file format.

    The class has a method ``_arguments()``, which returns the keywords that construct a module of the same shape.
    It may also have:

    - ``saved_attributes``, the names of further attributes to store;
    - ``former_names``, under which a release has stored what is now this class;
    - ``_complete_attributes(values)``, which fills in what the files of an earlier release lack.
    """
    for optional in ("saved_attributes", "former_names"):
        if not hasattr(kind, optional):
            setattr(kind, optional, ())
    for name in (kind.__name__, *vars(kind).get("former_names", ())):
        _CLASSES[name] = kind
    return kind


def is_portable(module: nn.Module) -> bool:
    """Whether a module is of one of those classes, or of a user's subclass of one."""
    return isinstance(module, tuple(_CLASSES.values()))


def _saved_attributes(module: Any) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.saved_attributes}


def describe(value: Any, role: str = "model") -> Any:
    """Return `value` in plain values. A user's own code is only named, under the `role` that it plays."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind == "f":
        return as_tensor(value, role)
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays of names, and a data frame's columns
        return describe(value.tolist(), role)
    if isinstance(value, list | tuple):
        return [describe(item, role) for item in value]
    if isinstance(value, EnergyConstraint):
        return {"kind": "EnergyConstraint", "weight": value.weight, "exclude": describe(value.exclude)}
    if isinstance(value, LinearConstraint):
        return {"kind": "LinearConstraint", "G": value.matrix}
    if isinstance(value, Lattice):
        return {"kind": "Lattice"} | {name: describe(item) for name, item in vars(value).items()}
    if isinstance(value, Monomials):
        return {"kind": "Monomials", "terms": describe(value.terms)}
    if isinstance(value, POD):
        return {"kind": "POD", "state": {key: describe(item) for key, item in value.state_dict().items()}}
    if _can_be_rebuilt(value):
        return {
            "kind": type(value).__name__,
            "arguments": {name: describe(item, name) for name, item in value._arguments().items()},
            "attributes": {name: describe(item, name) for name, item in _saved_attributes(value).items()},
        }
    if not callable(value):
        raise ModelFileError(f"The model's {role} is a {type(value).__name__}, which cannot be saved. Set it to None.")
    return describe_as_own(value, role)


def describe_as_own(value: Any, role: str) -> dict[str, Any]:
    """Return the description of a function or a module that its user is to pass back."""
    own = {"kind": "own", "role": role, "name": getattr(value, "__qualname__", type(value).__qualname__)}
    return own | ({"layers": describe_layers(value)} if is_common(value) else {})


def _can_be_rebuilt(value: Any) -> bool:
    """Whether a class's arguments give back its structure: no layer in it has been replaced, pruned or parametrised."""
    if type(value) not in _CLASSES.values():
        return False
    held = [*value._arguments().values(), *_saved_attributes(value).values()]
    described = [item for item in held if isinstance(item, nn.Module)]
    made = [value, *(part for child in value.children() if child not in described for part in child.modules())]
    return all(is_ours(type(part)) and not computes_weights(part) for part in made)


def attached_weights(module: Any) -> list[str]:
    """Return the names of the weights that a user has attached to our modules, which no description brings back."""
    if not _can_be_rebuilt(module):
        return []
    arguments = module._arguments()
    held = arguments | _saved_attributes(module)
    parts = {name: part for name, part in module.named_children() if any(part is each for each in held.values())}
    with torch.device("meta"), quietly():
        built = type(module)(**arguments).state_dict()
    names = [key for key in module.state_dict() if key not in built and key.partition(".")[0] not in parts]
    return names + [f"{name}.{key}" for name, part in parts.items() for key in attached_weights(part)]


def rebuild(description: Any, own: Mapping[str, Any]) -> Any:
    """Return a freshly initialised object of the description, taking the user's `own` parts by their roles."""
    if isinstance(description, list):
        return [rebuild(item, own) for item in description]
    if not isinstance(description, dict):
        return description
    match description["kind"]:
        case "EnergyConstraint":
            return EnergyConstraint(description["weight"], description["exclude"])
        case "LinearConstraint":
            return LinearConstraint(description["G"])
        case "Lattice":
            return Lattice(description["shape"], description["channels"], description["periodic"])
        case "Monomials":
            return Monomials(description["terms"])
        case "POD":
            return POD.from_state_dict(description["state"])
        case "own":
            role = description["role"]
            if own.get(role) is None and "layers" in description:
                return build_layers(description["layers"])
            if own.get(role) is None:
                remedy = wording(
                    f"Pass it back in as {role}=...; its weights will be restored.",
                    "Open it in Python with torch_spopinf.load.",
                )
                raise ModelFileError(
                    f"The model's {role} is your own {description['name']}, and code is never stored. {remedy}"
                )
            return own[role]
        case kind if kind in _CLASSES:
            for name in description["arguments"].keys() - inspect.signature(_CLASSES[kind]).parameters.keys():
                raise ModelFileError(
                    f"The model's {kind} has a {name}, which this version lacks. Upgrade torch_spopinf."
                )
            module = _CLASSES[kind](**{name: rebuild(item, own) for name, item in description["arguments"].items()})
            restore_attributes(module, description["attributes"], own)
            return module
    raise ModelFileError(f"The model holds a {description['kind']}, which this version lacks. Upgrade torch_spopinf.")


def plain_attributes(module: nn.Module) -> dict[str, Any]:
    """Return the described `saved_attributes`, but for a user's code, which only that user can put back."""
    values = _saved_attributes(module)
    return {name: describe(value, name) for name, value in values.items() if not callable(value)}


def restore_attributes(module: Any, described: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Give a module its described attributes. The file of an earlier release may lack some."""
    names = described.keys() & set(module.saved_attributes)
    values = {name: rebuild(described[name], own) for name in names}
    for name, value in values.items():
        setattr(module, name, value)
    if hasattr(module, "_complete_attributes"):
        module._complete_attributes(values)


def own_parts(description: Any) -> dict[str, Any]:
    """Return the description of each function or module of a user's in a description, by its role."""
    if isinstance(description, dict) and description.get("kind") == "own":
        return {description["role"]: description}
    items = (
        description.values() if isinstance(description, dict) else description if isinstance(description, list) else ()
    )
    return {role: part for item in items for role, part in own_parts(item).items()}


def restore(description: Any, state: Mapping[str, Tensor], own: Mapping[str, Any]) -> Any:
    """Return the described module on the CPU, holding `state` in its saved dtypes."""
    with torch.device("meta"):  # costs no memory, so a description that claims a huge model is caught here
        expected = _outline(rebuild(description, own).state_dict())
    found = _outline(state)
    for key in sorted(expected.keys() | found.keys()):
        if key not in found and key.rpartition(".")[2] in OPTIONAL_ENTRIES:
            continue
        if expected.get(key) != found.get(key):
            cause = "Pass in a module built like the saved one." if own else "The file is damaged; save it again."
            raise ModelFileError(
                f"{key} should be {expected.get(key, 'absent')} but is {found.get(key, 'absent')}. {cause}"
            )
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):  # loading must not disturb a seeded program
        module = rebuild(description, own)
    module.load_state_dict(state, assign=True)
    return module


def without_fit_entries(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a `state_dict` without the layers' steps and schemes, which a description holds already."""
    return {key: item for key, item in state.items() if key.rpartition(".")[2] != FIT_ENTRY}


def _outline(state: Mapping[str, Tensor]) -> dict[str, str]:
    """Return each entry's kind of number and its shape. The precision is free."""
    entries = without_fit_entries(state).items()
    return {key: f"{'complex' if item.is_complex() else 'real'} {tuple(item.shape)}" for key, item in entries}
