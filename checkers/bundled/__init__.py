"""The bundled solver for interval MDPs."""
