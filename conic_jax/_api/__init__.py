"""The public functions, which check a call and hand it down."""
