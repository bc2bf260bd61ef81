"""When to stop, and what to call the end."""
