"""Curve fits. Data move one way: `reading`, `posing`, `solving` with `errors`, then `results`."""
