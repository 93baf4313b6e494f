"""The estimate for inputs, and for noise with no density: a fitted mean plus the residuals as they are."""
