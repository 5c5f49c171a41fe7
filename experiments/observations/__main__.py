"""Filtering and learning from observations: twin experiments, the gyres, and measured records with hidden entries."""

import argparse
import warnings
from pathlib import Path

import torch

import torch_spopinf as sp
from experiments.inputs.common import Study
from experiments.observations import records, twins
from experiments.reporting import output_folder, write_report

STUDIES = {
    study.__name__: study
    for study in (twins.filtering, twins.learning, twins.closure, records.gyres, records.field, records.hidden)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default="../shared/data", help="default: %(default)s")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="the studies to run")
    parser.add_argument("--quick", action="store_true", help="short records and one seed, to see that it runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SPOpInfWarning)
    with torch.no_grad():
        for name in arguments.only:
            path = output_folder("observations", *["quick"] * arguments.quick) / f"{name}.md"
            write_report(path, {name: STUDIES[name](Study(arguments.data, arguments.quick))})
