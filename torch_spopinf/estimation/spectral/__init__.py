"""Fits on a periodic lattice, where each wavenumber is a small regression of its own."""
