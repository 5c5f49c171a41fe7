"""Inputs, parameters and seasons: ENSO beside XRO, the Silverbox, and sweeps over a parameter."""
