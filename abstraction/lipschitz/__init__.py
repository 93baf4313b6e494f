"""Estimating how fast the transition density changes with the state."""
