"""Properties with a step bound."""
