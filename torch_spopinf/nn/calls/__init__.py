"""Between the user and the modules: checking arguments, and calling parts as they were written."""
