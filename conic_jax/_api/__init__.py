"""The public functions. Each checks its arguments, and then hands the work on."""
