"""What the batches of both solvers share: members, chunks on threads, blocks and shards."""
