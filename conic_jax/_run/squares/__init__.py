"""The drivers of the least-squares engine, and the sums that they take for it."""
