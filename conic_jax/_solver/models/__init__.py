"""The models of f. Each holds B, a and Δ in the form that makes its step cheapest."""
