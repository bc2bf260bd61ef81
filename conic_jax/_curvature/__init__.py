"""The model's B. Every kind is a pytree with the methods of `base.Curvature`."""
