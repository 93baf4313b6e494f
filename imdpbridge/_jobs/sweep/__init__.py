"""A study over every combination of some values."""
