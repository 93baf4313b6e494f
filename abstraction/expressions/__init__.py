"""Expressions over the axes: their values at points, and their ranges over boxes."""
