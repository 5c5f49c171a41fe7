"""Regressions on the recent past: a vector autoregression, and the memory of a model's residuals."""
