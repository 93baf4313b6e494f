"""The fit of a log with memory: an autoregression on a window of readings."""
