"""One likelihood a file, and the loop that maximises any of them."""
