"""Delimited text, from bytes to lines to cells to numbers."""
