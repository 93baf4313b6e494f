"""Where knowledge of the system comes from: a simulator, a log, or stated dynamics."""
