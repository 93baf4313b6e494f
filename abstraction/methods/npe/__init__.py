"""The `npe` abstraction: intervals from an estimate of the transition density."""
