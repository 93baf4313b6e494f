"""Bounds on a log with memory, by simulating its fit."""
