"""The benchmarks by name."""

import importlib

from .measuring import Table

# Each benchmark is a function that returns its tables.
BENCHMARKS = {
    "first_fits": "fit_speed.first_calls",
    "fit_batches": "fit_speed.batches",
    "large_fits": "fit_speed.large",
    "nist": "fitting.nist",
    "ctrp": "fitting.ctrp",
    "fit_sizes": "fitting.sizes",
    "coverage": "fitting.coverage",
    "structured": "structured.all_kinds",
    "features": "features.compare",
    "sparse": "sparse.compare",
    "guesses": "guesses.compare",
    "cube": "cube.beyond_memory",
    "intervals": "intervals.compare",
    "cutest": "cutest.small",
    "cutest_others": "cutest.others",
    "verdicts": "cutest.verdicts",
    "constrained": "constrained.cutest",
    "constrained_batches": "constrained.batches",
    "network": "network.compare",
    "speed": "races.all_races",
    "costs": "costs.all_costs",
    "scale": "scale.sizes",
    "paper": "scale.paper",
    "rates": "scale.rates",
    "horizon": "horizon.savings",
}


def measure(name: str) -> list[Table]:
    module, function = BENCHMARKS[name].split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)()
