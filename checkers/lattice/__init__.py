"""Sharpening: next and until on a lattice that is finer than the grid, with no matrix."""
