"""Traced functions: the interpreter of jaxprs, its sets of rules, and the cache of programs."""
