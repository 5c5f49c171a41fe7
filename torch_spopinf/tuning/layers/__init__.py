"""`autofit`'s search for a layer."""
