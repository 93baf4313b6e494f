"""Sharpening by whole runs of a simulator, from the centres of small boxes."""
