"""Three one-dimensional scenarios of APEBench (Koehler et al., 2024), by its own data and its own score.

    pip install apebench
    python -m experiments.turbulence.apebench

A model is fitted to 50 runs of 50 steps. Its score is the normalised RMSE on 30 other runs, as a geometric mean over
the first 100 steps. The layer is offered the terms ``u u_x`` and ``u_x²``, so its form contains each true equation.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.reporting import markdown_table, output_folder, write_report

SCENARIOS = ("Burgers", "KortewegDeVries", "KuramotoSivashinsky")
STEPS = 100


def runs(name: str, seed: int) -> tuple[Tensor, Tensor]:
    """Return the runs to fit and those to test, as ``(time, run, x)``. Seed 0 gives the benchmark's own."""
    path = output_folder("turbulence") / f"{name}_{seed}.npz"
    if not path.exists():
        import apebench

        scenario = getattr(apebench.scenarios.difficulty, name)(train_seed=seed)
        np.savez(path, train=scenario.get_train_data(), test=scenario.get_test_data())
    arrays = np.load(path)
    train, test = (torch.from_numpy(arrays[key][:, :, 0]).double().transpose(0, 1) for key in ("train", "test"))
    return train, test


def products(states: Tensor) -> Tensor:
    """Return ``u u_x``, its Hilbert transform and ``u_x²``, with their aliases removed by the two-thirds rule.

    The first two together give ``u u_x`` a complex coefficient at each wavenumber. The benchmark's solver keeps only
    the real part of its exponential weights, so its Korteweg-de Vries data obey no equation with one coefficient.
    """
    wavenumbers = 2 * torch.pi * torch.fft.rfftfreq(states.shape[-1], dtype=states.dtype, device=states.device)
    kept = wavenumbers < 2 * torch.pi / 3
    modes = kept * torch.fft.rfft(states)
    half_square = torch.fft.rfft(torch.fft.irfft(modes).square()) / 2
    squared_slope = torch.fft.rfft(torch.fft.irfft(1j * wavenumbers * modes).square())
    terms = torch.stack([1j * wavenumbers * half_square, wavenumbers * half_square, squared_slope], dim=1)
    return torch.fft.irfft(kept * terms)


def score(model: Any, test: Tensor) -> float:
    forecast = model.forecast(test[:1], STEPS, 1, noise=False)[1:, :, 0]
    truth = test[1 : STEPS + 1]
    errors = (forecast - truth).norm(dim=-1) / truth.norm(dim=-1)
    return float(errors.mean(1).log().mean().exp())


def measure(name: str, seed: int) -> list[Any]:
    train, test = runs(name, seed)
    layer = sp.SpectralLayer(sp.Lattice(train.shape[-1]), features=products)
    began = time.process_time()
    layer.fit(train, 1.0)
    seconds = time.process_time() - began
    return [name, seed, score(layer, test), seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    warnings.simplefilter("ignore", sp.SPOpInfWarning)
    rows = [measure(name, seed) for name in SCENARIOS for seed in options.seeds]
    table = markdown_table(["Scenario", "Seed", "Normalised RMSE", "CPU seconds"], rows)
    write_report(output_folder("turbulence") / "apebench.md", {"APEBench": table})
