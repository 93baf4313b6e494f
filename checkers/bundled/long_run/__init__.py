"""What a run does in the long run: parity objectives, averages and discounted rewards."""
