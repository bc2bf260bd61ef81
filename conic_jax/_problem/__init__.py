"""The user's function and parameters as one flat f(x), and the box."""
