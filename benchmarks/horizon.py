"""What the conic term saves on each of `families`: evaluations over those with `horizon=False`.

A ratio is the geometric mean over the problems on which both reach ‖g‖ ≤ 1e-5 at the same f.
"""

import jax
import numpy as np

import conic_jax as cj

from .families import FAMILIES
from .measuring import geometric_mean, in_workers, with_interval

# The rule that scales B by β² was tuned on other seeds.
SIZE, SEED = 500, 7


def _compare(name):
    objective, draw = FAMILIES[name]
    rng = np.random.default_rng([SEED, *name.encode()])
    x0, data = jax.tree.map(lambda *rows: np.stack(rows), *(draw(rng) for _ in range(SIZE)))
    conic, plain = (
        cj.minimize_batch(objective, x0, data, method=cj.Conic(horizon=on), gtol=1e-5, maxiter=1000)
        for on in (True, False)
    )
    alike = np.asarray(conic.success & plain.success) & np.isclose(conic.fun, plain.fun, 1e-6, 1e-6)
    ratios = np.asarray(conic.nfev / plain.nfev)[alike]
    return x0.shape[1], np.mean(np.asarray(conic.success)), ratios


def _row(name, n, solved, ratios):
    return {
        "Family": name,
        "n": n,
        "Solved": f"{solved:.1%}",
        "Evaluations over those at a = 0": with_interval(ratios),
    }


def savings():
    found = in_workers(_compare, FAMILIES)
    sizes, solved, ratios = zip(*found, strict=True)
    means, every_n = list(map(geometric_mean, ratios)), f"{min(sizes)} to {max(sizes)}"
    rows = [_row(name, *cells) for name, cells in zip(FAMILIES, found, strict=True)]
    return [[*rows, _row("**All of these**", every_n, np.mean(solved), means)]]
