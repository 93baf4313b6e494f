"""The `model` abstraction: bounds from known dynamics."""
