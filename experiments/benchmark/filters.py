"""The filter beside DAPPER's, on the same observations of Lorenz-96.

DAPPER gets its published tuning and starts at the truth. Ours has its defaults, and its time includes the spin-up of
the climate that it starts from. DAPPER also scores each step against the truth, so it is timed without that too.
"""

from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

import torch_spopinf as sp
from experiments.benchmark.timing import Settings, duration, race
from experiments.observations.twins import Twin, lorenz96, rmse
from experiments.reporting import markdown_table

DT = 0.05


def dapper_problem(x: np.ndarray) -> Any:
    import dapper.mods as modelling
    from dapper.mods.Lorenz96 import step
    from dapper.tools.localization import nd_Id_localization

    sites = x.shape[1]
    sensors = modelling.partial_Id_Obs(sites, np.arange(sites))
    sensors |= {"noise": 1, "localizer": nd_Id_localization((sites,), (2,))}
    times, start = modelling.Chronology(DT, dko=1, Ko=len(x) - 2, BurnIn=0), modelling.GaussRV(mu=x[0], C=0.001)
    return modelling.HiddenMarkovModel({"M": sites, "model": step, "noise": 0}, sensors, times, start)


def beside_dapper(settings: Settings, sites: int, steps: int, peer: Any) -> list[Any]:
    from dapper.stats import Stats

    truth = lorenz96(sites)
    x, y = Twin(truth, steps, DT, 1, 1.0).record(0, settings.quick)
    problem, truth = dapper_problem(x.numpy()), truth.to(settings.device)

    def theirs(scored: bool) -> np.ndarray:
        with nullcontext() if scored else mock.patch.object(Stats, "assess", lambda *_, **__: None):
            peer.assimilate(problem, x.numpy(), y[1:].numpy())
        return np.vstack([x[:1], peer.stats.mu.a])

    contenders = {
        "ours": lambda: sp.assimilate(truth, y, DT, noise=1.0, members=peer.N, seed=0).mean.cpu(),
        "whole": partial(theirs, scored=True),
        "bare": partial(theirs, scored=False),
    }
    ours, whole, bare = race(settings, contenders).values()
    ratios = [f"{duration(each.warm)}, {each.warm / ours.warm:.1f}×" for each in (whole, bare)]
    errors = [rmse(torch.as_tensor(each.value), x) for each in (ours, whole)]
    return [f"{sites} sites, {peer.N} members, {len(x):,} steps", peer.da_method, duration(ours.warm), *ratios, *errors]


def main(settings: Settings) -> str:
    import dapper
    from dapper.da_methods import LETKF, EnKF

    dapper.set_seed(1)
    dapper.tools.progressbar.disable_progbar = dapper.tools.progressbar.disable_user_interaction = True
    cases = [(40, 2000, EnKF("Sqrt", N=40, infl=1.02, rot=True))]
    cases += [] if settings.quick else [(400, 400, LETKF(N=20, loc_rad=8, infl=1.02, rot=True))]
    header = ["Work", "DAPPER's", "Ours", "Theirs, ratio", "Without its scores", "RMSE: ours", "Theirs"]
    return markdown_table(header, [beside_dapper(settings, *case) for case in cases])
