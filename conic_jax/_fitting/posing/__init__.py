"""From a model and its data to the sum of terms that the solver minimises."""
