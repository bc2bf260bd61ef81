"""A whole search in one GPU kernel: a thread for each member, with its state in registers."""
