"""Describing a module in plain values, so that it can be rebuilt without pickle.

A description holds only dictionaries, lists, strings, numbers, None and tensors. Model files and Lightning checkpoints
both store one beside the module's `state_dict`.
"""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import ModelFileError, SPOpInfError, wording
from torch_spopinf.nn.calls.builtin import computes_weights, is_common, is_ours
from torch_spopinf.nn.files.sequential import build_layers, describe_layers
from torch_spopinf.structure.constraints import EnergyConstraint, LinearConstraint
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.library import Monomials

_CLASSES: dict[str, type["Portable"]] = {}


class Portable(nn.Module):
    """A module of this package. Its class name and its arguments' names are part of the file format."""

    saved_attributes: ClassVar[tuple[str, ...]] = ()
    former_names: ClassVar[tuple[str, ...]] = ()  # under which a release has stored what is now this class

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_ours(cls):
            _CLASSES.update(dict.fromkeys((cls.__name__, *vars(cls).get("former_names", ())), cls))

    def _move_to(self, lattice: Lattice) -> None:
        """Become the same module on another lattice, in place."""
        raise SPOpInfError(
            f"The weights of this {type(self).__name__} belong to its own sites, so it cannot move to others. "
            "Those of a StencilLayer, a ConvClosure and a MemoryRing are shared."
        )

    def _arguments(self) -> dict[str, Any]:
        """Return the keywords that construct a module of this shape."""
        raise NotImplementedError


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
            "attributes": {name: describe(getattr(value, name), name) for name in value.saved_attributes},
        }
    if not callable(value):
        raise ModelFileError(f"The model's {role} is a {type(value).__name__}, which cannot be saved. Set it to None.")
    own = {"kind": "own", "role": role, "name": getattr(value, "__qualname__", type(value).__qualname__)}
    return own | ({"layers": describe_layers(value)} if is_common(value) else {})


def _can_be_rebuilt(value: Any) -> bool:
    """Whether a class's arguments give back its structure: no layer in it has been replaced, pruned or parametrised."""
    if type(value) not in _CLASSES.values():
        return False
    described = [item for item in value._arguments().values() if isinstance(item, nn.Module)]
    made = [value, *(part for child in value.children() if child not in described for part in child.modules())]
    return all(is_ours(type(part)) and not computes_weights(part) for part in made)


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
            for name in set(module.saved_attributes) & set(description["attributes"]):
                setattr(module, name, rebuild(description["attributes"][name], own))
            return module
    raise ModelFileError(f"The model holds a {description['kind']}, which this version lacks. Upgrade torch_spopinf.")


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
        if expected.get(key) != found.get(key):
            cause = "Pass in a module built like the saved one." if own else "The file is damaged; save it again."
            raise ModelFileError(
                f"{key} should be {expected.get(key, 'absent')} but is {found.get(key, 'absent')}. {cause}"
            )
    with torch.device("cpu"), torch.random.fork_rng(devices=[]):  # loading must not disturb a seeded program
        module = rebuild(description, own)
    module.load_state_dict(state, assign=True)
    return module


def _outline(state: Mapping[str, Tensor]) -> dict[str, str]:
    """Return each entry's kind of number and its shape. The precision is free."""
    return {key: f"{'complex' if item.is_complex() else 'real'} {tuple(item.shape)}" for key, item in state.items()}
