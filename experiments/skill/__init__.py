"""Forecasts of held-out time, and long runs: the layer, a hybrid, memory and neural memory on every record."""
