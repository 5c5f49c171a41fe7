"""The built-in networks: closures and noise for a hybrid, and corrections for a memory."""
