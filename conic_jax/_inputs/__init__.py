"""From the user's containers, units and masks to plain arrays."""
