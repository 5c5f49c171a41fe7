"""Scripts that use the public interface as a user would. Run one with ``python -m experiments.NAME``."""
