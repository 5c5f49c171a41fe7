"""
A parametric reduced model
==========================

This example builds a reduced model from many short runs of a solver. Each run has its own initial field and its own
viscosity. The model then forecasts the field at a viscosity that it has not seen.
"""

# %%
# The simulations
# ---------------
# The solver is for Burgers' equation. Your own runs need only be arrays ``(time, *field_shape)`` with the same time
# step. Their lengths may differ.
import matplotlib.pyplot as plt
import numpy as np

import torch_spopinf as sp

random = np.random.default_rng(0)
dt = 0.02


def solve(viscosity):
    """Return the fields of one run from a random start, with the shape (31, 129)."""
    solver = sp.systems.StochasticBurgers(32, viscosity=viscosity, growth=0.0, sigma=(0.0,))
    start = random.normal(size=3) * [1.0, 0.5, 0.25]
    run = solver.solve(0.6, dt, substeps=100, initial=start)
    return solver.field(run.coefficients).numpy()


viscosities = [0.05, 0.1, 0.2] * 20
runs = [solve(viscosity) for viscosity in viscosities]

# %%
# The basis and the model
# -----------------------
# ``trajectories=True`` says that the list holds runs, and not single fields. These fields decay to zero, so the basis
# is not centred. Leave out ``center=False`` if your fields have a mean far from zero.
#
# A parameter is an input that stays constant along each run. The viscosity multiplies the state in the equation, so
# the input is ``bilinear``.
basis = sp.POD.fit(runs, rank=6, center=False, trajectories=True)
coefficients = [basis.encode(run) for run in runs]

model = sp.autofit(coefficients, dt, u=viscosities, bilinear=True)
model.basis = basis
print(model.notes)

# %%
# The notes warn that the ensembles are too narrow. The errors of such a model are tiny, but they are not random, and
# they differ much between the runs. So take their size from the verification below.

# %%
# A forecast at a new viscosity
# -----------------------------
# With ``fields=True``, the history and the result are fields. The ensemble includes the model's own error, and the
# modes that the basis leaves out.
truth = solve(0.15)
ensemble = model.forecast(truth[:1], steps=30, members=100, u=0.15, fields=True, seed=0).numpy()
best = model.forecast(truth[:1], steps=30, members=1, u=0.15, fields=True, noise=False)[:, 0].numpy()

place = np.linspace(0, 2 * np.pi, truth.shape[1])
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.plot(place, truth[0], color="grey", linestyle=":", label="initial field")
left.plot(place, truth[-1], color="black", label="solver")
left.plot(place, best[-1], linestyle="--", label="reduced model")
left.set(title="The field at t = 0.6", xlabel="x", ylabel="u")
left.legend(frameon=False)

low, high = np.quantile(ensemble[-1] - best[-1], [0.05, 0.95], axis=0)
right.fill_between(place, low, high, alpha=0.3, label="90% of the ensemble")
right.plot(place, truth[-1] - best[-1], color="black", label="true error")
right.set(
    title="The error of the reduced model", xlabel="x", ylabel="error of u", ylim=(1.2 * low.min(), 1.6 * high.max())
)
right.legend(ncols=2, loc="upper center", frameon=False)
plt.show()

# %%
# Verification
# ------------
# ``first_rows=True`` forecasts each unseen run from its first row. The projection error is the error that would remain
# if the coefficients were exact. If the RMSE is close to it, only more modes can help.
unseen = [solve(0.15) for _ in range(10)]
scores = sp.verify(model, unseen, u=[0.15] * 10, training=runs, training_u=viscosities, fields=True, first_rows=True)
print(scores)
