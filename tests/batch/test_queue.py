"""The queue of chunks, on a simulated clock."""

import pytest

from conic_jax._run.batches.chunks import Queue

SECONDS_A_CHUNK = 0.25


def simulate(queue, rates):
    """The members in the order in which they were handed out, and when each worker ended."""
    members, clocks = [], [0.0] * len(rates)
    while True:
        worker = min(range(len(rates)), key=clocks.__getitem__)
        first, count = queue.take(worker, clocks[worker], rates[worker], SECONDS_A_CHUNK)
        if not count:
            return members, clocks
        assert count <= queue.capacity
        members += range(first, first + count)
        clocks[worker] += count / rates[worker]


@pytest.mark.parametrize("rates", [[2e5] * 2, [2e5, 1.7e5], [1e5] * 8])
@pytest.mark.parametrize("size", [1000, 8192, 11_000, 100_000])
def test_each_member_is_handed_out_once_and_workers_end_together(rates, size):
    members, ends = simulate(Queue(size, 2114, 1, len(rates)), rates)
    assert members == list(range(size))
    assert max(ends) <= size / sum(rates) + 0.0015


def test_one_worker_takes_a_short_batch_whole():
    assert Queue(1000, 2114, 1, 1).take(0, 0.0, 2e5, SECONDS_A_CHUNK) == (0, 1000)
