"""
A control problem
=================

This example learns how two actuators act on a system. It then steers the system to a target, by following gradients
through the learned model.
"""

# %%
# The data
# --------
# The plant is Lorenz-84, with an actuator on each of its two wave states. To learn from it, vary each input on its
# own, and hold each value over at least one step.
import matplotlib.pyplot as plt
import torch

import torch_spopinf as sp

torch.manual_seed(0)
dt = 0.02
free = sp.systems.lorenz84().model
actuators = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
plant = sp.SPOpInfLayer.from_operators(free.quadratic, free.linear, free.constant, 0.02, input_operator=actuators)

u = (8 * torch.rand(251, 2) - 4).repeat_interleave(20, dim=0)[:5001]  # your inputs: (time, m)
x = plant.simulate([1.0, 1.0, 1.0], 5000, dt, substeps=4, u=u, seed=0)  # your states: (time, r)

# %%
# The model
# ---------
layer = sp.SPOpInfLayer(3, inputs=2)
layer.fit(x, dt, u=u, scheme="midpoint")
print(layer.input_operator.detach().round(decimals=2))

# %%
# The plan
# --------
# With ``differentiable=True``, gradients reach the inputs. A ``tanh`` keeps the plan within the inputs that the fit
# has seen, and a fixed seed makes the objective deterministic.
layer.requires_grad_(False)
start = x[-1]
target = torch.tensor([1.0, 0.5, -0.5])
steps = 50
limit = layer.input_range.abs().min()

raw_plan = torch.zeros(steps + 1, 2, requires_grad=True)
optimizer = torch.optim.Adam([raw_plan], lr=0.1)
for _ in range(150):
    plan = limit * raw_plan.tanh()
    paths = layer.simulate(start.expand(8, 3), steps, dt, u=plan, seed=0, differentiable=True)
    distance = (paths[-1] - target).square().sum(-1).mean()
    effort = plan.square().mean()
    optimizer.zero_grad()
    (distance + 1e-3 * effort).backward()
    optimizer.step()
plan = plan.detach()

# %%
# The test
# --------
# The plan is applied to the true plant, under noise that it has not seen.
time = dt * torch.arange(steps + 1)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
misses = {}
for label, inputs in {"with the plan": plan, "without control": [0.0, 0.0]}.items():
    paths = plant.simulate(start.expand(64, 3), steps, dt, substeps=4, u=inputs, seed=1)
    distances = (paths - target).norm(dim=-1).mean(1)
    misses[label] = float(distances[-1])
    left.plot(time, distances, label=label)
    print(f"The plant misses the target by {misses[label]:.2f} {label}.")
left.set(title="The true plant", xlabel="time", ylabel="distance from the target", ylim=(0, None))
left.legend(frameon=False)
for number, color in enumerate(["C2", "C4"]):
    right.stairs(plan[:-1, number], time, baseline=None, color=color, label=f"actuator {number + 1}")
right.set(title="The plan", xlabel="time", ylabel="input")
right.legend(frameon=False)
plt.show()

assert misses["with the plan"] < 0.1 * misses["without control"]
