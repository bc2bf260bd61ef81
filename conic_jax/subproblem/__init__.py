"""Solvers of the trust-region subproblem, as plain functions.

Each returns a step s that lowers the conic model

    φ(s) = gᵀs / (1 − aᵀs) + sᵀBs / (2 (1 − aᵀs)²)

subject to ‖s‖ ≤ Δ and `|1 − aᵀs|` ≥ ε₀. B is a symmetric positive definite matrix, which is
factorised once, or the `B` of a quasi-Newton `State`, which is not.
"""

from ._plain import alternating_direction, conic_dogleg, dogleg, predicted_reduction

__all__ = ["alternating_direction", "conic_dogleg", "dogleg", "predicted_reduction"]
