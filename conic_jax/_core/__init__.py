"""What every layer uses: pytrees, control flow for NumPy and JAX, statuses, and JAX's internals."""
