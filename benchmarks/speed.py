"""Warm wall time against the best peer, as ratios from one run. Runs on any JAX backend."""

import argparse
import functools
import os
import time

BATCHES = ("dose_response", "multistart", "bootstrap_logistic", "peaks")
COSTS = ("bounded_step", "default_stop", "first_call")
NAMES = (*BATCHES, "bounded", "gradient", "dense", "n=1e4", "n=1e6", *COSTS)


def timed(contestant):
    import jax

    began = time.perf_counter()
    x = jax.block_until_ready(contestant())
    return time.perf_counter() - began, x


def best_times(contestants, rounds):
    """Each one's best warm time and its result. They take turns."""
    results = {name: timed(run)[1] for name, run in contestants.items()}
    times = [[timed(run)[0] for run in contestants.values()] for _ in range(rounds)]
    return dict(zip(contestants, map(min, zip(*times, strict=True)), strict=True)), results


def run(name, race, rounds):
    """Contestants take turns, so that a busy moment of the machine falls on all alike."""
    field = {"conic_jax": race.ours, **race.rivals}
    first, solved, best = {}, {}, {}
    for label, contestant in field.items():
        first[label], x = timed(contestant)
        solved[label] = int(race.judge(x))
    for _ in range(rounds):
        leader = min((v for k, v in best.items() if k != "conic_jax"), default=None)
        for label, contestant in field.items():
            # One warm run is enough for a rival that is far behind the best of them.
            if leader is None or label == "conic_jax" or best[label] < 3 * leader:
                best[label] = min(best.get(label, float("inf")), timed(contestant)[0])

    for label in field:
        print(
            f"  {label:26}{best[label]:10.4f} s warm{first[label]:8.2f} s first"
            f"{solved[label]:7} of {race.size} solved"
        )
    rival = min(race.rivals, key=best.get)
    print(f"{name}: {best[rival] / best['conic_jax']:.2f}x the speed of {rival}\n", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", default=NAMES, help=f"any of: {' '.join(NAMES)}")
    parser.add_argument("--one-core", action="store_true", help="pin to one core (Linux)")
    parser.add_argument("--rounds", type=int, default=15, help="warm runs; the best counts")
    options = parser.parse_args()
    if unknown := set(options.races) - set(NAMES):
        parser.error(f"unknown races: {' '.join(unknown)}")
    if options.one_core:  # Before JAX starts its threads.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    import jax

    from . import costs, races

    jax.config.update("jax_enable_x64", True)
    makers = {name: functools.partial(races.batch, name) for name in BATCHES} | {
        "bounded": races.bounded,
        "gradient": races.gradient,
        "dense": lambda: races.smoothing(2000, "Optimistix", "dense"),
        "n=1e4": lambda: races.smoothing(10**4),
        "n=1e6": lambda: races.smoothing(10**6),
    }
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float64\n")
    for name in options.races:
        if name in COSTS:
            getattr(costs, name)(options.rounds)
            continue
        race = makers[name]()
        slow = name in ("dense", "n=1e6", "bounded", "bootstrap_logistic")
        run(name, race, min(options.rounds, 3) if slow else options.rounds)


if __name__ == "__main__":
    main()
