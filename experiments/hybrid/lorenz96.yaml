# Two-scale Lorenz-96, slow variables only. Each of lorenz96_*.yaml adds one of the four models to these settings.
seed_everything: 0
model:
  loss: {class_path: torch_spopinf.training.Likelihood, init_args: {scheme: midpoint, probes: 1}}
  keep: last  # the experiment scores the model itself
  compare: false
data: {duration: 200, dt: 0.005, batch_size: 256}
trainer:
  max_steps: 2000
  check_val_every_n_epoch: 10
  log_every_n_steps: 10
  enable_progress_bar: false
  enable_model_summary: false
