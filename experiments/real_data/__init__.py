"""Fits of public records and of the quasi-geostrophic flow, judged by their long runs and against other packages."""
