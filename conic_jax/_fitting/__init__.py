"""Fits to data, and how sure they are."""
