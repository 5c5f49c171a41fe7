"""The experiments of Mou's "Stochastic Physics-Constrained Operator Inference for Complex Systems"."""
