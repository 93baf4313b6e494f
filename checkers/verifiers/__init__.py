"""The ways to bound a property on the real system."""
