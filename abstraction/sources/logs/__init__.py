"""Reading a log into transitions."""
