"""Reduced models of families of simulations, and what model selection sees in them."""
