"""The table of a sweep, and its plots."""
