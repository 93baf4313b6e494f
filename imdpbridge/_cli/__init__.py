"""The command line. No other part prints."""
