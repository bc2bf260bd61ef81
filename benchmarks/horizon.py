"""What the conic term saves on each of `families`: evaluations over those with `horizon=False`.

A ratio is the geometric mean over the problems on which both reach ‖g‖ ≤ 1e-5 at the same f.
"""

import argparse
import functools

import jax
import numpy as np

import conic_jax as cj

from .cutest import in_workers, with_interval
from .families import FAMILIES


def _row(size, seed, name):
    objective, draw = FAMILIES[name]
    rng = np.random.default_rng([seed, *name.encode()])
    x0, data = jax.tree.map(lambda *rows: np.stack(rows), *(draw(rng) for _ in range(size)))
    conic, plain = (
        cj.minimize_batch(objective, x0, data, method=cj.Conic(horizon=on), gtol=1e-5, maxiter=1000)
        for on in (True, False)
    )
    alike = np.asarray(conic.success & plain.success) & np.isclose(conic.fun, plain.fun, 1e-6, 1e-6)
    ratios = np.asarray(conic.nfev / plain.nfev)[alike]
    print(
        f"{name:46}{x0.shape[1]:3}{np.sum(conic.success):7}{np.sum(plain.success):7}"
        f"{np.median(conic.nfev):8.0f}   {with_interval(ratios)}",
        flush=True,
    )
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=500, help="problems of each family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(
        f"{'':46}{'n':>3}{'solved':>7}{'a = 0':>7}{'median':>8}   ratio, 95% interval", flush=True
    )
    found = in_workers(functools.partial(_row, options.size, options.seed), True, 2, FAMILIES)
    print("Over the families:", with_interval([np.exp(np.mean(np.log(v))) for v in found]))


if __name__ == "__main__":
    main()
