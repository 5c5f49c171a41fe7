"""Hybrid models trained through LightningCLI, each experiment with its YAML file."""
