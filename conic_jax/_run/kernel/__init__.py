"""Replaying one member's search inside a GPU kernel. It knows no solver."""
