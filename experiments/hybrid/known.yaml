# Lorenz-84 with a known non-quadratic term and state-dependent noise. The model keeps every default.
seed_everything: 0
model:
  model:
    class_path: torch_spopinf.HybridSDE
    init_args:
      layer: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 3}}
      closure: {class_path: torch_spopinf.MLPClosure, init_args: {dim: 3}}
      diffusion: {class_path: torch_spopinf.StateDependentNoise, init_args: {dim: 3}}
data: {duration: 2000, dt: 0.01}
trainer: {max_steps: 3000, enable_progress_bar: false, enable_model_summary: false}
