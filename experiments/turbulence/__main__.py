"""Compare closures of Kolmogorov flow over three seeds, and print a table for each flow."""

import argparse
import logging
import warnings

import torch

from experiments.reporting import markdown_table, output_folder, write_report
from experiments.turbulence.closures import FLOWS, MODELS, case_of, measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flows", nargs="+", choices=FLOWS, default=list(FLOWS), help="by the side of the coarse grid")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS), help="the models to fit")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--quick", action="store_true", help="a tiny flow, to see that it runs")
    options = parser.parse_args()
    for flow in options.flows:
        rows = [row for seed in options.seeds for row in measure(case_of(flow, seed, options.quick), options.only)]
        table = markdown_table(list(rows[0]), [list(row.values()) for row in rows])
        write_report(output_folder("turbulence", *["quick"] * options.quick) / f"{flow}.md", {f"{flow}²": table})


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    with torch.no_grad():
        main()
