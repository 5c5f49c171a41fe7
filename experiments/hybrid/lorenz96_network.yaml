# The hybrid's network alone: a layer with no terms holds only the noise.
model:
  model:
    class_path: torch_spopinf.HybridSDE
    init_args:
      layer: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 8, support: [0, 0, 0]}}
      closure: {class_path: torch_spopinf.MLPClosure, init_args: {dim: 8}}
