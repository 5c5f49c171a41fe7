"""A compiled run on a lattice. It has no adjoint, so a run that wants gradients takes the torch loop."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_spopinf.integration.compiled import stencils
from torch_spopinf.integration.compiled.algebra import LAYOUTS, as_array, scratch
from torch_spopinf.integration.compiled.drift import TABLEAUS
from torch_spopinf.integration.compiled.stencils import BLOCK, KernelStencil, Planes, Sums
from torch_spopinf.integration.compiled.tiles import Tiling
from torch_spopinf.integration.forms import Bounds, StencilForm
from torch_spopinf.integration.memory import Past
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, at_every_site


class StencilRun:
    """One run under blocks of draws, which `scale` turns into Wiener increments.

    Attributes:
        left: After the run, the state to carry on from.
    """

    left: State

    def __init__(self, form: StencilForm, state: State, schedule: Schedule, scale: float, bounds: Bounds) -> None:
        self.form, self.state, self.schedule, self.scale, self.bounds = form, state, schedule, scale, bounds
        self.lattice = form.neighbourhood.lattice
        self.margin = max(form.neighbourhood.reach, form.noise_neighbourhood.reach)
        self.planes, self.sites = _planes(self.lattice, self.margin)

    def path(self, model: KernelStencil, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)``, and each member's number of finite snapshots."""
        start = self.state[0]
        states, rings = np.array(as_array(start), order="C"), self._rings()
        outcome = Tiling(start.shape[0], tiled=False).run(
            stencils.advance, model, (states, rings), start, self.schedule, blocks, self.bounds
        )
        snapshot = torch.from_numpy(states).to(start.dtype)
        self.left = (snapshot,) if self.form.site is None else self._past(snapshot, rings)
        return outcome

    def laid_out(self) -> KernelStencil:
        form, channels, schedule = self.form, self.lattice.channels, self.schedule
        quadratic, linear, constant = map(as_array, form.operators)
        drift = _sums(self._places(form.neighbourhood), constant, linear, quadratic)
        noise = _sums(self._places(form.noise_neighbourhood), 0 * constant, self.scale * as_array(form.kernel))
        tableau, work = (
            schedule.step / form.parts * TABLEAUS[schedule.method],
            scratch(6, channels * self.planes.size, 1),
        )
        whitening, cap = np.zeros((channels, channels)), np.full(channels, np.inf)
        lags, terms, center, mass = (
            np.zeros(0, np.intp),
            _sums(cap[:0], cap[:0], whitening[:0, :0]),
            0 * constant,
            False,
        )
        if form.site is not None:
            memory, around, mass, *_ = form.site
            first, on_states, on_residuals = map(as_array, memory.lags.split(memory.weights))
            weights = np.concatenate([on_states, np.concatenate([0 * on_states[:1], on_residuals])], axis=2)
            places = np.concatenate([self._places(around), self._places(around) + channels * self.planes.size])
            weights = weights.reshape(-1, len(places))
            terms = _sums(places, np.pad(first[:, 0], (0, len(weights) - channels)), weights)
            lags, center = np.array([0, *memory.lags.steps], np.intp), as_array(memory.center)
            whitening, cap = (whitening, cap) if memory.guard is None else map(as_array, memory.guard)
        guard = np.ascontiguousarray(whitening), cap
        return KernelStencil(self.planes, tableau, form.parts, drift, noise, lags, terms, center, *guard, mass, work)

    def _places(self, around: Neighbourhood) -> ndarray:
        """Return how far from a site, in the first plane, each of its neighbourhood's values is."""
        shifts = np.array(around.offsets) @ [self.planes.pitch, 1][-len(self.lattice.shape) :]
        return (self.planes.size * np.arange(self.lattice.channels)[:, None] + shifts).ravel()

    def _rings(self) -> ndarray:
        members = self.state[0].shape[0]
        if self.form.site is None:
            return np.zeros((members, 0, 0))
        past, center = Past(*self.state), at_every_site(self.form.site.memory.center, self.lattice.dim)
        fields = self.lattice.fields(torch.stack([past.states - center, past.residuals], dim=2))
        padded = as_array(self.lattice.padded(fields, self.margin).flatten(4))
        rings = np.zeros((members, padded.shape[1] + 1, 2, self.lattice.channels, self.planes.size))
        rings[:, :-1, :, :, : padded.shape[-1]] = padded
        return rings.reshape(*rings.shape[:2], -1)

    def _past(self, snapshot: Tensor, rings: ndarray) -> Past:
        assert self.form.site is not None
        members, depth, _ = rings.shape
        rows = (self.schedule.steps * self.schedule.substeps + np.arange(depth - 1)) % depth
        planes = rings.reshape(members, depth, 2, self.lattice.channels, -1)[..., self.sites][:, rows]
        offsets, residuals = torch.from_numpy(planes).flatten(3).to(snapshot.dtype).unbind(2)
        return Past(snapshot, offsets + at_every_site(self.form.site.memory.center, self.lattice.dim), residuals)


@lru_cache(LAYOUTS)
def _planes(lattice: Lattice, margin: int) -> tuple[Planes, ndarray]:
    """Return the layout, and the place of each site in a plane."""
    numbers = torch.arange(1, 1 + lattice.sites, device="cpu").view(lattice.shape)
    repeated = lattice.padded(numbers, margin).numpy()  # which site each place holds, from 1; 0 beyond an end
    places = np.arange(repeated.size).reshape(repeated.shape)
    sites = lattice.window(torch.from_numpy(places), (0,) * places.ndim).numpy().ravel()
    outside = np.setdiff1d(places, sites)
    margins = np.stack([outside, np.append(-1, sites)[repeated.ravel()[outside]]], axis=1)
    first, span, columns = int(sites[0]), int(sites[-1] - sites[0] + 1), lattice.shape[-1]
    rows = lattice.sites // columns, columns, columns + 2 * margin
    return Planes(lattice.channels, repeated.size + BLOCK, first, span, *rows, margins), sites


def _sums(places: ndarray, constant: ndarray, linear: ndarray, quadratic: ndarray | None = None) -> Sums:
    """Lay out ``constant + linear v + v quadratic v`` for values ``v`` at the `places`, without the zeros."""
    forms = linear[:, None] if quadratic is None else np.concatenate([linear[:, None], quadratic], axis=1)
    constants = np.zeros(forms.shape[:2])
    constants[:, 0] = constant
    used = forms.any(2) | (constants != 0)
    runs, terms = used.nonzero()[1], forms[used] != 0
    ends, firsts = (np.append(0, mask.sum(1).cumsum()).astype(np.intp) for mask in (used, terms))
    factors, places = np.append(0, places).astype(np.intp)[runs], places.astype(np.intp)
    return Sums(ends, factors, runs > 0, constants[used], firsts, forms[used][terms], places[terms.nonzero()[1]])
