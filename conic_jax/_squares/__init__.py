"""Sums of squares: evaluating them, and driving the engine on the host or in a program."""
