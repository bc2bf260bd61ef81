import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj
from conic_jax._linalg.factoring import inverse_factor, square_factor
from conic_jax._lm import losses
from conic_jax._trace.columns import Columns

from .curves import P0, X, Y, decay, noisy


def residuals(p, y):
    return decay(X, *p) - y


@pytest.mark.float64
@pytest.mark.parametrize("n", [3, 14])
def test_factors_keep_the_digits_that_normal_equations_lose(n):
    rng = np.random.default_rng(n)
    left, right = (np.linalg.qr(rng.normal(size=(k, n)))[0] for k in (30, n))
    values = np.logspace(0, -10, n)
    R = jax.jit(square_factor)((left * values @ right).T)
    np.testing.assert_allclose(np.linalg.svd(R)[1], values, rtol=1e-4)
    Z = jax.jit(inverse_factor)(R, 1e-9)
    np.testing.assert_allclose(np.linalg.svd(Z)[1][::-1], np.hypot(values, 1e-9) ** -1, rtol=1e-4)


def test_the_gradient_by_parameter_is_that_of_the_whole_vector():
    def function(p):
        a, b, *_ = p
        return (a * jnp.sin(b) + p[-1] * jnp.sum(p[::2] ** 2) + p[1:].reshape(2, 2)[1, 0])[None]

    p = jnp.arange(1.0, 6.0)
    columns = Columns(jax.make_jaxpr(function)(p).jaxpr, 0)
    _, slopes = jax.jit(lambda p: columns.gradient(columns.pieces([], p, [])))(p)
    np.testing.assert_allclose(slopes, jax.jit(jax.jacfwd(function))(p)[0], rtol=1e-13)


@pytest.mark.float64
@pytest.mark.parametrize("loss", ["linear", *losses.ROBUST, "poisson"])
def test_a_loss_states_its_own_derivatives(loss):
    def terms(r):
        if loss == "poisson":
            return losses.poisson(r, jnp.array([0.0, 0, 1, 30]), 2e-16)
        return losses.squares(r, loss, 0.7)

    def value(r):
        return jnp.sum(terms(r).values) / 2

    r = jnp.array([-0.2, 0.5, 1.1, 9.0])
    stated, g, H = jax.jit(lambda r: (terms(r), jax.grad(value)(r), jax.hessian(value)(r)))(r)
    np.testing.assert_allclose(stated.slopes, g, rtol=1e-12)
    curvatures = 1 if stated.curvatures is None else stated.curvatures
    np.testing.assert_allclose(curvatures, np.diag(H), rtol=1e-12, atol=1e-15)


@pytest.mark.float64
def test_the_result_has_scipys_fields():
    ours = cj.least_squares(residuals, P0, Y)
    theirs = scipy.optimize.least_squares(residuals, P0, "3-point", args=(Y,), ftol=1e-15)
    assert ours.success and ours.nfev <= 12 and "cost" in repr(ours)
    for name in ("x", "cost", "fun", "jac", "grad"):
        np.testing.assert_allclose(getattr(ours, name), theirs[name], atol=1e-6)


def test_pytrees_aux_bounds_history_and_callback():
    def function(p):
        return {"near": p["u"] - jnp.array([1.0, 5.0]), "tie": p["v"] - p["u"][1]}, p["v"] * 2

    seen = []
    start, options = {"u": np.zeros(2), "v": 0.0}, {"has_aux": True, "history": True}
    result = cj.least_squares(
        function, start, bounds=(0, 3), callback=lambda x, info: seen.append(info.f), **options
    )
    assert result.success and result.active["u"].tolist() == [0, 1]
    np.testing.assert_allclose([*result.x["u"], result.x["v"], result.aux], [1, 3, 3, 6])
    np.testing.assert_array_equal(result.history.trimmed().f[1:], seen)


