"""Summaries, figures and the report, from plain data."""
