"""The test that the default method makes before it reports success. See `docs/method/audit.md`.

`probing` measures f along conjugate directions, with a `line_search` along each, and ends with
Newton's step. Before that it may probe `coordinates` alone. `verdict` then compares the fall that
it predicted with the `noise` in f. Where f is flat, a curved `valley` may still overturn that.
"""
