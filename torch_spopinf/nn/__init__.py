"""The modules. They hold parameters and delegate the work."""
