"""The sizes in a record by which networks and optimizers are scaled."""

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import pooled
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.base_layer import Layer
from torch_spopinf.nn.models.sde import drift_under
from torch_spopinf.structure.lattice import at_every_site, by_site
from torch_spopinf.structure.signals import each_step


@torch.no_grad()
def typical_sizes(layer: Layer, record: Record) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the states' mean and spread, and the sizes of the drift that the layer may lack and of the noise.

    On a lattice, each is pooled over the sites.
    """
    mean, spread = (at_every_site(part, record.dim) for part in mean_and_spread(pooled(record, layer.channels)))
    spread = spread.where(spread > 0, mean.abs().where(mean != 0, 1))
    sums = mean.new_zeros(4, record.dim)
    for (start, end), (dt,), drive in record.chunks(max((1 << 12) // layer.sites, 1)):
        signals = each_step(layer.signals.over_steps(drive.map(lambda part: part.to(layer.fitted.device))), 1)[0]
        with evaluating(layer):
            drift = drift_under(layer, start.to(layer.fitted.device), signals).to(start)
        step = dt[:, None].expand_as(start)
        misfit = (end - start) / step - drift
        sums += torch.stack([torch.ones_like(start), drift.square(), misfit.square(), misfit.square() * step]).sum(1)
    record.total(sums)
    sums = at_every_site(by_site(sums, layer.channels).sum(1), record.dim)
    drift, misfit, noise = (sums[1:] / sums[0]).sqrt()
    # At a fine step the misfit is nearly all noise, which grows without limit as the step shrinks. A missing drift is
    # then more like the layer's own, or like the one that holds this noise within this spread.
    plausible = torch.maximum(drift, noise * (noise / spread))
    return mean, spread, misfit.minimum(plausible).where(drift > 0, misfit), noise
