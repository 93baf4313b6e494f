"""From an abstraction to a result."""
