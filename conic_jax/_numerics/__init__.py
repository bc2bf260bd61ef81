"""Products, norms and typed control flow."""
