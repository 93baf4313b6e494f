"""Functions on a lattice of boxes that is finer than the grid, and what a step of the system does to them."""
