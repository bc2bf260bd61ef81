"""One engine serves the host, a traced fit and a batch, and each gets the same verdict."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import conic_jax as cj
from conic_jax._core.context import leniently
from conic_jax._linalg.lanes import whitened

from ..support.helpers import compilations, random_spd
from ..support.reference import row
from .curves import P0, X, Y, assert_as_scipy, decay, line, noisy

# Each takes x, a height, a place and a width.
SHAPES = (
    lambda x, a, m, w: a * jnp.exp(-(((x - m) / w) ** 2)),
    lambda x, a, m, w: a / (1 + ((x - m) / w) ** 2),
    lambda x, a, m, w: a * jax.nn.sigmoid((x - m) / w),
    lambda x, a, m, w: a * jnp.sin((x - m) / w),
    lambda x, a, m, w: a / (1 + (x / jnp.abs(m)) ** (2 * m / w)),
    lambda x, a, m, w: a * jnp.cumsum(jnp.exp(-(((x - m) / w) ** 2))) / 4,
)
FIELDS = "status", "dof", "stderr", "params", "chisqr"


def random_fits(seed, rows):
    """A shape on a baseline, or none, in any units and noise, from starts that are often poor."""
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    of_x, of_y = 10 ** rng.uniform(-4, 4, (2, rows, 1))
    units = np.hstack([of_y, of_x, of_x, of_y])
    truth = units * rng.uniform([1, 1, 0.3, 0.5], [3, 3, 1.5, 2], (rows, 4))

    def model(x, a, m, w, base):
        return shape(x, a, m, w) + base

    x = of_x * X
    flat, exact = rng.uniform(size=(2, rows, 1)) < 0.1
    clean = np.where(flat, truth[:, 3:], np.asarray(jax.vmap(model)(x, *truth.T), float))
    noise = of_y * 10 ** rng.uniform(-3, 0.3, (rows, 1))
    y = clean + ~exact * noise * rng.normal(size=x.shape)
    p0 = truth * np.exp(10 ** rng.uniform(-1.5, 0, (rows, 1)) * rng.normal(size=truth.shape))
    options = {"sigma": noise, "absolute_sigma": True}
    if seed % 2:
        y[rng.uniform(size=y.shape) < 0.1] = np.nan
        options |= {"sigma": noise * rng.uniform(0.5, 2, y.shape), "nan_policy": "omit"}
    if seed % 3 == 1:
        options["bounds"] = 0.2 * units, 2.5 * units
    return (model, x, y), p0, options


def assert_the_drivers_agree(seed, bits, rows):
    """Rounding may steer a poor start to another minimum, and that must be rare."""
    with jax.enable_x64(bits == 64):
        (model, x, y), p0, options = random_fits(seed, rows)
        own = {k: options.pop(k) for k in ("sigma", "bounds") if k in options}

        def one(x, y, p0, own):
            return cj.curve_fit(model, x, y, p0, **own, **options)

        batch = cj.curve_fit_batch(model, x, y, p0, **own, **options)
        each = [[fit(*row((x, y, p0, own), i)) for i in range(rows)] for fit in (one, jax.jit(one))]
    wanted, tolerance = (
        {k: np.asarray(getattr(batch, k)) for k in FIELDS},
        {64: 1e-4, 32: 0.1}[bits],
    )
    plain = (wanted["status"] == 0) & np.isfinite(wanted["stderr"]).all(axis=1)
    assert plain.mean() > 0.6
    for fits in each:
        found = {k: np.array([getattr(fit, k) for fit in fits]) for k in FIELDS}
        rise = np.abs(found["chisqr"] - wanted["chisqr"])
        same = rise <= 1e-3 + 1e-3 * wanted["chisqr"]
        assert same.mean() >= 0.9 and np.mean(found["status"] == wanted["status"]) >= 0.9
        sharp = same & plain & (wanted["stderr"] < np.abs(wanted["params"])).all(axis=1)
        found, there = ({k: v[k][sharp] for k in FIELDS} for v in (found, wanted))
        np.testing.assert_array_equal(
            [found["status"], found["dof"]], [there["status"], there["dof"]]
        )
        np.testing.assert_allclose(found["stderr"], there["stderr"], rtol=tolerance)
        moved = (np.abs(found["params"]) - np.abs(there["params"])) / there["stderr"]
        np.testing.assert_allclose(moved, 0, atol=tolerance)


@pytest.mark.float64
@pytest.mark.lenient
@pytest.mark.parametrize(
    "seed, bits",
    [(0, 64), (7, 32), *(pytest.param(k, 64, marks=pytest.mark.slow) for k in (2, 4, 5))],
)
def test_the_host_jit_and_a_batch_reach_the_same_answer_errors_and_status(seed, bits):
    assert_the_drivers_agree(seed, bits, rows=40)


@pytest.mark.float64
@pytest.mark.parametrize("n, lanes", [(4, ()), (4, (3,)), (14, ()), (14, (3,))])
def test_whitening_is_a_division_by_the_cholesky_factor(n, lanes):
    rng = np.random.default_rng(n)
    M, Z = random_spd(rng, n), np.triu(rng.normal(size=(n, n)))
    inputs = [
        np.multiply.outer(v, np.ones(lanes))
        for v in (M, Z, Z @ np.linalg.inv(scipy.linalg.cholesky(M)))
    ]
    for function in whitened, jax.jit(leniently(whitened)):
        np.testing.assert_allclose(function(*inputs[:2]), inputs[2], atol=1e-12)
        with np.errstate(invalid="ignore"):
            assert np.isnan(function(-inputs[0], inputs[1])).any()


def blend(x, level, p, *weights):
    shapes = p**2 * (x + (x - 2) ** 2), jnp.exp(-p * x), jnp.tanh(p * (x - 2))
    return level + sum(weight * shape for weight, shape in zip(weights, shapes, strict=True))


# The shape, the data, the start, and the least χ².
VERDICTS = {
    "a saddle": (0, 1 + 4 * (X + (X - 2) ** 2), [6, 0], 0),
    "a minimum where J loses rank": (0, -X, [-1, 0.5], np.sum((X - X.mean()) ** 2)),
    "a start on a plateau": (1, np.exp(-X), [0, 500], 0),
    "a step that is too steep at the start": (2, np.tanh(X - 2), [0, 300], 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["host", "jit", "batch"])
def test_saddles_and_plateaus_are_left(driver):
    def fit(y, start, weights):
        held = [jnp.concatenate([np.full(2, side), weights]) for side in (-np.inf, np.inf)]
        p0 = jnp.concatenate([start, weights])
        if driver == "batch":
            return row(cj.curve_fit_batch(blend, X, y[None], p0, bounds=held), 0)
        return cj.curve_fit(blend, X, y, p0, bounds=held)

    fit = jax.jit(fit) if driver == "jit" else fit
    for name, (shape, y, start, end) in VERDICTS.items():
        y = y + 1e-3 * (Y - noisy(seed=1))
        found = fit(y, np.array(start, float), np.eye(3)[shape])
        assert found.success and found.chisqr == pytest.approx(end, 1e-3, 1e-6), name


def test_a_minimum_at_infinity_is_no_success():
    """A saturating curve nears a straight line only as both of its parameters grow."""
    fit = cj.curve_fit(
        lambda x, top, half: top * x / (half + x), X, X + 0.1 * X**2, bounds=(0, np.inf)
    )
    assert fit.status == cj.Status.STALLED and fit.params[1] > 1e3
    assert fit.chisqr == pytest.approx(np.linalg.lstsq(X[:, None], X + 0.1 * X**2)[1][0], 1e-3)


def test_a_plateau_with_nothing_in_sight_is_no_success():
    fit = cj.curve_fit(lambda x, place: np.exp(-((x - place) ** 2) * 1e4), X, Y, [-1e3])
    assert fit.status == cj.Status.STALLED and fit.stderr[0] == np.inf


def test_a_noisy_model_at_its_minimum_is_a_success():
    def rough(x, a, k, c):
        return a * np.exp(-k * x) + c + 1e-7 * np.sin(1e9 * (a + k * x + c))

    fit, smooth = cj.curve_fit(rough, X, Y, P0), cj.curve_fit(decay, X, Y, P0)
    assert fit.success
    np.testing.assert_allclose((fit.params - smooth.params) / smooth.stderr, 0, atol=0.02)


def test_a_wrong_derivative_is_no_success():
    def model(x, slope, intercept):
        return line(x, slope, intercept) + jax.lax.stop_gradient(slope) * jnp.sin(3 * x) / 5

    assert not cj.curve_fit(model, X, Y).success


@pytest.mark.float64
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": np.linspace(0.03, 0.1, X.size), "bounds": (0, [2.2, 5, 5])},
        {"loss": "cauchy", "f_scale": 0.3},
        {"sigma": 0.0025 * 0.5 ** np.abs(np.subtract.outer(*[range(X.size)] * 2))},
    ],
    ids=["bounds", "robust", "correlated"],
)
def test_the_options_of_a_fit(options):
    fit = cj.curve_fit(decay, X, Y, P0, **options)
    assert_as_scipy(fit, decay, X, Y, P0, **options)


@pytest.mark.float64
def test_many_parameters():
    def series(x, *p):
        return sum(c * jnp.cos(k * x * (1 + p[0])) for k, c in enumerate(p[1:]))

    x, truth = np.linspace(0, 3, 200), np.r_[0.02, 1 / np.arange(1, 14)]
    y = series(x, *truth) + 1e-3 * np.random.default_rng(0).normal(size=x.size)
    fit = cj.curve_fit(series, x, y, truth * 1.01)
    assert_as_scipy(fit, series, x, y, truth)


def test_a_zero_dose_and_a_branch_that_is_not_taken():
    def hill(x, a, middle, n):
        return a / (1 + (x / middle) ** n)

    def piecewise(x, a, b):
        return jnp.where(x > 0, a * jnp.log(x), 30 * a) + b

    fit = cj.curve_fit(hill, X, Y, [3, 1, 1])
    assert_as_scipy(fit, hill, X, Y, [3, 1, 1])
    design = np.stack([np.r_[30, np.log(X[1:])], X**0], axis=1)
    np.testing.assert_allclose(cj.curve_fit(piecewise, X, Y).params, np.linalg.lstsq(design, Y)[0])


@pytest.mark.float64
def test_a_member_has_its_own_answer_in_any_company_and_rows_compile_nothing(capsys):
    y = noisy(150)
    y[::7] = 1.0
    whole = cj.curve_fit_batch(decay, X, y, P0, progress=True)
    assert whole.success.all()
    assert "150/150" in capsys.readouterr().err
    for chosen in ([3], [14], np.arange(149, 100, -1)):
        with compilations() as seen:
            part = cj.curve_fit_batch(decay, X, jax.device_put(y[chosen]), P0)
            names = *FIELDS, "covariance", "nfev"
            found = [getattr(part, name) for name in names]
        assert not seen
        for name, values in zip(names, found, strict=True):
            np.testing.assert_array_equal(values, np.asarray(getattr(whole, name))[chosen])
    with jax.debug_nans(True):
        assert cj.curve_fit_batch(decay, X, y[:3], P0).success.all()


def test_a_watched_fit_ends_where_an_unwatched_one_does():
    plain = cj.curve_fit(decay, X, Y)
    watched = cj.curve_fit(decay, X, Y, history=True, callback=lambda *_: None)
    assert watched.nfev == plain.nfev and np.array_equal(watched.params, plain.params)


def test_all_that_follows_one_fit_shares_its_one_program():
    def model(x, a, k):
        return a * jnp.exp(-k * x) + 0.25

    with compilations() as seen:
        fit = cj.curve_fit(model, X, Y)
        found = fit.report(), fit.band(X[:5]), fit.profile_intervals(), fit.r_squared, fit.aic
        half_life = fit.derive(lambda k: np.log(2) / k)
    assert len(seen) == 1 and found[2].success and half_life[1] > 0


SECOND_PROCESS = """
import sys, jax, numpy as np, conic_jax as cj
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda name, **_: print(name))
x = np.arange(9.0)
assert np.all(np.asarray(cj.curve_fit_batch(lambda x, a: np.exp(a * x), x, [1 + x, 2 + x]).success))
"""


@pytest.mark.float64
@pytest.mark.slow
def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    command = [sys.executable, "-c", SECOND_PROCESS, tmp_path]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("mapped", [True, False], ids=["vmap", "batch"])
def test_a_traced_fit_keeps_its_digits_far_from_the_origin(mapped):
    def fitted(x, y):
        fit = (cj.curve_fit if mapped else cj.curve_fit_batch)(line, x, y)
        return fit.params[..., 0], fit.stderr[..., 0]

    x, y = np.array([0, 1e8, 0, 0, 1e9])[:, None] + X[None, :], noisy(5)
    slopes, stderr = jax.jit(jax.vmap(fitted) if mapped else fitted)(x, y)
    values, covariance = np.polyfit(X, y.T, 1, cov=True)
    np.testing.assert_allclose([slopes, stderr**2], [values[0], covariance[0, 0]], rtol=1e-4)
