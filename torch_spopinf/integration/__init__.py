"""Stepping a drift and a noise forward in time."""
