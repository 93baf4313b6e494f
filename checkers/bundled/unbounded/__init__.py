"""Until with no step bound."""
