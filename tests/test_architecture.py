"""No folder uses another's private members. `lint-imports` holds the order of the folders, and forbids circles."""

import ast
from collections import Counter, defaultdict
from pathlib import Path

import torch

import torch_spopinf as sp

PACKAGE = Path(__file__).parents[1] / "torch_spopinf"


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in ("_fields", "_replace", "_asdict")


def definitions(node):
    """Yield the names that a node defines: a function, a class, a variable or an attribute of `self`."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        yield node.name
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
        yield node.attr


def trespasses(sources):
    """Return each use of a private name that only other folders define, given ``{"folder/file.py": source}``."""
    nodes = [(file, node) for file, source in sources.items() for node in ast.walk(ast.parse(source))]
    owners = defaultdict(set)
    for file, node in nodes:
        for name in definitions(node):
            owners[name].add(file.split("/")[0])
    found = []
    for file, node in nodes:
        folder = file.split("/")[0]
        if isinstance(node, ast.Attribute) and is_private(node.attr) and folder not in (owners[node.attr] or {folder}):
            found.append(f"{file}: {node.attr}")
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_spopinf."):
            _, home, *inner = node.module.split(".")
            names = [*inner, *(alias.name for alias in node.names)]
            found += [f"{file}: {name}" for name in names if is_private(name) and home != folder]
    return found


def test_no_folder_uses_the_private_members_of_another():
    sources = {file.relative_to(PACKAGE).as_posix(): file.read_text("utf-8") for file in PACKAGE.rglob("*.py")}
    assert trespasses(sources) == []


def test_the_check_sees_a_trespass():
    owner = "class Layer:\n    def _assign(self): self._rows = self._assign"
    user = "from torch_spopinf.nn._files import _read\nlayer._assign(layer._rows._replace())"
    found = trespasses({"nn/layer.py": owner, "tuning/search.py": user})
    assert sorted(name.split()[1] for name in found) == ["_assign", "_files", "_read", "_rows"]


def test_each_class_name_has_one_meaning():
    trees = (ast.parse(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_layer_is_at_most_five_classes_deep():
    assert sp.SPOpInfLayer.__mro__.index(torch.nn.Module) <= 5
