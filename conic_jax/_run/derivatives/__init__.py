"""The derivatives of an answer, by the implicit function theorem."""
