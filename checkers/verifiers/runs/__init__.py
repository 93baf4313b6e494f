"""Bounds by whole runs of a simulator."""
