"""The front doors, which check a call and hand it down."""
