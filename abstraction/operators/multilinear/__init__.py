"""Operators on piecewise-multilinear bounds, for any additive noise or none."""
