"""What is known of the system: a simulator, stated dynamics, recorded noise, or a log."""
