"""Getting to `Transitions`: file readers, input checks and POD."""
