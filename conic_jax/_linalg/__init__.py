"""Small linear algebra that keeps its precision on every platform."""
