"""conic_jax inside other libraries: the modules `scipy`, `optimistix` and `optax`."""
