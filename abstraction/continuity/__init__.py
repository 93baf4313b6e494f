"""How much the law of a step changes with its start."""
