"""The public functions, each of which is a command too."""
