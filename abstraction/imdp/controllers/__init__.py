"""A strategy as a file for other programs. The writers see only its lookup table, so that `Strategy` can call them."""
