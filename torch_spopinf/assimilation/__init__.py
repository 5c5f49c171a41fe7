"""Estimating a model's states from noisy sensors with gaps."""
