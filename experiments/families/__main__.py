"""Run the studies of families of simulations over three seeds, and print their tables."""

import argparse
import logging
import warnings
from collections.abc import Iterator
from typing import Any

from experiments.families import bands, peers, selection, systems
from experiments.reporting import markdown_table, output_folder, write_report


def beside_opinf(seed: int) -> Iterator[dict[str, Any]]:
    for name, family, quadratic in (("Burgers", systems.burgers(seed), True), ("Heat", systems.heat(seed), False)):
        error, seconds = peers.autofit_error(family, seed)
        errors = {"Projection": peers.projection_error(family), "opinf": peers.opinf_error(family, quadratic)}
        yield {"Family": name, **errors, "`autofit`": error, "CPU seconds": seconds}


def defaults(seed: int) -> Iterator[dict[str, Any]]:
    for name, family in (("Burgers", systems.burgers(seed)), ("Decaying", systems.decaying(seed))):
        yield {"Family": name, **selection.plain_errors(family), **selection.default_errors(family, seed)}


def tails(seed: int) -> Iterator[dict[str, Any]]:
    for slope in (0.6, 0.0):
        found = selection.extreme_events(slope, seed)
        rates = {"True rate": found["true"], "Model's rate": found["ours"]}
        yield {"Slope": slope, "Noise varies": "yes" if found["varies"] else "no", **rates}


STUDIES = {"opinf": beside_opinf, "defaults": defaults, "tails": tails, "bands": bands.coverage}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    for name in options.only:
        rows = [row | {"Seed": seed} for seed in options.seeds for row in STUDIES[name](seed)]
        table = markdown_table(list(rows[0]), [list(row.values()) for row in rows])
        write_report(output_folder("families") / f"{name}.md", {name: table})


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    main()
