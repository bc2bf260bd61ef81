"""The drivers of the conic minimiser, and its result."""
