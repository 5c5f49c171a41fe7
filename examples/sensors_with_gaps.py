"""
Noisy sensors with gaps
=======================

A plain fit needs every state, and drops each row that has a gap. This example learns a model from three noisy sensors
that miss a third of their readings. It then fills the gaps, and estimates a state that no sensor sees.
"""

# %%
# The observations
# ----------------
# Your own observations can be any array ``(time, p)``, with NaN wherever nothing was seen.
import matplotlib.pyplot as plt
import numpy as np

import torch_spopinf as sp

dt = 0.05
truth = sp.systems.lorenz84().model.simulate([1.0, 1.0, 1.0], 500, dt, substeps=5, seed=0).numpy()

random = np.random.default_rng(1)
observations = truth + 0.1 * random.standard_normal(truth.shape)
observations[random.random(truth.shape) < 1 / 3] = np.nan

# %%
# Learning a model
# ----------------
# The layer is fitted in place. The noise of the sensors is estimated too, and told apart from the noise of the system.
model = sp.SPOpInfLayer(3)
learned = sp.fit_to_observations(model, observations, dt, seed=0)
print(model.equations(digits=2))
print(learned.summary())

# %%
# Filtering with that model
# -------------------------
# Now the second sensor is lost altogether. ``operator`` says which states the other two see. With ``lag``, each
# estimate also uses the next eight steps.
analysis = sp.assimilate(model, observations[:, [0, 2]], operator=[0, 2], noise=0.1, lag=8, seed=0)

time = dt * np.arange(len(truth))
shown = slice(-120, None)
figure, axes = plt.subplots(2, 1, figsize=(9, 4.5), sharex=True, layout="constrained")
for ax, state, title in zip(axes, (0, 1), ("A state with a sensor", "A state without a sensor"), strict=True):
    mean = analysis.mean[shown, state]
    spread = analysis.spread[shown, state]
    ax.fill_between(time[shown], mean - 2 * spread, mean + 2 * spread, alpha=0.4, label="estimate ± 2 spreads")
    ax.plot(time[shown], truth[shown, state], color="black", linewidth=1, label="truth")
    ax.set(title=title, ylabel="xy"[state])
axes[0].plot(time[shown], observations[shown, 0], ".", color="C1", label="readings")
axes[1].set(xlabel="time")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
plt.show()
