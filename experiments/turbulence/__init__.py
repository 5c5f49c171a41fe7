"""Closures of two-dimensional turbulence, and the spectral layer on APEBench."""
