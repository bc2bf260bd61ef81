"""Many solves: members, lanes, threads and sharding."""
