"""The conic model's B, a and Δ, for each curvature. `kinds` says what the loop asks of them."""
