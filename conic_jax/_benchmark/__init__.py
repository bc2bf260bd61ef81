"""`python -m conic_jax benchmark`: the standard batches, timed beside the installed peers."""
