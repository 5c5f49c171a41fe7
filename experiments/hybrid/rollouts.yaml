# Lorenz-84 trained on the energy score of rollouts alone, which must not shrink the noise.
seed_everything: 0
model:
  model:
    class_path: torch_spopinf.HybridSDE
    init_args:
      layer: {class_path: torch_spopinf.SPOpInfLayer, init_args: {dim: 3}}
      closure: {class_path: torch_spopinf.MLPClosure, init_args: {dim: 3}}
  loss: energy_score
  keep: last  # the start has the right noise already
  compare: false
trainer: {max_steps: 300, check_val_every_n_epoch: 5, enable_progress_bar: false, enable_model_summary: false}
