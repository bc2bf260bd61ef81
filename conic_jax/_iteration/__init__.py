"""Algorithm 3.1: the state, the loop, and the methods as choices of its parts."""
