"""What OpenFOAM's function objects write: probes, forces, coefficients, residuals and field values.

The header is comments, of which the last begins with ``Time``. A row is the time and then entries, each a number, a
word, a vector ``(x y z)``, or a group of vectors ``((x y z) (x y z))``.
"""

import re
from itertools import takewhile

from torch_spopinf.data.readers.request import WHITESPACE
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.data.readers.text.cells import CellKind, is_number, kind
from torch_spopinf.data.readers.text.layout import Table
from torch_spopinf.data.readers.text.rows import Rows
from torch_spopinf.errors import DataError, warn

_PROBE = re.compile(r"#\s*Probe\s+(\d+)\s*\(")
_TIME = re.compile(r"#\s*Time\b")
_SIGNATURE = re.compile(
    r"#\s*(Forces?|Moments?|Force (and moment )?coefficients|Residuals|Solver information|Probe(\s+\d+)+)\s*$"
    r"|#\s*Time +\t"  # padded to a width, and then a tab
)
_VECTOR = re.compile(r"(?<![^\s(])\((?:[-+\d.eE]+[ ,]+){2,}[-+\d.eE]+\)")
_ENTRY = re.compile(r"(?:[^\s(),]|\((?:[^()]|\([^()]*\))*\))+")  # blanks inside brackets do not end one
_GROUP = re.compile(r"\(([^()]*)\)")
_BRACKETS = str.maketrans("(),", "   ")  # some old versions put commas between components
_OUTSIDE_MESH = re.compile(r"-1(?:\.0*)?e\+300")  # what a probe that lies in no cell reads
_COMPONENTS = {3: "x y z", 6: "xx xy xz yy yz zz", 9: "xx xy xz yx yy yz zx zy zz"}


def find_openfoam(lines: list[str]) -> Table | None:
    """Return the table with one column a component, or None if the lines are not OpenFOAM's."""
    header = list(takewhile(lambda line: not _is_data(line), map(str.strip, lines)))
    if len(header) == len(lines) or not _is_openfoam(header, lines[len(header)]):
        return None
    numbers = [number for number, line in enumerate(lines, 1) if _is_data(line)]
    cells = [_OUTSIDE_MESH.sub("nan", lines[number - 1].translate(_BRACKETS)) for number in numbers]
    rows = Rows(cells, numbers, WHITESPACE)
    middle = (len(rows) - 1) // 2  # the first row may lack values, and the last may be unfinished
    width, last = len(rows[middle]), lines[numbers[-1] - 1]
    if len(rows[-1]) < width or last.count("(") > last.count(")"):
        warn(f"Left out {rows.place(-1)}, which the solver had not finished writing.")
        rows = rows.between(0, -1)
    if not len(rows):
        raise DataError("It has a header but no rows of data.")
    values = [column for column, cell in enumerate(rows[middle]) if kind(cell) is not CellKind.TEXT]
    names = _names(header, _entries(lines[numbers[middle] - 1]))
    return Table(rows, width, values, ["Time", *map(plain, names)] if len(names) + 1 == width else None, clock=0)


def _is_data(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#")


def _is_openfoam(header: list[str], row: str) -> bool:
    if not is_number(row.split()[0]) or "," in row.partition("(")[0]:
        return False
    if any(map(_PROBE.match, header)):
        return True
    if not any(map(_TIME.match, header)):
        return False
    old_probes = [line[1:].split()[:1] for line in header[-4:]] == [["x"], ["y"], ["z"], ["Time"]]
    return old_probes or any(map(_SIGNATURE.match, header)) or bool(_VECTOR.search(row))


def _entries(row: str) -> list[str]:
    """Return what follows the time. The oldest versions wrap the forces and the moments in one more bracket."""
    rest = "".join(row.split(None, 1)[1:]).strip()
    return _ENTRY.findall(rest[1:-1] if rest.startswith("(((") else rest)


def _names(header: list[str], entries: list[str]) -> list[str]:
    """Return a name for each number of the entries after the time."""
    probes = [match[1] for line in header if (match := _PROBE.match(line))]
    titles = [line[match.end() :] for line in header if (match := _TIME.match(line))] or [""]
    labels = _ENTRY.findall(titles[-1].replace("local ", "local_"))
    if probes or not labels:
        labels = [f"probe{number}" for number in (probes if len(probes) == len(entries) else range(len(entries)))]
    if len(labels) != len(entries):
        words = titles[-1].translate(_BRACKETS).split()
        if len(words) == len(" ".join(entries).translate(_BRACKETS).split()):
            return words
        labels = [f"column{number}" for number in range(1, len(entries) + 1)]
    return [name for label, entry in zip(labels, entries, strict=True) for name in _entry_names(label, entry)]


def _entry_names(label: str, entry: str) -> list[str]:
    vectors = _GROUP.findall(entry.replace(",", " "))
    stem, _, inside = label.partition("(")
    parts = inside.rstrip(")").replace(",", " ").split()
    if len(vectors) > 1:  # forces(pressure viscous)
        parts = parts if len(parts) == len(vectors) else list(map(str, range(len(vectors))))
        stems = [f"{stem}_{part}".lstrip("_") for part in parts]
        return [name for own, vector in zip(stems, vectors, strict=True) for name in _components(own, vector)]
    if vectors and not stem and len(parts) == len(vectors[0].split()):  # (total_x total_y total_z)
        return parts
    return _components(label, vectors[0]) if vectors else [label]


def _components(stem: str, vector: str) -> list[str]:
    count = len(vector.split())
    return [f"{stem}_{axis}" for axis in (_COMPONENTS[count].split() if count in _COMPONENTS else range(count))]
