"""Filtering noisy sensors with gaps, and learning from them."""
