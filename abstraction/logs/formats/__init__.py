"""The cells of a log, from each kind of file and of Python object."""
