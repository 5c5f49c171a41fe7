"""Time torch_spopinf beside its peers, on the same data, dtype and threads, and check that the answers agree."""

import argparse
import warnings

import torch

import torch_spopinf as sp
from experiments.benchmark import closures, filters, fits, force_inference, grids, hybrids, losses, paths, scale
from experiments.benchmark.timing import Settings
from experiments.reporting import output_folder, write_report

SECTIONS = {
    "fits": fits.main,
    "paths": paths.main,
    "hybrids": hybrids.main,
    "torch_steppers": hybrids.torch_steppers,
    "losses": losses.main,
    "grids": grids.main,
    "closures": closures.main,
    "filters": filters.main,
    "many_modes": scale.many_modes,
    "long_records": scale.long_records,
    "hard_problems": scale.hard_problems,
    "moment_rate": scale.moment_rate,
    "start_up": scale.start_up,
    "force_inference": force_inference.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="the sections to run")
    parser.add_argument("--device", default="cpu", help="where torch_spopinf runs; peers use their defaults")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs; the times mean nothing")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SPOpInfWarning)
    settings = Settings(torch.device(arguments.device), arguments.quick)
    print(f"torch {torch.__version__} on {settings.device}, {torch.get_num_threads()} threads\n")
    for name in arguments.only:
        path = output_folder("benchmark", *["quick"] * settings.quick) / f"{name}.md"
        write_report(path, {name.replace("_", " "): SECTIONS[name](settings)})
