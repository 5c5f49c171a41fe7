"""How often a 90% band of forecast fields covers the gyres' true vorticity, with ten modes."""

from collections.abc import Iterator
from typing import Any

import torch

import torch_spopinf as sp
from experiments.paper.gyres import DT, load_gyres

FITTED, RANK, MEMBERS = 4001, 10, 64
LEADS = (1, 5, 20, 100)


def coverage(seed: int) -> Iterator[dict[str, Any]]:
    """The basis and the model see the first 4,001 snapshots, and 24 forecasts start all over the rest."""
    gyres = load_gyres()
    vorticity = gyres.vorticity()
    basis = sp.POD.fit(vorticity[:FITTED:2], RANK, weights=gyres.flow.cell_area, seed=seed)
    varies = basis.residual_variance > 0  # which leaves out the walls
    for closure in (None, "memory"):
        model = sp.autofit(basis.encode(vorticity[:FITTED]), DT, closure=closure, seed=seed)
        model.basis = basis
        shares = []
        for start in torch.linspace(FITTED + 100, len(vorticity) - max(LEADS) - 1, 24).long().tolist():
            history, row = vorticity[start + 1 - model.history_length : start + 1], []
            for lead in LEADS:
                ensemble = model.forecast(history, lead, MEMBERS, every=lead, fields=True, seed=start + seed)[-1]
                low, high = ensemble[:, varies][:, ::7].quantile(torch.tensor([0.05, 0.95]).double(), dim=0)
                truth = vorticity[start + lead][varies][::7]
                row.append(((low <= truth) & (truth <= high)).double().mean())
            shares.append(torch.stack(row))
        by_lead = zip(LEADS, torch.stack(shares).mean(0).tolist(), strict=True)
        yield {"Model": closure or "layer"} | {f"Lead {lead}": share for lead, share in by_lead}
