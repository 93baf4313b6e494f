"""PCTL: its formulas, its parser, and its reduction to next and until."""
