"""The `empirical` abstraction: intervals from counted frequencies."""
