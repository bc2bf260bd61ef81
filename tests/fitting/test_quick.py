"""The quick stage finishes plain minima, and nothing else."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax._api.least_squares import squares_settings
from conic_jax._api.minimize import read_problem
from conic_jax._numerics.symmetric import Entries, Matrix, lower_pairs
from conic_jax._problem import losses
from conic_jax._solve import quick, single, sizes
from conic_jax._solve.squares import KeepResiduals
from conic_jax._solve.staging import compiled

from ..support.helpers import compilations, random_spd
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
FIELDS = "success", "dof", "stderr", "params"


def carefully(function, *arguments, **options):
    with mock.patch.object(quick, "applies", lambda *_: False):
        return function(*arguments, **options)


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


def assert_the_careful_solver_agrees(seed, bits, rows):
    with jax.enable_x64(bits == 64):
        data, p0, options = random_fits(seed, rows)
        fits = cj.curve_fit_batch(*data, p0, maxiter=40, **options)
        again = carefully(cj.curve_fit_batch, *data, fits.params, **options)
    done, tolerance = fits._result._quick, {64: 2e-4, 32: 5e-2}[bits]
    found, wanted = ({k: np.asarray(getattr(f, k))[done] for k in FIELDS} for f in (fits, again))
    assert 0.4 < done.mean() < 1 and wanted["success"].all()
    np.testing.assert_array_equal(found["dof"], wanted["dof"])
    np.testing.assert_allclose(found["stderr"], wanted["stderr"], rtol=tolerance)
    moved = (found["params"] - wanted["params"]) / wanted["stderr"]
    np.testing.assert_allclose(moved, 0, atol=tolerance)


@pytest.mark.parametrize("seed, bits", [(0, 64), (7, 32), (4, 64), (5, 64)])
@pytest.mark.slow
def test_what_it_finishes_the_careful_solver_accepts_with_the_same_errors(seed, bits):
    assert_the_careful_solver_agrees(seed, bits, rows=300)


@pytest.mark.parametrize("kind", [Entries, Matrix])
def test_a_factor_on_the_free_variables(kind):
    rng, free = np.random.default_rng(0), np.array([True, False, True, True])
    A, g = random_spd(rng, 4), rng.normal(size=4)

    @jax.jit
    def factored(A):
        matrix = Matrix(A) if kind is Matrix else Entries([A[ij] for ij in lower_pairs(4)])
        factor = matrix.factor(free, 0.5)
        return *factor.solve(g), factor.root(), factor.least_pivot > 0

    inverse = np.zeros_like(A)
    inverse[np.ix_(free, free)] = np.linalg.inv((A + 0.5 * np.diag(np.diag(A)))[free][:, free])
    u, form, Z, definite = factored(A)
    np.testing.assert_allclose([*u, form], [*inverse @ g, g @ inverse @ g])
    np.testing.assert_allclose(Z.T @ Z, inverse, atol=1e-14)
    assert definite and not factored(A - 2 * A[0, 0] * np.diag([1, 0, 0, 0]))[3]


def is_finished(residuals, x0, *args):
    """By the quick stage alone, so that the careful solver need not be compiled."""
    settings = squares_settings(None, None, False, KeepResiduals())

    def terms(x, *args):
        return losses.squares(residuals(x, *args), "linear", 1.0), None

    inputs = read_problem(settings, terms, np.array(x0, float), args, None, None)
    padded = sizes.padded(settings, *inputs, 1, sizes.LEAST_FOR_ONE)[:3]
    return bool(compiled(single._attempt, padded[1].program)(*padded).finished)


@pytest.mark.parametrize("mixed", [False, True], ids=["by point", "by products"])
def test_only_a_plain_minimum_is_finished(mixed):
    def blend(p, weights, y):
        t = jnp.cumsum(np.diff(X, prepend=0)) if mixed else X
        shapes = p[1] ** 2 * t, jnp.exp(-p[1] * t), p[1] * (1 + 1e-6 * t), jnp.tanh(p[1] * (t - 2))
        total = p[0] + sum(weight * shape for weight, shape in zip(weights, shapes, strict=True))
        return (jnp.flip(total) - y[::-1] if mixed else total - y) + weights[0] * p[1] * (
            t - 2
        ) ** 2

    def finishes(shape, y, start):
        return is_finished(blend, start, np.eye(4)[shape], y)

    assert not finishes(0, -3 * X, [-6, 0])  # The Hessian is far above JᵀJ.
    assert finishes(0, -0.05 * X, [-0.1, 0])
    assert not finishes(0, 3 * X, [6, 0])  # By symmetry g vanishes here, on a saddle.
    assert finishes(1, np.exp(-X), [0.1, 0.9])
    assert not finishes(1, 1.0 * (X == 0) - 0.1 * (X[1] == X), [0, 5])  # A runaway.
    assert not finishes(2, 1 + X, [1, 1])  # Nearly singular.
    assert finishes(3, np.tanh(X - 2), [0, 2])
    assert not finishes(3, np.sign(X - 2), [0, 300])  # A plateau.


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": np.linspace(0.03, 0.1, X.size), "bounds": (0, [2.2, 5, 5])},
        {"loss": "cauchy", "f_scale": 0.3},
        {"sigma": 0.0025 * 0.5 ** np.abs(np.subtract.outer(*[range(X.size)] * 2))},
    ],
    ids=["bounds", "robust", "correlated"],
)
def test_it_serves_the_options_of_a_fit(options):
    fit = cj.curve_fit(decay, X, Y, P0, **options)
    assert fit._result._quick
    assert_as_scipy(fit, decay, X, Y, P0, **options)


def test_many_parameters():
    def series(x, *p):
        return sum(c * jnp.cos(k * x * (1 + p[0])) for k, c in enumerate(p[1:]))

    x, truth = np.linspace(0, 3, 200), np.r_[0.02, 1 / np.arange(1, 14)]
    y = series(x, *truth) + 1e-3 * np.random.default_rng(0).normal(size=x.size)
    fit = cj.curve_fit(series, x, y, truth * 1.01)
    assert fit._result._quick
    assert_as_scipy(fit, series, x, y, truth)


def test_a_zero_dose_and_a_branch_that_is_not_taken():
    def hill(x, a, middle, n):
        return a / (1 + (x / middle) ** n)

    def piecewise(x, a, b):
        return jnp.where(x > 0, a * jnp.log(x), 30 * a) + b

    fit = cj.curve_fit(hill, X, Y, [3, 1, 1])
    assert fit._result._quick
    assert_as_scipy(fit, hill, X, Y, [3, 1, 1])
    # Reverse mode loses the slope in a at x = 0, and its steps end at a wrong point.
    assert not is_finished(lambda p: piecewise(X, *p) - Y, [1, 1])


def test_a_wrong_derivative_is_not_finished():
    def model(x, slope, intercept):
        return line(x, slope, intercept) + jax.lax.stop_gradient(slope) * jnp.sin(3 * x) / 5

    assert not is_finished(lambda p: model(X, *p) - Y, [1, 1])


def test_a_member_has_its_own_answer_in_any_company_and_rows_compile_nothing(capsys):
    y = noisy(150)
    y[::7] = 1.0
    whole = cj.curve_fit_batch(decay, X, y, P0, progress=True)
    assert whole.success.all() and np.array_equal(whole._result._quick, np.arange(150) % 7 > 0)
    assert "150/150" in capsys.readouterr().err
    for chosen in ([3], [14], np.arange(149, 100, -1)):
        with compilations() as seen:
            part = cj.curve_fit_batch(decay, X, jax.device_put(y[chosen]), P0)
            names = *FIELDS, "chisqr", "covariance", "nfev"
            found = [getattr(part, name) for name in names]
        assert not seen
        for name, values in zip(names, found, strict=True):
            np.testing.assert_array_equal(values, np.asarray(getattr(whole, name))[chosen])
    with jax.debug_nans(True):
        assert cj.curve_fit_batch(decay, X, y[:3], P0).success.all()


def test_the_careful_solver_is_compiled_when_a_fit_needs_it():
    def model(x, a, k):
        return a * jnp.exp(-k * x) + 0.25

    def compiled_for(y):
        with compilations() as seen:
            fit = cj.curve_fit(model, X, y)
        return fit, [event["fun_name"] for event in seen if event["fun_name"] != "jit(_nothing)"]

    (easy, first), (flat, then) = compiled_for(Y), compiled_for(np.full(X.size, 0.25))
    assert easy.success and first == ["jit(_attempt)"]
    assert flat.success and "jit(_steps)" in then and flat.nfev > flat.nit + 1
    assert flat.stderr[1] == np.inf


@pytest.mark.parametrize("mapped", [True, False], ids=["vmap", "batch"])
def test_one_traced_program_holds_both_stages(mapped):
    def fitted(x, y):
        fit = (cj.curve_fit if mapped else cj.curve_fit_batch)(line, x, y)
        return fit.params[..., 0], fit.stderr[..., 0], fit._result._rest.unpack()._model.quick

    x, y = np.array([0, 1e8, 0, 0, 1e9])[:, None] + X[None, :], noisy(5)
    slopes, stderr, finished = jax.jit(jax.vmap(fitted) if mapped else fitted)(x, y)
    assert finished.tolist() == [True, False, True, True, False]
    values, covariance = np.polyfit(X, y.T, 1, cov=True)
    np.testing.assert_allclose([slopes, stderr**2], [values[0], covariance[0, 0]], rtol=1e-4)
