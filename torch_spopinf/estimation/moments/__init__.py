"""The pass over the data, and its compiled shortcut."""
