"""Sequential quadratic programming, which takes the place of the conic model under constraints."""
