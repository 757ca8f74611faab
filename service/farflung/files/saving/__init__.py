"""The files that a command writes: the chosen rows, and a picture of them."""
