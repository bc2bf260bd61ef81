"""Models that are not written in JAX: traced through their NumPy calls, or called on the host."""
