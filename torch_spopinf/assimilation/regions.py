"""Where an analysis acts: on all the states at once, or on blocks of a lattice by the sensors around each."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.assimilation.sensors import Sensors
from torch_spopinf.assimilation.update import JITTER, Update
from torch_spopinf.integration.jit import has_kernels
from torch_spopinf.structure.lattice import Lattice

AMPLE = 4  # members for each independent value of a lattice, with which one analysis serves all of it
SMALL_SOLVE = 500_000  # multiplications in the solve of one region
SMALL_FIELDS = 4  # snapshots that are updated together
BLOCKS = 4  # in the taper's radius, within each of which it changes little


class Whole:
    """One region, which sees every sensor."""

    count = 1

    def update(self, table: Tensor) -> Update:
        """Return that of each region, for a table ``(sensors, members + 1)`` as `Update` takes it."""
        if _suits_a_kernel(table, *table.shape):
            every = np.arange(table.shape[0])[None]
            return _compiled_update(table, every, np.ones(every.shape), np.zeros((1, 0), dtype=bool))
        return Update.of(table[None])

    def updated(self, update: Update, values: Tensor) -> Tensor:
        """Return the members' values ``(members, ...)`` after an update."""
        return values + self.change(update, (values - values.mean(0)).double()).to(values.dtype)

    def at_states(self, values: Tensor) -> Tensor:
        """Return one value a region as something that broadcasts with a state."""
        return values

    def change(self, update: Update, anomalies: Tensor) -> Tensor:
        """Return the update's change of values with anomalies ``(members, ...)``."""
        return update.change(anomalies.reshape(1, len(anomalies), -1)).view(anomalies.shape)


class Blocks(Whole):
    """Blocks of sites. A sensor counts less with its distance from a block, and not at all at the `radius`."""

    def __init__(self, lattice: Lattice, radius: float, sensed: Tensor) -> None:
        side, device = max(round(radius / BLOCKS), 1), sensed.device
        corners = _points([torch.arange(0, size, side, device=device) for size in lattice.shape])
        inside = corners[:, None] + _points([torch.arange(side, device=device)] * len(lattice.shape))
        sites = _numbered(Lattice(lattice.shape, periodic=False), inside)[:, None]
        states = sites + lattice.sites * torch.arange(lattice.channels, device=device)[:, None]
        self.states = states.where(sites < lattice.sites, lattice.dim).flatten(1)  # (blocks, n); dim beyond an end
        self.places = self.states.flatten().argsort()[: lattice.dim]
        self.states = self.states.clamp(max=lattice.dim - 1)

        offsets = _points(
            [_offsets(radius + side, *axis, device) for axis in zip(lattice.shape, lattice.periodic, strict=True)]
        )
        offsets = offsets + side // 2
        taper = _gaspari_cohn((offsets - offsets.clamp(0, side - 1)).double().norm(dim=1) / radius)
        sensors = _sensors_by_site(sensed % lattice.sites, lattice.sites)[
            _numbered(lattice, corners[:, None] + offsets)
        ]
        taper, order = (taper[:, None] * (sensors >= 0)).flatten(1).sort(dim=1, descending=True, stable=True)
        most = int((taper > 0).sum(1).max())
        self.sensors, self.taper = sensors.flatten(1).gather(1, order[:, :most]), taper[:, :most, None]
        self.count, own = len(corners), self.sensors[:, : int((taper == 1).sum(1).max())]
        self.block_of_state = self.places // self.states.shape[1]
        block = self.block_of_state[sensed[own]]
        self.own = ((own >= 0) & (block == torch.arange(self.count, device=device)[:, None]))[..., None]

    def update(self, table: Tensor) -> Update:
        """The taper acts on the gain, however exact a sensor is (regulated localisation: Nerger et al., 2012).

        The evidence is that of each block's own sensors, as if the blocks were independent.
        """
        if _suits_a_kernel(table, self.sensors.shape[1], table.shape[1]):
            return _compiled_update(table, *self._arrays[:3])
        near, variance = table[self.sensors], table[:, :-1].square().sum(1, keepdim=True)[self.sensors]
        update = Update.of(near * (self.taper.sqrt() * (1 + (1 - self.taper) * variance).rsqrt()))
        return update._replace(evidence=Update.of(near[:, : self.own.shape[1]] * self.own).evidence)

    def at_states(self, values: Tensor) -> Tensor:
        return values[self.block_of_state]

    def updated(self, update: Update, values: Tensor) -> Tensor:
        members, dim = values.shape[0], self.places.shape[0]
        are_few_fields = values.shape[-1] == dim and values.numel() <= SMALL_FIELDS * members * dim
        if not (are_few_fields and values.dtype == torch.float64 and _suits_a_kernel(values, 1, members)):
            return super().updated(update, values)
        from torch_spopinf.assimilation.compiled import update_blocks

        fields = np.ascontiguousarray(values.numpy()).reshape(members, -1, dim)
        mixing = np.ascontiguousarray(update.mixing.numpy().swapaxes(1, 2))
        weights = np.ascontiguousarray(update.weights.numpy())
        return torch.from_numpy(update_blocks(mixing, weights, self._arrays[3], fields).reshape(values.shape))

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        """The sensors, their taper, which are a block's own, and its states, as the kernels take them."""
        is_inside = torch.zeros(self.states.numel(), dtype=torch.bool, device="cpu").index_fill(0, self.places, True)
        states = self.states.where(is_inside.view_as(self.states), -1)
        return [
            np.ascontiguousarray(part.numpy()) for part in (self.sensors, self.taper[..., 0], self.own[..., 0], states)
        ]

    def change(self, update: Update, anomalies: Tensor) -> Tensor:
        """What is no field, such as a network's own state, has no place on the lattice and stays as it is."""
        if anomalies.shape[-1] != len(self.places):
            return torch.zeros_like(anomalies)
        blocks = anomalies.reshape(len(anomalies), -1, len(self.places))[..., self.states].permute(2, 0, 1, 3)
        changes = update.change(blocks.flatten(2)).view(blocks.shape).permute(1, 2, 0, 3)
        return changes.flatten(2)[..., self.places].view(anomalies.shape)


