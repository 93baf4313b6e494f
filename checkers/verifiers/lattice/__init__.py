"""Bounds by value iteration on lattices that are finer than the grid."""
