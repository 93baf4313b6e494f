"""Operators: for a kernel, a bound on the expectation of a function on a lattice after one step."""
