"""Runs of the real system, as a test of the bounds."""
