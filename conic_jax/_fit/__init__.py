"""From a model and its data to a sum of squares, and from its minimum to an estimate."""