def test_large_residuals():
    """Brown and Dennis's function, on which Levenberg-Marquardt takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def function(p):
        return (p[0] + t * p[1] - np.exp(t)) ** 2 + (p[2] + p[3] * np.sin(t) - np.cos(t)) ** 2

    result = cj.least_squares(function, [25, 5, -5, -1])
    assert result.success and result.nit < 200
    np.testing.assert_allclose(2 * result.cost, 85822.2, rtol=1e-6)


def test_a_curved_valley_is_followed():
    """Meyer's function, NIST's MGH10, from its nearer start. Straight steps take 400."""
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y = np.array([*y, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872.0])
    t = np.arange(50.0, 126, 5)
    result = cj.least_squares(lambda p: p[0] * jnp.exp(p[1] / (t + p[2])) - y, [0.02, 4000, 250])
    assert result.success and result.nfev < 100
    np.testing.assert_allclose(result.x, [5.6096364710e-3, 6.1813463463e3, 3.4522363462e2], 1e-7)


def test_a_maximum_with_a_full_jacobian_is_left():
    result = cj.least_squares(lambda x: jnp.stack([x**2 - 2, x]), 0.0)
    assert result.success
    np.testing.assert_allclose(result.x**2, 1.5)


def test_a_wrong_jacobian_is_no_success():
    def jac(x, slope):
        return jnp.stack([jnp.ones_like(x), slope])

    def solve(slope):
        return cj.least_squares(lambda x, _: jnp.stack([x - 1, x - 3]), 0.0, slope, jac=jac)

    assert solve(1.0).success and abs(solve(1.0).x - 2) < 1e-12
    assert solve(0.5).status == cj.Status.STALLED and "jac" in solve(0.5).message


def test_each_mode_of_autodiff_serves_where_the_other_is_missing():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))

    def looped(p):
        return jax.lax.while_loop(lambda v: v < 50, lambda v: v * 2, jnp.sum(p**2)) - 80

    tall = cj.least_squares(lambda x: cube(x) - jnp.array([7.0, 9.0]), 1.0, gtol=1e-9)
    wide = cj.least_squares(looped, [3.0, 3.0], gtol=1e-9)
    assert tall.success and wide.success
    np.testing.assert_allclose([tall.x, jnp.sum(wide.x**2)], [2, 20])


def test_a_jacobian_too_large_to_hold_is_used_by_products():
    def function(p):
        return 10 * (p[1::2] - p[::2] ** 2), 1 - p[::2]

    result = cj.least_squares(function, np.tile([-1.2, 1], 400), gtol=1e-8)
    assert result.success and result.nhvp > 0
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)
    with pytest.raises(AttributeError, match="too large"):
        _ = result.jac


@pytest.mark.float64
def test_a_sharded_batch_gives_each_members_own_result():
    rows = noisy(8)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        sharded = jax.device_put(rows, jax.P("rows"))
        results = cj.least_squares_batch(residuals, P0, sharded, in_axes=(None, 0))
    assert results.x.sharding.spec[0] == "rows" and np.all(results.success)
    for i in (0, 7):
        alone = cj.least_squares(residuals, P0, rows[i])
        np.testing.assert_allclose(np.asarray(results.jac)[i], alone.jac, atol=1e-7)


def test_float32_takes_data_that_are_constant_but_for_rounding():
    with jax.enable_x64(False):
        result = cj.least_squares(lambda x, steps: x - steps, 1.0, np.diff(X))
    np.testing.assert_allclose(result.x, X[1], rtol=1e-6)


def test_a_minimum_at_which_the_jacobian_vanishes():
    result = cj.least_squares(lambda x: jnp.cosh(x - 1) + 3, 2.5, maxiter=40)
    assert result.success and abs(result.x - 1) < 1e-5


def test_bad_input():
    with pytest.raises(TypeError, match="must be callable"):
        cj.least_squares(1.0, np.exp)
    with pytest.raises(ValueError, match="loss must be"):
        cj.least_squares(residuals, P0, Y, loss="poisson")
    with pytest.raises(ValueError, match=r"jac must return shape \(24, 3\)"):
        cj.least_squares(residuals, P0, Y, jac=lambda p, y: jnp.ones((3, 24)))
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"args\[0\].*jax_enable_x64"):
        jax.jit(lambda p0: cj.least_squares(residuals, p0, 1.7e9 + 60 * X))(P0)


@pytest.mark.slow
@pytest.mark.float64
def test_one_flat_direction_through_many_parameters_takes_few_probes():
    """A boundary value problem from SciPy's tests, whose square J is singular at the minimum."""

    def residuals(x):
        u = jnp.pad(x := x.reshape(10, 10), 1)
        return (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] - 4 * x + x**3).ravel()

    found = cj.least_squares(residuals, np.ones(100), ftol=1e-2)
    assert found.success and found.cost < 0.5 and found.nfev < 100
