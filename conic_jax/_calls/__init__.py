"""What the public functions share: reading their arguments, and calling the minimiser."""
