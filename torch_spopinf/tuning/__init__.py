"""Choosing and adjusting a fit by simulating it against the record."""
