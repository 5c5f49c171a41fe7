"""Closures on a plane: `ConvClosure` beside the same network of `nn.Conv2d`, and the growth of the spectral fit."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from torch import Tensor, nn

import torch_spopinf as sp
from experiments.benchmark.timing import (
    HEADER,
    Settings,
    compare,
    duration,
    peak_memory,
    race,
    relative_difference,
    timed,
)
from experiments.reporting import markdown_table
from experiments.turbulence.rivals import plain_network
from torch_spopinf.errors import quietly
from torch_spopinf.nn.networks.closures import HORIZON

DT = 0.05


def twin_networks(lattice: sp.Lattice) -> tuple[sp.ConvClosure, nn.Sequential]:
    """Return a `ConvClosure` with random weights, and a network of torch's own layers with the same weights."""
    ours, theirs = sp.ConvClosure(lattice), plain_network(lattice)
    nn.init.normal_(ours.layers[-1].weight)
    with torch.no_grad():
        for layer, convolution in zip(ours.layers, theirs[::2], strict=True):
            convolution.weight.copy_(layer.weight.unflatten(1, (*convolution.kernel_size, -1)).movedim(-1, 1))
            convolution.bias.copy_(layer.bias)
    return ours, theirs


def beside_conv2d(settings: Settings, side: int, batch: int) -> list[str]:
    """Time one evaluation with its gradient, which is what a training step repeats."""
    lattice = sp.Lattice((side, side))
    ours, theirs = (network.to(settings.device) for network in twin_networks(lattice))
    states = torch.randn(batch, lattice.dim, device=settings.device)

    def plain(states: Tensor) -> Tensor:
        return theirs(lattice.fields(HORIZON * (states / HORIZON).tanh())).flatten(1)

    def with_gradient(network: nn.Module) -> Tensor:
        with torch.enable_grad():
            rates = network(states)
            rates.square().mean().backward()
        return rates

    timings = race(settings, {"ours": lambda: with_gradient(ours), "theirs": lambda: with_gradient(plain)})
    difference = relative_difference(timings["ours"].value, timings["theirs"].value)
    return compare(f"{batch} fields of {side}²", "`nn.Conv2d`", *timings.values(), 0.87, difference)


def _spectral_fit(settings: Settings, side: int, snapshots: int) -> tuple[float, float]:
    """Return the seconds of a fit with the Jacobians, and the bytes by which it raised the peak."""

    def fit(side: int) -> float:
        lattice = sp.Lattice((side, side))
        x = 0.1 * torch.randn(snapshots, lattice.dim, dtype=torch.float64, device=settings.device).cumsum(0)
        layer = sp.SpectralLayer(lattice, features=sp.Jacobians()).to(settings.device)
        with quietly():  # A fixed number of rounds makes the sizes comparable, so the fit does not converge.
            seconds, _ = timed(settings, lambda: layer.fit(0.01 * x, DT, max_iter=3, tol=1e-12))
        return seconds

    fit(8)  # loads the libraries
    before = peak_memory()
    seconds = fit(side)
    return seconds, peak_memory() - before


def growth_of_the_fit(settings: Settings) -> list[list[str]]:
    rows = []
    for side in [16] if settings.quick else [32, 64, 128]:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, size = pool.submit(_spectral_fit, settings, side, settings.size(200, 20)).result()
        sites = side**2
        rows.append([f"{side}²", duration(seconds), f"{1e6 * seconds / (sites * math.log2(sites)):.0f} µs"])
        rows[-1] += [f"{size / 1e6:,.0f} MB", f"{size / 1e3 / sites:.0f} kB"]
    return rows


def main(settings: Settings) -> str:
    cases = [(8, 2)] if settings.quick else [(24, 4), (24, 32), (128, 4)]
    networks = markdown_table(HEADER, [beside_conv2d(settings, *case) for case in cases])
    header = ["Sites n, for 200 snapshots", "Fit", "Over n log₂ n", "Added to the peak", "Over n"]
    return f"{networks}\n\n{markdown_table(header, growth_of_the_fit(settings))}"
