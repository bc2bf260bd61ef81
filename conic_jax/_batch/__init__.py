"""Many solves: members, schedules, threads and sharding."""
