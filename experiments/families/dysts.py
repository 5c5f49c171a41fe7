"""The benchmark of W. Gilpin (2023): forecast 200 rows of each of 129 chaotic systems from the 1,000 before.

    pip download --no-deps dysts==0.1
    python -m experiments.families.dysts dysts-0.1-py3-none-any.whl

The wheel holds the trajectories, and the folder of public records the published scores.
Results that are already on disk are not redone.
"""

import argparse
import ast
import csv
import json
import statistics
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import torch_spopinf as sp
from experiments.reporting import markdown_table, output_folder

FITTED, FORECAST = 1000, 200
MOST_CUBIC_STATES = 6


def trajectories(wheel: Path, split: str) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(wheel) as archive:
        text = archive.read(f"dysts/data/{split}_multivariate__pts_per_period_100__periods_12.json")
    return {name: np.array(entry["values"]) for name, entry in json.loads(text).items()}


def smape(forecast: np.ndarray, truth: np.ndarray) -> float:
    """A value that has diverged counts as 200, the worst that there is."""
    return float(200 * np.nan_to_num(np.abs(forecast - truth) / (np.abs(forecast) + np.abs(truth)), nan=1.0).mean())


def measure(x: np.ndarray, defaults: bool) -> dict[str, Any]:
    features = sp.Monomials(3) if x.shape[1] <= MOST_CUBIC_STATES else None
    options = {} if defaults else {"constraint": None, "features": features}
    began = time.process_time()
    model = sp.autofit(x[:FITTED], 1.0, **options)
    forecast = model.forecast(x[:FITTED], FORECAST, 1, noise=False)[1:, 0].numpy()
    score = smape(forecast, x[FITTED : FITTED + FORECAST])
    return {"smape": score, "seconds": time.process_time() - began, "notes": model.notes}


def polynomial_systems(wheel: Path) -> set[str]:
    """Return the systems whose equations, as the wheel writes them, call no function and divide by no state."""
    with zipfile.ZipFile(wheel) as archive:
        classes = [node for node in ast.parse(archive.read("dysts/flows.py")).body if isinstance(node, ast.ClassDef)]
    polynomial: set[str] = set()
    for system in classes:
        equations = [node for node in system.body if isinstance(node, ast.FunctionDef) and "rhs" in node.name]
        bases = {ast.unparse(base) for base in system.bases}
        inherits = not equations and bases <= polynomial
        if inherits or (equations and "DynSysDelay" not in bases and all(map(_is_polynomial, equations))):
            polynomial.add(system.name)
    return polynomial


def _is_polynomial(function: ast.FunctionDef) -> bool:
    arguments = [argument.arg for argument in function.args.args]
    states = set(arguments[: arguments.index("t") + 1]) if "t" in arguments else set(arguments)

    def has_state(node: ast.AST) -> bool:
        return any(isinstance(part, ast.Name) and part.id in states for part in ast.walk(node))

    for node in (node for statement in function.body for node in ast.walk(statement)):
        if isinstance(node, ast.Assign) and has_state(node.value):
            states |= {part.id for part in ast.walk(node.targets[0]) if isinstance(part, ast.Name)}
        if isinstance(node, ast.Call) and has_state(node) and "zeros" not in ast.unparse(node.func):
            return False
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div | ast.Pow) and has_state(node.right):
            return False
    return True


def summary(scores: dict[str, float], wheel: Path, data: Path) -> str:
    with (data / "dysts" / "published_smape.csv").open(encoding="utf-8") as file:
        nbeats = {row["system"]: float(row["NBEATSModel"]) for row in csv.DictReader(file)}
    scores, polynomial = {name: scores[name] for name in scores.keys() & nbeats.keys()}, polynomial_systems(wheel)
    groups = {"All": scores.keys(), "Polynomial": scores.keys() & polynomial, "Other": scores.keys() - polynomial}
    rows = []
    for group, names in groups.items():
        medians = (statistics.median(each[name] for name in names) for each in (scores, nbeats))
        rows.append([group, len(names), *medians, sum(nbeats[name] < scores[name] for name in names)])
    return markdown_table(["Systems", "Count", "Median sMAPE", "N-BEATS", "N-BEATS is ahead on"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--split", choices=["train", "test"], default="test")
    parser.add_argument("--defaults", action="store_true", help="keep the energy constraint, and offer no cubic terms")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of public records")
    parser.add_argument("--every", type=int, default=1, help="take only every so many systems")
    options = parser.parse_args()
    folder, rows = output_folder("dysts", options.split + " defaults" * options.defaults), []
    for name, x in list(trajectories(options.wheel, options.split).items())[:: options.every]:
        if not (path := folder / f"{name}.json").exists():
            path.write_text(json.dumps(measure(x, options.defaults)), encoding="utf-8")
        result = json.loads(path.read_text(encoding="utf-8"))
        rows.append([name, result["smape"], result["seconds"]])
    print(markdown_table(["System", "sMAPE", "CPU seconds"], rows))
    print(summary({name: score for name, score, _ in rows}, options.wheel, options.data))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sp.SPOpInfWarning)  # the notes repeat them
    main()
