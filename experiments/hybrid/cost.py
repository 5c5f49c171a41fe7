"""The time of a likelihood and its gradient at r = 10, by scheme."""

import argparse
import statistics
import time

import torch

import torch_spopinf as sp
from experiments.reporting import markdown_table, output_folder, write_report
from torch_spopinf.training import Likelihood, TrajectoryDataModule, Windows

DIM, BATCH = 10, 512
LOSSES = {"Euler": Likelihood(), "Midpoint": Likelihood("midpoint"), "Exact": Likelihood("midpoint", probes="exact")}


def milliseconds(loss: Likelihood, model: sp.HybridSDE, batch: Windows) -> float:
    started = time.process_time()
    loss(model, batch).backward()
    return 1000 * (time.process_time() - started)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="time each loss once, as a check of the code")
    repeats = 1 if parser.parse_args(arguments).quick else 41
    (batch,) = TrajectoryDataModule(torch.randn(BATCH + 1, DIM).cumsum(0) / 10, 0.01, validation=0).train_dataloader()
    rows = []
    for closure in (None, sp.MLPClosure(DIM), sp.DissipativeClosure(DIM)):
        model = sp.HybridSDE(sp.SPOpInfLayer(DIM), closure)
        times = [[milliseconds(loss, model, batch) for loss in LOSSES.values()] for _ in range(repeats)]
        rows.append([type(closure).__name__ if closure else "None", *map(statistics.median, zip(*times, strict=True))])
    write_report(output_folder("hybrid") / "cost.md", {"Milliseconds": markdown_table(["Closure", *LOSSES], rows)})


if __name__ == "__main__":
    main()
