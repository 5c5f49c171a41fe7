# The layer and a free closure.
model:
  model:
    class_path: torch_spopinf.HybridSDE
    init_args:
      layer: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 8}}
      closure: {class_path: torch_spopinf.MLPClosure, init_args: {dim: 8}}
