"""The conic minimiser as pure steps. `loop.py` is Algorithm 3.1 of the paper."""
