"""Bounds from a product of problems over few axes."""
