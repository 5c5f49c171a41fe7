"""The states that a record of sensors suggests without any model, from which learning starts."""

import torch
from torch import Tensor

from torch_spopinf.assimilation.noise import FEWEST
from torch_spopinf.assimilation.observations import Observations
from torch_spopinf.assimilation.series import interpolated
from torch_spopinf.data.readers.selection import listing
from torch_spopinf.errors import DataError, wording
from torch_spopinf.nn.models.model import Model, equation_names
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, at_every_site, by_site

UNSEEN = 1e-6  # the share of a state that may lie outside all that the sensors see, for rounding


def first_guess(model: Model, observed: Observations) -> Tensor | None:
    """Return states ``(time, r)`` that explain the interpolated sensors, or None if those are not linear.

    Raise if there is a state that the sensors leave open. Nothing could then tell it from any function of it.
    """
    sensors, values = observed.sensors, interpolated(observed.values)
    working = values[0].isfinite()
    if sensors.states is not None:
        places = sensors.states[working]
        sums = values.new_zeros(len(values), model.dim).index_add(1, places, values[:, working])
        counts = values.new_zeros(model.dim).index_add(0, places, torch.ones_like(places).to(values))
        seen = torch.zeros_like(counts).index_add(0, sensors.states, observed.values.isfinite().sum(0).to(counts))
        _require_informed(model, by_site(seen, model.channels).sum(0) < FEWEST)
        return sums / counts if model.lattice is None else _between_sites(sums / counts, model.lattice)
    known = None if sensors.linear else model.initial_state
    state = values.new_ones(model.dim) if known is None else known.to(values)
    slopes = sensors.slopes(state)[working]
    inverse = torch.linalg.pinv(slopes, rtol=UNSEEN)
    _require_informed(model, by_site(1 - (inverse * slopes.T).sum(1) > UNSEEN, model.channels).any(0))
    return state + (values - sensors.read(state[None]))[:, working] @ inverse.T if sensors.linear else None


def _require_informed(model: Model, left_open: Tensor) -> None:
    if left_open.any():
        names = listing(
            [name for name, lacking in zip(equation_names(model), left_open.tolist(), strict=True) if lacking]
        )
        raise DataError(
            f"The sensors never determine {names}, or too seldom to learn an equation for that. Add sensors, or model "
            f"only what is observed, with a memory for the rest: {wording('a MemoryModel', '--closure memory')}."
        )


def _between_sites(states: Tensor, lattice: Lattice) -> Tensor:
    """Give the sites that have no sensor the mean of their neighbours, from the sensors outwards."""
    around = Neighbourhood(lattice, 1)
    kernel = at_every_site(torch.eye(lattice.channels, device=states.device).to(states), around.size)
    while not (known := states[0].isfinite()).all():
        means = around.convolve(kernel, states.nan_to_num()) / around.convolve(kernel, known.to(states))
        states = states.where(known, means)
    return states
