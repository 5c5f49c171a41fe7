"""Every message that the command can show speaks of flags that exist, and never of Python's keywords or indices."""

import argparse
import ast
import re
from pathlib import Path

import pytest

import torch_spopinf
from torch_spopinf.cli.arguments import build_parser
from torch_spopinf.errors import option, reader_option, speaking_in_flags, wording

PACKAGE = Path(torch_spopinf.__file__).parent
PYTHON = re.compile(
    r"(?<![\w-])[A-Za-z_]\w*=(?!=)|\bleave out (bounded|sparse|closure)"  # a keyword
    r"|(?<![\w\[-])(?!torch_spopinf)[a-z]+_[a-z_]+\b|\w\(\)|\b(layer|result|series|sp)\.[a-z]"  # a name or a call
    r"|(?<!-)\b(shrinkage|ridge|substeps|calibrate)\b(?! …)|\b[A-Z]+[a-z]*(Closure|Noise|Model|Constraint)\b"
    r"|\b(x|t|snapshots)\[|\bwith POD\b"  # an index into an array, where a file has lines
)
# What only a caller in Python can provoke, since the command has no such option or checks it first.
PYTHON_ONLY = (
    *("training/", "systems/", "interop/", "data/checks.py", "data/clock.py", "data/labels.py", "data/xarrays.py"),
    *("nn/calls/", "nn/networks/", "nn/models/hybrid.py", "nn/models/model.py", "nn/models/layer.py:__init__"),
    *("data/_snapshots.py:__init__", "data/pod.py:_plain_weights", "data/readers/request.py"),
    *("estimation/solvers/ridge.py", "integration/simulation.py:checked_", "nn/models/records.py"),
    *("nn/models/memory.py:_refuse_as_sde", "structure/constraints.py", "tuning/calibration.py"),
    *("tuning/screening.py:screen_constraints", "data/drives.py", "structure/signals.py", "nn/models/layer.py:frozen"),
    *("nn/models/sde.py:_solver", "nn/models/sde.py:_refuse", "nn/models/memory.py:_memory"),
    *("nn/models/memory.py:held_parameters"),
    *(
        "nn/models/memory.py:__init__",
        "nn/models/memory_fitting.py:warn_if",
        "nn/models/spectral.py",
        "structure/library.py:_checked",
    ),
    *("nn/models/on_lattices.py:moved_to", "nn/models/stencil.py:from_terms", "nn/models/memory_sites.py"),
    *(
        "analysis/verification.py:_from_first_rows",
        "analysis/fields.py",
        "data/_snapshots.py:_is_list",
        "data/_snapshots.py:all_snapshots",
    ),
)
PYTHON_ONLY_OPTIONS = ("training_u=", "input_range says")  # in functions whose other messages the command shows
SPELLERS = {function.__name__: function for function in (option, reader_option, wording)}
NOT_MESSAGES = (":_READER_OPTIONS", ":__repr__", ":extra_repr")


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    parsers = [build_parser(), *commands.choices.values()]
    return {flag for parser in parsers for flag in parser._option_string_actions}


def spelled(node):
    """Return what the command makes of a call that names an option, or None for any other node."""
    function = SPELLERS.get(ast.unparse(node.func)) if isinstance(node, ast.Call) else None
    if function is None:
        return None
    with speaking_in_flags():
        return function(*(item.value if isinstance(item, ast.Constant) else "…" for item in node.args))


def sentences(node, where):
    """Yield each string of several words, other than a docstring, with the function or constant that holds it."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if (text := spelled(node)) is not None:
        yield where, text
    elif isinstance(node, ast.JoinedStr):
        parts = (part.value if isinstance(part, ast.Constant) else spelled(part.value) for part in node.values)
        yield where, "".join("…" if part is None else part for part in parts)
        for part in node.values:
            yield from sentences(part, where) if isinstance(part, ast.FormattedValue) else ()
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield where, node.value
    else:
        if ":" not in where and isinstance(node, ast.FunctionDef | ast.Assign):
            where += ":" + (node.name if isinstance(node, ast.FunctionDef) else ast.unparse(node.targets[0]))
        for child in ast.iter_child_nodes(node):
            yield from sentences(child, where)


def messages():
    for file in sorted(PACKAGE.rglob("*.py")):
        for where, text in sentences(ast.parse(file.read_text("utf-8")), file.relative_to(PACKAGE).as_posix()):
            if (" " in text or text.startswith("--")) and not where.endswith(NOT_MESSAGES):
                yield where, text


MESSAGES = list(messages())


def test_every_flag_that_a_message_names_exists():
    named = {
        (flag, where) for where, text in MESSAGES for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z0-9]", text)
    }
    existing = flags()
    assert len(named) > 50 and not [(flag, where) for flag, where in named if flag not in existing]


def test_no_message_of_the_command_is_in_pythons_terms():
    """On failure: name the keyword by `option`, or if the command cannot show the message, a line to `PYTHON_ONLY`."""
    shown = [(where, text) for where, text in MESSAGES if not where.startswith(PYTHON_ONLY)]
    shown = [(where, text) for where, text in shown if not any(option in text for option in PYTHON_ONLY_OPTIONS)]
    sentences = [(where, re.sub(r"in Python, [^;,]*", "", text, flags=re.IGNORECASE)) for where, text in shown]
    assert [(where, text) for where, text in sentences if PYTHON.search(text)] == []


@pytest.mark.parametrize("text", ["Add shrinkage.", "Raise max_iter.", "Pass tol=1.", "Time repeats at t[3]."])
def test_the_check_sees_pythons_terms(text):
    assert PYTHON.search(text)


@pytest.mark.parametrize(
    ("rows", "line", "flags"),
    [
        ("t,x\n0,1\n1,2\n2,3\n0,4\n1,5\n", 7, "--time-column t"),
        ("t,x\n0,1\n1,2\n2,oops\n3,4\n", 6, "--time-column t"),
        ("t,x\n0,1\n1,2,3\n2,3\n3,4\n", 5, "--time-column t"),
        ("t,x\n2024-02-28,1\n2024-02-29,2\n2024-02-30,3\n", 6, "--time-column t"),
        ("y,m,x\n2024,11,1\n2024,12,2\n2024,13,3\n", 6, "--time-column y,m"),
        ("date,x\n2024-03-01,1\n2024-02-29,2\n2024-03-02,3\n", 5, ""),
    ],
)
def test_a_place_in_a_file_is_its_line(spopinf, rows, line, flags):
    Path("bad.csv").write_text(f"# a comment\n\n{rows}")
    spopinf(f"fit bad.csv {flags} --out m.safetensors", error=f"line {line}")


def test_the_users_own_words_are_never_rewritten(spopinf):
    spopinf("show runs/autofit.safetensors", error="runs/autofit.safetensors")
    layer = torch_spopinf.systems.lorenz84().model
    layer.notes, layer.names = "Made by autofit, with bounded=True.", ["observation_noise", "b", "c"]
    layer.save("m.safetensors")
    text = spopinf("show m.safetensors").out
    assert layer.notes in text and "d observation_noise =" in text


@pytest.mark.parametrize(
    ("arguments", "python", "flag"),
    [
        (("max_iter",), "max_iter", "--max-iter"),
        (("bounded", True), "bounded=True", "--bounded"),
        (("scheme", "flow"), 'scheme="flow"', "--scheme flow"),
        (("constraint", None), "constraint=None", "--constraint none"),
    ],
)
def test_each_front_end_spells_an_option_its_own_way(arguments, python, flag):
    with speaking_in_flags():
        assert option(*arguments) == flag
    assert option(*arguments) == python
