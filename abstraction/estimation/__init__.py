"""Statistical tools: kernel densities, bandwidths, binning and regression."""
