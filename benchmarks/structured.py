"""Fits with shared parameters, errors in x or rows of unequal length, beside SciPy and ODRPACK."""

import numpy as np
import odrpack
import scipy.optimize
import scipy.sparse

import conic_jax as cj

from .measuring import best_times, complete, digits_in_common, rounded

T, START = np.linspace(0, 4, 40), [1.0, 1.0, 0.0]


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def curves(rows, t=T):
    rng = np.random.default_rng(0)
    clean = decay(t, rng.uniform(1, 3, (rows, 1)), 1.3, rng.uniform(-1, 1, (rows, 1)))
    return clean + rng.normal(0, 0.05, clean.shape)


def sparse_joint(y):
    """SciPy's values, with the rate first and then each row's height and base."""
    rows, m = y.shape
    own = 1 + 2 * np.repeat(np.arange(rows), m)
    columns, starts = np.stack([0 * own, own, own + 1], 1).ravel(), np.arange(0, 3 * y.size + 1, 3)

    def residuals(p):
        return (decay(T, p[1::2, None], p[0], p[2::2, None]) - y).ravel()

    def jacobian(p):
        entries, fall = np.ones((rows, m, 3)), np.exp(-p[0] * T)
        entries[..., 0], entries[..., 1] = -p[1::2, None] * T * fall, fall
        return scipy.sparse.csr_array((entries.ravel(), columns, starts))

    return scipy.optimize.least_squares(residuals, [1.0] + [1.0, 0.0] * rows, jacobian).x


def shared():
    y, many = curves(2000), curves(20_000)

    def ours(y):
        return lambda: complete(cj.curve_fit_batch(decay, T, y, START, shared="rate"))

    contestants = {"SciPy": lambda: sparse_joint(y), "ours": ours(y), "many": ours(many)}
    times, found = best_times(contestants, rounds=15)
    digits = digits_in_common(found["ours"].params[0, 1], found["SciPy"][0])
    yield (
        "2000 rows with one shared rate",
        times["ours"],
        f"{rounded(times['SciPy'] / times['ours'])} times the speed of SciPy's `least_squares` "
        f"with a sparse, hand-written J and no errors. The rates share {digits:.0f} digits",
    )
    yield (
        "20,000 such rows",
        times["many"],
        f"{rounded(times['many'] / times['ours'])} times as long",
    )


def x_errors():
    rng, y = np.random.default_rng(1), curves(1000)
    x, weights = rng.normal(T, 0.05, y.shape), {"weight_x": 400.0, "weight_y": 400.0}

    def theirs():
        rows = zip(x, y, strict=True)
        found = [odrpack.odr_fit(lambda t, p: decay(t, *p), *v, START, **weights) for v in rows]
        return np.array([[v.sum_square, *v.sd_beta] for v in found])

    def ours():
        return complete(cj.curve_fit_batch(decay, x, y, START, 0.05, sigma_x=0.05))

    def one(points):
        t = np.linspace(0, 4, points)
        data = rng.normal(t, 0.05), curves(1, t)[0]
        return lambda: complete(cj.curve_fit(decay, *data, START, 0.05, sigma_x=0.05))

    times, found = best_times({"peer": theirs, "ours": ours, 4: one(10**4), 5: one(10**5)}, 3)
    gaps = np.abs(np.column_stack([found["ours"].chisqr, found["ours"].stderr]) / found["peer"] - 1)
    yield (
        "1000 rows with `sigma_x`",
        times["ours"],
        f"{rounded(times['peer'] / times['ours'])} times the speed of a loop over odrpack. χ² "
        f"differs by at most {gaps[:, 0].max():.0e} of itself, "
        f"and an error by {gaps[:, 1:].max():.1%}",
    )
    longer = f"{rounded(times[5] / times[4])} times as long as one of 10,000"
    yield "One such fit of 100,000 points", times[5], longer


def unequal():
    lengths = [*np.random.default_rng(2).integers(20, 41, 5000), 100_000]
    ts = [np.linspace(0, 4, m) for m in lengths]
    ys = [curves(1, t)[0] for t in ts]
    contestants = {
        "short": lambda: complete(cj.curve_fit_batch(decay, ts[:-1], ys[:-1], START)),
        "long": lambda: complete(cj.curve_fit(decay, ts[-1], ys[-1], START)),
        "all": lambda: complete(cj.curve_fit_batch(decay, ts, ys, START)),
    }
    times = best_times(contestants, rounds=5)[0]
    apart = (
        f"Apart, they take {rounded(1e3 * times['short'])} and {rounded(1e3 * times['long'])} ms"
    )
    yield "5000 rows of 20 to 40 points, and one of 100,000", times["all"], apart


def all_kinds():
    rows = *shared(), *x_errors(), *unequal()
    return [[{"Fit": a, "Warm, ms": rounded(1e3 * b), "In comparison": c} for a, b, c in rows]]
