# The layer and a closure that never adds energy.
model:
  model:
    class_path: torch_spopinf.HybridSDE
    init_args:
      layer: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 8}}
      closure: {class_path: torch_spopinf.DissipativeClosure, init_args: {dim: 8}}
