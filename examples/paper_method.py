"""
The paper's method
==================

This example learns the equations and the noise of the Lorenz-84 model from one trajectory. It then checks the learned
model in two ways: by a forecast, and by the statistics of a long run.
"""

# %%
# The data
# --------
# Your own data can be any array of shape ``(time, r)``, where ``r`` is the number of states. The end of the trajectory
# is kept apart, for the forecast.
import matplotlib.pyplot as plt
import numpy as np

import torch_spopinf as sp

system = sp.systems.lorenz84()
dt = system.dt
x = system.sample(seed=0, duration=400)
past, future = x[:-2000], x[-2000:]

# %%
# The fit
# -------
# One call finds the quadratic term, the linear term, the forcing and the noise. With ``sparse=True``, it also drops
# the terms that the data do not support.
layer = sp.SPOpInfLayer(3)
layer.names = ["x", "y", "z"]
result = layer.fit(past, dt, sparse=True)

print("Learned:", layer.equations(digits=3), sep="\n")
print("True:", system.model.equations(digits=3), sep="\n")

# %%
# The quadratic term preserves energy to rounding. The summary also checks the residuals.
print(result.summary())

# %%
# A forecast and a long run
# -------------------------
# The system is chaotic, so no forecast can follow it for long. A good ensemble spreads out as fast as its error grows.
# A good long run has the same distribution as the data. These data were made by Euler–Maruyama steps, so the model
# takes the same steps.
ensemble = layer.forecast(past, steps=len(future), members=200, method="euler", substeps=1, seed=0)
long_run = layer.simulate(past[-1], steps=400_000, method="euler", seed=1)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), width_ratios=(2, 1), layout="constrained")
lead = dt * np.arange(len(ensemble))
low, median, high = np.quantile(ensemble[:, :, 0], [0.05, 0.5, 0.95], axis=1)
left.fill_between(lead, low, high, alpha=0.3, label="90% of the ensemble")
left.plot(lead, median, label="its median")
left.plot(lead[1:], future[:, 0], color="black", label="unseen data")
left.set(title="Forecast", xlabel="lead time", ylabel="x", xlim=(0, lead[-1]), ylim=(-1, 3.2))
left.legend(ncols=3, loc="upper center", frameon=False)

sp.analysis.plot_density(right, past, name="x", label="data", color="black")
sp.analysis.plot_density(right, long_run, name="x", label="model")
right.set(title="Long run", ylim=(0, 0.72))
right.legend(ncols=2, loc="upper center", frameon=False)
plt.show()
