"""`autofit`'s search for a model with memory."""
