"""What all other parts stand on: errors, limits, files, progress and workers."""
