"""Getting to a `Record`: file readers, input checks and POD."""
