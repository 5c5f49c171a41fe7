"""Stencils on coarse-grained fields."""
