"""A reader and a writer for each model format. `table.py` names them."""
