"""Tests of what every method assumes of a log."""
