"""From files and Python objects to tables, and from their cells to numbers, names and times."""
