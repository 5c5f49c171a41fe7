"""
A neural closure in Lightning
=============================

The data in this example have a term that no quadratic model can hold. A small network learns that term, beside a layer
that is fitted in closed form.
"""

# %%
# The data
# --------
# The truth is Lorenz-84 with a ripple added to its drift. Your own data can be any array ``(time, r)``.
import lightning
import matplotlib.pyplot as plt
import torch

import torch_spopinf as sp
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

torch.manual_seed(0)
dt = 0.05


def ripple(states):
    return (3 * states).sin() / 2


truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.05).model, ripple)
x = truth.simulate([1.0, 1.0, 1.0], 8000, dt, substeps=5, seed=0)
past, future = x[:6000], x[6000:]

# %%
# Training
# --------
# Default training first fits the layer. It then trains the network, on the likelihood of one step and after that on
# forecasts. The notes say which weights were kept. For real work, take 1,000 steps or more.
hybrid = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3))
quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False, "logger": False}
trainer = lightning.Trainer(max_steps=300, **quiet)
trainer.fit(ClosureModule(hybrid), TrajectoryDataModule(past, dt))
print(hybrid.notes)

# %%
# What the network adds
# ---------------------
# The rival is the best model without a network. Both are scored on data that they have not seen.
layer = sp.autofit(past, dt)
leads = [1, 2, 4, 8, 16, 32]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
states = future[::4]
for label, model in {"layer alone": layer, "with the network": hybrid}.items():
    scores = sp.verify(model, future, leads=leads, training=past)
    left.loglog([dt * lead for lead in leads], scores.energy_score, marker="o", label=label)
    with torch.no_grad():
        drift_error = model(states) - truth(states)
    right.plot(states[:, 1], drift_error[:, 1], ".", markersize=3)
left.set(title="Forecast error", xlabel="lead time", ylabel="energy score")
left.legend(frameon=False)
right.set(title="Error of the learned drift of y", xlabel="y", ylabel="error")
plt.show()
