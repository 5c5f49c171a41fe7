# The closed-form fit, with no gradient step.
model:
  model:
    class_path: torch_spopinf.HybridSDE
    init_args:
      layer: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 8}}
      closure: null
trainer: {max_steps: 0}
