"""The sizes in a record by which networks and optimizers are scaled."""

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.nn.models.sde import drift_under
from torch_spopinf.structure.signals import each_step


@torch.no_grad()
def typical_sizes(layer: SPOpInfLayer, record: Record) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the states' mean and spread, and the sizes of the drift that the layer may lack and of the noise."""
    mean, spread = mean_and_spread(record)
    spread = spread.where(spread > 0, mean.abs().where(mean != 0, 1))
    sums = mean.new_zeros(4, record.dim)
    for (start, end), (dt,), drive in record.chunks(1 << 12):
        signals = each_step(layer.signals.over_steps(drive.map(lambda part: part.to(layer.fitted.device))), 1)[0]
        with evaluating(layer):
            drift = drift_under(layer, start.to(layer.fitted.device), signals).to(start)
        step = dt[:, None].expand_as(start)
        misfit = (end - start) / step - drift
        sums += torch.stack([torch.ones_like(start), drift.square(), misfit.square(), misfit.square() * step]).sum(1)
    record.total(sums)
    drift, misfit, noise = (sums[1:] / sums[0]).sqrt()
    # At a fine step the misfit is nearly all noise, which grows without limit as the step shrinks. A missing drift is
    # then more like the layer's own, or like the one that holds this noise within this spread.
    plausible = torch.maximum(drift, noise * (noise / spread))
    return mean, spread, misfit.minimum(plausible).where(drift > 0, misfit), noise
