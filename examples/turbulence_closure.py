"""
A closure for two-dimensional turbulence
========================================

A solver on a coarse grid misses the effect of the small eddies. This example learns that effect from filtered
snapshots of a finer simulation, as a stochastic closure with a memory. The flow is small, so that the example is quick.
"""

# %%
# The filtered snapshots
# ----------------------
# Kolmogorov flow is solved on 64 × 64 points, and filtered to 16 × 16. Your own snapshots can be any array
# ``(time, ny, nx)`` on a periodic grid.
import matplotlib.pyplot as plt
import torch

import torch_spopinf as sp

dt = 0.05
flow = sp.systems.KolmogorovFlow(64, viscosity=0.01)
snapshots = flow.solve(duration=60.0, dt=dt, coarse=16, seed=0)
past, future = snapshots[:900], snapshots[900:]
lattice = sp.Lattice((16, 16))

# %%
# The closure
# -----------
# The coarse solver is the layer's known drift, so the layer learns only what the solver misses. The memory then
# corrects each step from the errors of the last few steps. Both are fitted in closed form.
layer = sp.SpectralLayer(lattice, known_drift=flow.coarse_solver, features=sp.Jacobians(), conserve_mass=True)
layer.fit(past, dt)
model = sp.MemoryModel(layer, lags=4).fit(past, dt)

# %%
# A forecast, with and without the closure
# ----------------------------------------
# An unfitted layer adds nothing to its known drift, so it stands for the solver alone. Forecasts are flat states, which
# ``lattice.fields`` turns back into fields.
solver_alone = sp.SpectralLayer(lattice, known_drift=flow.coarse_solver)
lead = 40
outcome = future[lead - 1]

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
fields = {"Filtered truth": outcome}
for title, each in {"Solver alone": solver_alone, "Solver and closure": model}.items():
    run = each.forecast(past, lead, members=1, dt=dt, noise=False)
    error = (run[-1, 0] - outcome.flatten()).norm() / outcome.norm()
    fields[f"{title}: error {error:.0%}"] = lattice.fields(run[-1, 0])[0]
for ax, (title, field) in zip(axes, fields.items(), strict=True):
    sp.analysis.plot_field(ax, field.T, limit=float(outcome.abs().max()), aspect="equal")
    ax.set(title=title, xticks=[], yticks=[])
figure.colorbar(axes[0].images[-1], ax=axes, label=f"vorticity after {lead} steps", shrink=0.8)

# %%
# The spectrum, and what the closure has learned
# ----------------------------------------------
# Without a closure, energy piles up in the shortest waves. The eddy viscosity drains it there, and the noise gives a
# little of it back.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
runs = {"filtered truth": past}
with torch.no_grad():
    for label, each in {"solver alone": solver_alone, "solver and closure": model}.items():
        runs[label] = each.forecast(past, 400, members=1, dt=dt, noise=each is model, seed=0)[100:, 0]
for (label, run), color in zip(runs.items(), ["black", "C1", "C0"], strict=True):
    wavenumbers, energy = sp.analysis.kinetic_energy_spectrum(run, lattice)
    left.semilogy(wavenumbers[1:8], energy[1:8, 0], color=color, label=label)
left.set(title="Long run", xlabel="wavenumber", ylabel="kinetic energy")
left.legend(frameon=False)
sp.analysis.plot_eddy_viscosity(right, model).set(title="The fitted closure")
plt.show()
