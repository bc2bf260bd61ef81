"""A constrained success is a minimum, and a feasible convex problem is feasible."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj
from conic_jax._core.platforms import Path
from conic_jax.adapters.scipy import conic

ROWS, N = 48, 4
SETS = {
    "sphere": {"constraints": cj.Constraint(lambda x, *_: x @ x, 1, 1)},
    "ball": {"constraints": cj.Constraint(lambda x, *_: x @ x, None, 1)},
    "simplex": {"constraints": cj.Constraint(lambda x, *_: x.sum(), None, 1), "bounds": (0, None)},
}


def symmetric(x, c):
    """No permutation of x changes it."""
    terms = x @ x, x.sum() ** 2, jnp.sum(x**4), (x @ x) ** 2, jnp.prod(x), jnp.sum(x**3)
    return c @ jnp.stack(terms)


def moved_inside(name, x):
    if name == "simplex":
        x = np.maximum(x, 0)
        return x / np.maximum(x.sum(-1, keepdims=True), 1)
    length = np.linalg.norm(x, axis=-1, keepdims=True)
    return x / (length if name == "sphere" else np.maximum(length, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "path"),
    [
        ("sphere", np.float64, None),
        ("simplex", np.float64, None),
        ("ball", np.float32, None),
        pytest.param("ball", np.float64, Path.PLAIN, marks=pytest.mark.slow),
        pytest.param("simplex", np.float32, None, marks=pytest.mark.slow),
    ],
    indirect=["path"],
)
def test_no_success_from_a_symmetric_start_where_a_feasible_descent_exists(name, dtype, path):
    rng = np.random.default_rng(0)
    c, level = (
        rng.normal(size=(ROWS, 6)),
        rng.choice([0.2, 1.0, 0.0][: 2 + (name != "sphere")], ROWS),
    )
    x0 = np.ones((ROWS, N)) * level[:, None]
    found = cj.minimize_batch(symmetric, x0.astype(dtype), c.astype(dtype), **SETS[name])
    assert np.mean(found.success) > 0.95
    x = np.asarray(found.x, float)
    # Within the radius a saddle falls by about its square, far more than rounding leaves.
    radius, rounding = (1e-3, 1e-9) if dtype == np.float64 else (5e-3, 1e-5)
    near = moved_inside(name, x[:, None] + radius * rng.normal(size=(ROWS, 2000, N)))
    with jax.enable_x64(True):
        values = jax.vmap(jax.vmap(symmetric, (0, None)))
        fall = values(moved_inside(name, x[:, None]), c)[:, 0] - values(near, c).min(axis=1)
    assert np.all(np.asarray(fall)[np.asarray(found.success)] < rounding)


@pytest.mark.parametrize(
    ("fun", "x0", "row", "bounds", "least"),
    [
        (lambda x: x[0] * x[1], [1, 1], ("eq", lambda x: x @ x - 1), None, -0.5),
        (
            lambda x: (x[0] - 3) ** 2 + x[1] ** 2,
            [0.5, 0],
            ("eq", lambda x: x[1] ** 2 - x[0]),
            None,
            2.75,
        ),
        # At the start both the gradient and the Hessian vanish.
        (lambda x: -x.prod(), [0, 0, 0], ("ineq", lambda x: 3 - x.sum()), [(0, None)] * 3, -1),
        # Only the third variable leads down without leaving the bounds.
        (
            lambda x: 5 * x[0] * x[1] - x[2] ** 2,
            [0, 0, 0],
            ("ineq", lambda x: 1 - x @ x),
            [(0, None)] * 3,
            -1,
        ),
        (
            lambda x: -x[0] - 2 * x[1],
            [100, 50],
            ("ineq", lambda x: 1 - (x**6).sum()),
            None,
            -2.7027715,
        ),
        (
            lambda x: ((x - 3) ** 2).sum(),
            [0, 0],
            ("ineq", lambda x: 1 - (x @ x) ** 0.5),
            None,
            19 - 72**0.5,
        ),
    ],
)
def test_known_minima_through_the_adapter(fun, x0, row, bounds, least):
    constraint = dict(zip(("type", "fun"), row, strict=True))
    found = scipy.optimize.minimize(fun, x0, method=conic, constraints=constraint, bounds=bounds)
    assert found.success and found.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.slow
def test_a_saddle_of_a_gradient_that_has_no_derivative():
    def fun(x):  # JAX cannot trace it.
        return float(x[0] * x[1]), np.array([x[1], x[0]])

    found = cj.minimize(fun, [1, 1], jac=True, constraints=cj.Constraint(lambda x: x @ x, 1, 1))
    assert found.success and found.fun == pytest.approx(-0.5)


@pytest.mark.slow
def test_a_flat_start_is_no_success_unless_only_a_feasible_point_is_asked_for():
    dip, disc = (
        lambda x: -jnp.exp(-jnp.sum((x - 40) ** 2)),
        cj.Constraint(lambda x: x @ x, None, 1e4),
    )
    assert "plateau" in cj.minimize(dip, jnp.zeros(2)).message
    assert cj.minimize(dip, jnp.zeros(2), constraints=disc).status == cj.Status.STALLED
    assert cj.minimize(lambda x: 0.0, jnp.zeros(2), constraints=disc).success


@pytest.mark.slow
def test_convex_problems_from_far_starts_in_random_units():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-2, 2, (ROWS, 3))
    x0 = units * rng.normal(size=(ROWS, 3)) * 10 ** rng.uniform(0, 3, (ROWS, 1))
    inside = cj.Constraint(lambda x, units: jnp.sum((x / units) ** 6), None, 1)
    found = cj.minimize_batch(lambda x, units: jnp.sum(x / units), x0, units, constraints=inside)
    assert found.success.all()
    np.testing.assert_allclose(found.fun, -(3 ** (5 / 6)), rtol=1e-6)


@pytest.mark.slow
def test_starts_at_which_only_a_slope_is_undefined():
    sites = jnp.array([[0.0, 0], [2, 0], [1, 3**0.5]])
    fermat = cj.minimize(lambda x: jnp.linalg.norm(x - sites, axis=1).sum(), [0, 0])
    assert fermat.success and np.allclose(fermat.x, [1, 3**-0.5], atol=1e-5)
    spring = cj.minimize(lambda x: (jnp.linalg.norm(x[:2] - x[2:]) - 1) ** 2, np.ones(4))
    assert spring.success and spring.fun < 1e-12
    assert cj.minimize(lambda x: -x - 2 * jnp.sqrt(-x), 0.0).x == pytest.approx(-1)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [False, True])
def test_errors_in_a_dose_of_zero(batch):
    def hill(x, top, half, slope):
        return top / (1 + (x / half) ** slope)

    def both(z):
        return np.r_[(hill(z[3:], *z[:3]) - y) / 0.1, (z[3:] - dose) / 0.05]

    dose, truth = np.repeat([0, 0.1, 0.3, 1, 3.0], 3), [7, 0.8, 1.6]
    y = hill(dose, *truth) + np.random.default_rng(0).normal(0, 0.1, dose.size)
    lower = np.r_[[-np.inf] * 3, 0 * dose]
    wanted = scipy.optimize.least_squares(both, np.r_[truth, dose + 1e-3], bounds=(lower, np.inf))
    fit = (cj.curve_fit_batch if batch else cj.curve_fit)(
        hill, dose, y[None] if batch else y, truth, sigma=0.1, sigma_x=0.05
    )
    assert np.all(fit.success) and np.all(abs(fit.params - wanted.x[:3]) < 0.05 * fit.stderr)


@pytest.mark.slow
def test_the_slope_of_a_constrained_minimum_inside_shard_map():
    disc, mesh = cj.Constraint(lambda x, r: x @ x - r**2, None, 0), jax.make_mesh((2,), ("d",))
    least = jax.grad(
        lambda r: cj.minimize(lambda x, r: x.sum(), jnp.zeros(2), r, constraints=disc).fun
    )
    with jax.set_mesh(mesh):
        mapped = jax.shard_map(jax.vmap(least), in_specs=jax.P("d"), out_specs=jax.P("d"))
        found = jax.jit(mapped)(jax.device_put(np.arange(1.0, 5), jax.P("d")))
    np.testing.assert_allclose(found, -(2**0.5), rtol=1e-3)


def growth(p, t, y):
    return jnp.sum(((p[0] * jnp.exp(-p[1] * t) + p[2] - y) / 5) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_runaway_or_a_singular_estimate_is_no_minimum(dtype):
    """From ones the steps head for a straight line, as two terms cancel, or lose the rate."""
    t = np.arange(20, 50, dtype=dtype)
    y = (0.8 * np.exp(0.15 * t) + 10 + np.random.default_rng(0).normal(0, 5, (64, 30))).astype(
        dtype
    )
    found = cj.minimize_batch(growth, np.ones(3, dtype), (t, y), in_axes=(None, None, 0))
    # The least is about 13, and a line has 15,000. Where the term dies out, f has a local infimum.
    has_term = np.abs(found.x[:, 0]) * np.exp(-np.asarray(found.x[:, 1], float) * t[0]) > 1e-4
    assert np.all(found.fun[found.success & has_term] < 40) and np.any(found.fun > 1000)


def test_the_far_tail_of_a_peak_is_a_plateau():
    x = np.linspace(400, 500, 35, dtype=np.float32)
    y = 0.38 * np.exp(-(((x - 451) / 4) ** 2) / 2) + np.float32(1e-4)

    def peak(x, area, width, centre):
        return area / width * jnp.exp(-(((x - centre) / width) ** 2) / 2)

    fit = cj.curve_fit(peak, x, y, np.float32([0.8, 5.4, 520.7]))
    assert not fit.success or fit.chisqr < 1e-5


def test_a_step_that_all_but_cancels_a_parameter_lands_on_zero():
    assert cj.least_squares(lambda x: x, [1.0, 1.0]).x.tolist() == [0, 0]


def least_in_the_orthant(H):
    """The least of xᵀHx over unit x ≥ 0, which is an eigenvalue on one of the faces."""
    faces = (v for k in range(len(H)) for v in itertools.combinations(range(len(H)), k + 1))
    found = (np.linalg.eigh(H[np.ix_(v, v)]) for v in faces)
    return min(v for values, V in found for v in values[abs(np.sign(V).sum(0)) == len(V)])


@pytest.mark.parametrize(
    ("curvature", "dtype"),
    [
        ("dense", np.float32),
        pytest.param("dense", np.float64, marks=pytest.mark.slow),
        pytest.param("limited", np.float64, marks=pytest.mark.slow),
    ],
)
def test_a_box_hides_no_way_down_from_a_saddle_or_an_inflection(curvature, dtype):
    def fun(x, H, cubed):
        return 1 + x @ H @ x + (cubed @ x) ** 3

    rng, n = np.random.default_rng(0), 3
    H = rng.normal(size=(ROWS, n, n))
    H = (H + H.mT) / 2
    H[:, range(n), range(n)] = abs(H[:, range(n), range(n)])
    least = np.array([least_in_the_orthant(v) for v in H])
    # These curve upward but for one direction, along which they are cubic.
    cubed = np.linalg.qr(rng.normal(size=(ROWS, n, 1)))[0]
    args = np.r_[H, np.eye(n) - cubed @ cubed.mT], np.r_[np.zeros((ROWS, n)), cubed[..., 0]]
    lower = np.r_[np.zeros((ROWS, n)), -np.ones((ROWS, n))].astype(dtype)
    found = cj.minimize_batch(
        fun,
        0 * lower,
        tuple(v.astype(dtype) for v in args),
        bounds=(lower, 1),
        method=cj.Conic(curvature),
    )
    assert np.all(found.success)
    in_a_corner, at_an_inflection = np.reshape(found.fun, (2, ROWS))
    assert np.all(in_a_corner[least < -0.02] < 0.99) and np.all(in_a_corner[least > 0] == 1)
    assert np.all(at_an_inflection < 0.5)


@pytest.mark.slow
def test_a_bound_that_holds_nothing_back_hides_neither_a_saddle_nor_a_flat_minimum():
    def fun(x, c):
        return c[0] * x[0] * x[1] + c[1] * x[0] + x[0] ** 4 + x[1] ** 4

    c, lower = np.array([[4.0, 0], [-4, 0], [0, 1]]), np.array([[-2.0, 0], [-2, 0], [0, 0]])
    found = cj.minimize_batch(fun, 0 * lower, c, bounds=(lower, 2))
    assert np.all(found.success)
    np.testing.assert_allclose(found.x, [[-1, 1], [1, 1], [0, 0]], atol=1e-6)


@pytest.mark.slow
def test_a_slope_against_a_bound_that_vanishes_at_the_end_hides_no_saddle():
    def fun(x, a, c, A):  # On the bound x[0] = 0 its least is 1, at a saddle since c > 1.
        u = A @ (x[1:] - a)
        return 1 + 2 * jnp.sum(jnp.sinh(u / 2) ** 2) + c * u[0] * x[0] + x[0] ** 2 / 2 + x[0] ** 4

    rng, rows, n = np.random.default_rng(0), 500, 3
    a, c = rng.normal(size=(rows, n)), rng.uniform(1.1, 3, rows)
    A = np.eye(n) + 0.2 * rng.normal(size=(rows, n, n))
    x0 = np.c_[np.zeros(rows), a + np.linalg.solve(A, np.full((rows, n, 1), 0.5))[..., 0]]
    found = cj.minimize_batch(fun, x0, (a, c, A), bounds=(np.r_[0, [-np.inf] * n], None))
    assert np.all(found.success) and np.all(found.fun < 0.999)
