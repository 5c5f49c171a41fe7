"""The CPU kernels, and what only they need. Importing a kernel loads numba."""
