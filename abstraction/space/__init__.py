"""The state space: its grid, its edges, regions, modes, and lattices that are finer than the grid."""
