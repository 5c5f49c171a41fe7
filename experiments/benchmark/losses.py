"""What the midpoint likelihood and its gradient cost beside Euler's, on the default batch."""

import statistics
import time

import torch_spopinf as sp
from experiments.benchmark.timing import DT, Settings, duration, lorenz96_record, timed
from experiments.reporting import markdown_table
from torch_spopinf.training import Likelihood, TrajectoryDataModule

DIM, BATCH = 10, 512
LOSSES = (Likelihood(), Likelihood("midpoint"), Likelihood("midpoint", probes="exact"))


def main(settings: Settings) -> str:
    """A call is as short as a time slice, so the losses alternate call by call, and CPU time is what counts."""
    x = lorenz96_record(DIM, BATCH).to(settings.device)
    batch = next(iter(TrajectoryDataModule(x, DT, batch_size=BATCH, validation=0).train_dataloader()))

    def seconds(loss: Likelihood, model: sp.HybridSDE) -> float:
        start = time.process_time()
        elapsed, _ = timed(settings, lambda: loss(model, batch).backward())
        return time.process_time() - start if settings.device.type == "cpu" else elapsed

    rows = []
    for closure in (None, sp.MLPClosure(DIM), sp.DissipativeClosure(DIM)):
        model = sp.HybridSDE(sp.SPOpInfLayer(DIM), closure).to(settings.device)
        times = [[seconds(loss, model) for loss in LOSSES] for _ in range(settings.size(101, 1))]
        euler, midpoint, exact = map(statistics.median, zip(*times, strict=True))
        name = "None" if closure is None else f"`{type(closure).__name__}`"
        rows.append([name, duration(euler), duration(midpoint), f"{midpoint / euler:.1f}", duration(exact)])
    return markdown_table(["Closure", "Euler", "Midpoint", "Over Euler", 'Midpoint, `probes="exact"`'], rows)
