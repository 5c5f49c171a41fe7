"""The records of the study."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from torch import Tensor

import torch_spopinf as sp
from experiments.hybrid.systems import two_scale_record
from experiments.paper import gyres


@dataclass(frozen=True)
class Record:
    """A series, and how to judge a model of it.

    Attributes:
        states: What a model is fitted to, ``(time, r)`` every `dt`, with NaN in gaps.
        settled: The stretch without a transient whose statistics a model should have.
        lead: The number of steps that a forecast looks ahead.
        held_out: What follows `states`, for forecasts; None if `states` is the whole series.
        leads: The leads at which `verify` scores a model.
    """

    name: str
    states: Tensor
    dt: float
    settled: Tensor
    lead: int
    held_out: Tensor | None = None
    leads: tuple[int, ...] = (1, 3, 6, 12)

    @property
    def dim(self) -> int:
        return self.states.shape[1]

    @property
    def amplitude(self) -> float:
        """The largest |a|."""
        return float(self.states.norm(dim=1).nan_to_num().max())

    def split(self) -> Self:
        """Return the record with its last quarter held out, unless a part already is."""
        if self.held_out is not None:
            return self
        cut = len(self.states) * 3 // 4
        return replace(self, states=self.states[:cut], held_out=self.states[cut:])

    def normalized(self) -> Self:
        """Return a split record in units in which its states and their rates have a mean square of 1."""
        size, change = (float(part.square().nanmean().sqrt()) for part in (self.states, self.states.diff(dim=0)))
        states, settled, held_out = (part / size for part in (self.states, self.settled, self.held_out))
        return replace(self, states=states, dt=change / size, settled=settled, held_out=held_out)


def wake(folder: Path, columns: list[int]) -> Record:
    """Return POD modes of the cylinder wake. The record opens with a transient; its second half is a limit cycle."""
    states = sp.read_series(folder / "vonkarman" / "vonKarman_a.dat", columns, time_column=0).states
    settled = states[len(states) // 2 :]
    return Record(f"Wake, {len(columns)} modes", states, 0.1, settled, lead=100, leads=(10, 30, 60, 100))


def enso(folder: Path) -> Record:
    """Return ten standardised climate indices, with time in months."""
    names = ["Nino34", "WWV", "NPMM", "SPMM", "IOB", "IOD", "SIOD", "TNA", "ATL3", "SASD"]
    states = sp.read_series(folder / "enso_xro" / "XRO_indices_oras5.nc", variables=names).states.double()
    states = (states - states.mean(0)) / states.std(0)
    return Record("ENSO", states, 1.0, states, lead=6)


def mjo(folder: Path) -> Record:
    """Return the two RMM indices of the Madden–Julian oscillation, with time in days."""
    states = sp.read_series(folder / "mjo_rmm" / "rmm.74toRealtime.txt", [3, 4]).states
    return Record("MJO", states, 1.0, states, lead=10)


def kuramoto(folder: Path) -> Record:
    """Return eight POD modes of a short run of the Kuramoto–Sivashinsky equation."""
    field = sp.read_series(folder / "kuramoto" / "kuramoto_sivishinky.mat", variables="uu", transpose=True).states
    states = sp.POD.fit(field, 8).encode(field)
    return Record("Kuramoto–Sivashinsky", states, 0.4, states, lead=4, leads=(1, 2, 4, 8))


MEASURED = {
    "bsiso": ("BSISO", 1.0, (1, 3, 6, 12)),
    "eeg": ("EEG", 1 / 128, (1, 4, 16, 64)),
    "energy_cascade": ("Energy cascade", 0.0076, (8, 32, 64, 128)),
    "sonic_anemometer": ("Sonic anemometer", 0.05, (1, 4, 16, 64)),
}


def measured(folder: Path, key: str) -> Record:
    """Return one of the `MEASURED` arrays, in its own units."""
    states, (name, dt, leads) = sp.read_series(folder / "records" / f"{key}.npy").states.double(), MEASURED[key]
    return Record(name, states, dt, states, lead=leads[2], leads=leads)


def two_scale(every: int = 1) -> Record:
    """Return the slow variables of two-scale Lorenz-96: 200 time units to fit, and 100 more to forecast."""
    states, cut, dt = two_scale_record(300.0, 0.005, 0)[::every], 40_000 // every, 0.005 * every
    name, leads = "Lorenz-96" + f", every {dt:g}" * (every > 1), tuple(lead // every for lead in (20, 40, 100, 200))
    return Record(name, states[:cut], dt, states, leads[2], states[cut:], leads)


def public_records(folder: Path, quick: bool) -> list[Record]:
    """Return the four public records, or if `quick` only the three-mode wake, with nothing truly held out."""
    three = wake(folder, [1, 2, 9])
    if quick:
        return [replace(three, held_out=three.settled, lead=10)]
    return [three, wake(folder, list(range(1, 10))), enso(folder), mjo(folder)]


def gyre_records(quick: bool, ranks: tuple[int, ...] = (5, 10, 20, 30)) -> list[Record]:
    """Return the quasi-geostrophic flow at each rank: fitted on t in [10, 50] and judged on [10, 80]."""
    flow, records = gyres.load_gyres(quick), []
    for rank in (2,) if quick else ranks:
        training, whole = flow.training(rank), flow.coefficients[:, :rank]
        held_out = whole[len(training) :]
        records.append(Record(f"Gyres, r = {rank}", training, gyres.DT, whole, 10, held_out, leads=(2, 5, 10, 20)))
    return records
