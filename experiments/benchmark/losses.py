"""What the midpoint likelihood and its gradient cost beside Euler's, on the default batch."""

import statistics
import time

import torch_spopinf as sp
from experiments.benchmark.timing import DT, Settings, duration, lorenz96_record, timed
from experiments.reporting import markdown_table
from torch_spopinf.training import Likelihood, TrajectoryDataModule

DIM, BATCH, TARGET = 10, 512, 2


def main(settings: Settings) -> str:
    """A call is as short as a time slice, so the losses alternate call by call, and CPU time is what counts."""
    x = lorenz96_record(DIM, BATCH).to(settings.device)
    batch = next(iter(TrajectoryDataModule(x, DT, batch_size=BATCH, validation=0).train_dataloader()))
    model = sp.HybridSDE(sp.SPOpInfLayer(DIM), sp.MLPClosure(DIM)).to(settings.device)

    def seconds(loss: Likelihood) -> float:
        start = time.process_time()
        elapsed, _ = timed(settings, lambda: loss(model, batch).backward())
        return time.process_time() - start if settings.device.type == "cpu" else elapsed

    rows = []
    for name, probes in (("One probe, the default", None), ("Exact", "exact")):
        losses = Likelihood(), Likelihood("midpoint", probes=probes)
        times = [[seconds(loss) for loss in losses] for _ in range(settings.size(101, 1))]
        euler, midpoint = map(statistics.median, zip(*times, strict=True))
        verdict = "–" if probes else f"{TARGET}" + ("" if midpoint <= TARGET * euler else ", **missed**")
        rows.append([name, duration(euler), duration(midpoint), f"{midpoint / euler:.2f}", verdict])
    return markdown_table(["Divergence", "Euler", "Midpoint", "Over Euler", "Target"], rows)
