"""The study file and its keys, read into plain typed values."""
