"""The model file, and the description of a module that it and a checkpoint hold."""