def regions_for(lattice: Lattice, climate: Tensor, kicks: Tensor, sensors: Sensors) -> Whole:
    """A taper spans as many independent values as the climate has members, unless that is far more.

    The filter's errors come from the `climate` and from the model's noise, of which `kicks` is a sample. Diffusion has
    a climate of a few long waves, but its noise renews errors at every site. So whichever has more values counts.
    """
    independent = max(_independent_values(lattice, climate), _independent_values(lattice, kicks))
    if AMPLE * independent <= len(climate):
        return Whole()
    sites = lattice.sites * len(climate) / independent
    along = sites / 2 / (lattice.sites / max(lattice.shape))  # the radius of a strip as wide as the lattice
    radius = along if len(lattice.shape) == 1 else max(along, math.sqrt(sites / math.pi))
    return Blocks(lattice, max(radius, 1.0), sensors.nearest_states(climate[0]))


def _suits_a_kernel(values: Tensor, sensors: int, members: int) -> bool:
    """Whether regions of so many sensors are solved sooner by the kernel. Large ones are better left to LAPACK."""
    is_small = min(sensors, members) * sensors * members < SMALL_SOLVE
    return is_small and values.is_cpu and not torch.is_grad_enabled() and has_kernels()


def _compiled_update(table: Tensor, sensors: np.ndarray, taper: np.ndarray, own: np.ndarray) -> Update:
    from torch_spopinf.assimilation.compiled import solve_regions  # numba takes a while to import

    parts = solve_regions(np.ascontiguousarray(table.numpy()), sensors, taper, own, JITTER)
    mixing, weights, evidence, surprise = map(torch.from_numpy, parts)
    return Update(mixing.mT, weights, evidence, surprise)


def _independent_values(lattice: Lattice, climate: Tensor) -> float:
    """Return the participation ratio of each channel's spectrum, summed over the channels."""
    fields = lattice.fields(climate - climate.mean(0))
    power = torch.fft.fftn(fields, dim=tuple(range(2, fields.ndim))).abs().square().mean(0).flatten(1)
    return float((power.sum(1).square() / power.square().sum(1)).nan_to_num().sum())


def _gaspari_cohn(share: Tensor) -> Tensor:
    """Return the usual taper (Gaspari and Cohn, 1999), at shares of the distance at which it reaches zero."""
    z = 2 * share
    inner = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    outer = (2 - z).clamp(min=0) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * z)
    return inner.where(z <= 1, outer)


def _points(axes: list[Tensor]) -> Tensor:
    return torch.cartesian_prod(*axes).view(-1, len(axes))


def _offsets(reach: float, size: int, periodic: bool, device: torch.device) -> Tensor:
    """Return those along an axis, of which no two lead to the same site."""
    count = min(2 * int(reach) + 1, size if periodic else 2 * size + 1)
    return torch.arange(count, device=device) - count // 2


def _numbered(lattice: Lattice, points: Tensor) -> Tensor:
    """Return the site at each of some points ``(..., axes)``, or the number of sites for one beyond an end."""
    numbers, within = torch.zeros_like(points[..., 0]), torch.ones_like(points[..., 0], dtype=torch.bool)
    for along, size, periodic in zip(points.unbind(-1), lattice.shape, lattice.periodic, strict=True):
        numbers, within = numbers * size + along % size, within & (((along >= 0) & (along < size)) | periodic)
    return numbers.where(within, lattice.sites)


def _sensors_by_site(sites: Tensor, count: int) -> Tensor:
    """Return the sensors at each site and at one more, ``(count + 1, most)``, filled up with −1."""
    ordered, sensors = sites.sort(stable=True)
    ranks = torch.arange(len(sites), device=sites.device) - torch.searchsorted(ordered, ordered)
    table = sites.new_full((count, int(ranks.max()) + 1), -1).index_put((ordered, ranks), sensors)
    return pad(table, (0, 0, 0, 1), value=-1)
