"""Constrained solves against closed forms: answers, multipliers, verdicts and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import Constraint, Status
from conic_jax._core.platforms import Path

TARGET = np.array([3.0, 4.0])


def distance(x, target, radius):
    return jnp.sum((x - target) ** 2) / 2


def outside(x, target, radius):
    return jnp.sum(x * x) - radius**2


DISC = Constraint(outside, None, 0)


def projected(target, radius):
    """The point of the disc that is nearest to the target, its value and its multiplier."""
    length = jnp.sqrt(jnp.sum(target**2))
    share = jnp.minimum(radius / length, 1)
    return share * target, ((1 - share) * length) ** 2 / 2, (1 - 1 / share)[None] / 2


@pytest.mark.parametrize("radius", [2.0, 7.0], ids=["active", "inactive"])
@pytest.mark.parametrize("start", [[0, 0], [-30, 5], [3, 4], [1.2, 1.6]])
def test_the_nearest_point_of_a_disc(radius, start):
    result = cj.minimize(distance, start, (TARGET, radius), constraints=DISC)
    assert result.success and result.violation < 1e-9
    for found, wanted in zip(
        (result.x, result.fun, result.multipliers), projected(TARGET, radius), strict=True
    ):
        assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.float64
@pytest.mark.slow
def test_derivatives_in_both_modes_and_to_second_order():
    def solved(target, radius):
        # The radius reaches the constraint by closure and by its limit, and the target by args.
        disc = Constraint(lambda x, *_: jnp.sum(x * x) - radius**2 / 2, -jnp.inf, radius**2 / 2)
        result = cj.minimize(distance, jnp.zeros(2), (target, 0.0), constraints=disc)
        return result.x, result.fun, result.multipliers

    def derivatives(function):
        def all_of_them(*inputs):
            first = jax.jacrev(function, (0, 1))
            return jax.jacfwd(lambda *v: (function(*v), first(*v)), (0, 1))(*inputs), first(*inputs)

        return jax.jit(jax.vmap(all_of_them, (None, 0)))(TARGET, np.array([2.0, 7.0]))

    jax.tree.map(
        lambda u, v: assert_allclose(u, v, atol=1e-6), derivatives(solved), derivatives(projected)
    )


@pytest.mark.slow
def test_hock_and_schittkowskis_71_in_scipys_forms():
    constraints = [
        {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
        scipy.optimize.NonlinearConstraint(lambda x: np.sum(x**2), 40, 40),
        scipy.optimize.LinearConstraint([[1, 1, 1, 1]], 0, 20),
    ]
    result = cj.minimize(
        lambda x: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=constraints,
        history=True,
    )
    assert result.success and result.active.tolist() == [-1, 0, 0, 0]
    assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    assert_allclose(result.multipliers, [0.5522937, -0.1614686, 0], atol=1e-6)
    assert result.history.trimmed().grad_norm[-1] < 1e-6 and "violation" in repr(result)


@pytest.mark.slow
def test_redundant_degenerate_and_contradictory_members_of_one_batch():
    """Each member has three rows A·x + b·|x|² ≥ least, and is nearest to (3, 4)."""
    members = [
        # The same equality twice over, and once as a consequence.
        ([[1, 1], [-1, -1], [2, 2]], [0, 0, 0], [1, -1, 2], [0, 1]),
        # Three rows through one vertex.
        ([[-1, 0], [0, -1], [-1, -1]], [0, 0, 0], [-1, -1, -2], [1, 1]),
        # A disc of radius zero has no multiplier.
        ([[0, 0], [0, 0], [0, 0]], [-1, 0, 0], [-1e-12, -1, -1], [6e-7, 8e-7]),
        # x ≥ 2 and x ≤ 1.
        ([[1, 0], [-1, 0], [0, 0]], [0, 0, 0], [2, -1, -1], [1.5, np.nan]),
        # Unit discs about (2, 0) and (−2, 0).
        ([[4, 0], [-4, 0], [0, 0]], [-1, -1, 0], [3, 3, -1], [0, 0]),
    ]
    A, b, least, wanted = (np.array(v, float) for v in zip(*members, strict=True))
    rows = Constraint(lambda x, A, b, least: A @ x + b * (x @ x) - least, 0)
    results = cj.minimize_batch(
        lambda x, *_: distance(x, TARGET, 0), np.ones((5, 2)) / 2, (A, b, least), constraints=rows
    )
    assert results.status.tolist() == [0, 0, 0, Status.INFEASIBLE, Status.INFEASIBLE]
    assert_allclose(np.where(np.isnan(wanted), np.nan, results.x), wanted, atol=1e-6)
    assert_allclose(results.violation, [0, 0, 0, 0.5, 3], atol=1e-6)


def test_a_start_where_the_violation_is_greatest_is_not_called_infeasible():
    result = cj.minimize(distance, [0, 0], (np.zeros(2), 2.0), constraints=Constraint(outside, 0))
    assert result.success
    assert_allclose([result.fun, *result.multipliers], [2, 0.5])


def random_problems(size, spread):
    """Convex ones, with an equality, two curved rows and a range, in random units."""
    rng = np.random.default_rng(0)
    units = [10 ** rng.uniform(-spread, spread, (size, k)) for k in (5, 1, 4)]
    data = (
        rng.normal(size=(size, 5, 5)),
        3 * rng.normal(size=(size, 5)),
        rng.normal(size=(size, 4, 5)),
    )

    def fun(x, units, data):
        z = x / units[0] - data[1]
        return units[1][0] * (jnp.sum((data[0] @ z) ** 2) + jnp.sum(jnp.cosh(z / 3)))

    def rows(x, units, data):
        z = x / units[0]
        curved = jnp.array([0, 1, 0.5, 0], z.dtype) * (z @ z - 3)
        return units[2] * (data[2] @ z + curved)

    x0 = units[0] * rng.normal(0, 2, (size, 5))
    return (
        fun,
        rows,
        Constraint(rows, [0, -np.inf, -np.inf, 0], [0, 0, 0, np.inf]),
        x0,
        (units, data),
    )


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize(("bits", "spread", "tolerance"), [(64, 8, 1e-6), (32, 3, 2e-3)])
def test_the_kkt_conditions_hold_in_random_units(bits, spread, tolerance):
    fun, rows, constraint, x0, (units, data) = random_problems(300, spread)
    with jax.enable_x64(bits == 64):
        results = cj.minimize_batch(fun, x0, (units, data), constraints=constraint)
        x, multipliers, success = (
            np.asarray(v, float) for v in (results.x, results.multipliers, results.success)
        )
    assert success.all()
    # In the natural units, where all is about 1.
    ones, z, multipliers = (
        [np.ones_like(v) for v in units],
        x / units[0],
        multipliers * units[2] / units[1],
    )
    g, c, J = (
        np.asarray(jax.vmap(f)(z, ones, data)) for f in (jax.grad(fun), rows, jax.jacfwd(rows))
    )
    size = 1 + np.abs(g).max(axis=1, keepdims=True)
    assert_allclose((g - np.einsum("bi,bij->bj", multipliers, J)) / size, 0, atol=tolerance)
    assert_allclose(c - np.clip(c, constraint.lower, constraint.upper), 0, atol=tolerance)
    assert_allclose(multipliers * c / size, 0, atol=tolerance)
    assert np.all(multipliers[:, 1:] * [-1, -1, 1] >= 0)


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("path", [Path.PLAIN], indirect=True)
@pytest.mark.parametrize("sharded", [False, True])
def test_the_plain_path_and_a_sharded_batch(path, sharded):
    radii, mesh = np.linspace(1, 8, 16), jax.make_mesh((4,), ("members",))
    placed = jax.device_put(radii, jax.NamedSharding(mesh, jax.P("members"))) if sharded else radii
    options = {"in_axes": (None, None, 0), "constraints": [DISC]}
    results = cj.minimize_batch(distance, np.zeros(2), (TARGET, placed), **options)
    assert np.all(np.asarray(results.success))
    assert_allclose(results.x, [projected(TARGET, v)[0] for v in radii], atol=1e-7)


@pytest.mark.float64
def test_a_pytree_with_aux_and_a_callback():
    seen = []
    result = cj.minimize(
        lambda p: (p["a"] ** 2 + jnp.sum(p["b"] ** 2), p["a"]),
        {"a": 1.0, "b": jnp.zeros(2)},
        has_aux=True,
        constraints=Constraint(lambda p: p["a"] + p["b"], 3, 3),
        callback=lambda x, info: seen.append(x["a"]),
    )
    assert_allclose([result.aux, seen[-1], *result.x["b"], *result.multipliers], [2, 2, 1, 1, 2, 2])


def test_failures():
    line = Constraint(lambda x, least: x[0] - x[1], 0, 0)
    assert cj.minimize(lambda x, _: x[0], [1, 2], 0.0, constraints=line).status == Status.UNBOUNDED
    cut = cj.minimize(distance, [-30, 5], (TARGET, 2.0), constraints=DISC, maxiter=2)
    assert cut.status == Status.MAX_ITERATIONS
    assert cj.minimize(distance, cut.state, (TARGET, 2.0), constraints=DISC).success
    nan = cj.minimize(distance, [1, 1], (TARGET, np.nan), constraints=DISC)
    assert nan.status == Status.NONFINITE_START


@pytest.mark.float64
@pytest.mark.slow
def test_multistart_tells_apart_the_minima_on_a_circle():
    circle = Constraint(lambda x: x @ x, 1, 1)
    found = cj.multistart(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2,
        (-2 * np.ones(2), 2 * np.ones(2)),
        starts=12,
        constraints=circle,
    )
    assert_allclose(np.sort(found.minima.x[:, 0]), [-1, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": Constraint(jnp.sum, 2, 1)}, r"limits of constraints\[0\]"),
        ({"constraints": Constraint(jnp.sum)}, "has no limit"),
        ({"constraints": Constraint(jnp.abs, [0, 0, 0], 1)}, r"returns shape \(2,\)"),
        ({"constraints": Constraint(lambda x: x > 0, 0)}, "not a comparison"),
        ({"constraints": [Constraint(jnp.sum, 0), jnp.sum]}, r"constraints\[1\] must be"),
        ({"constraints": {"type": "le", "fun": jnp.sum}}, "'eq' or 'ineq'"),
        ({"constraints": scipy.optimize.LinearConstraint([1, 1, 1], 0)}, "has 3 columns"),
        ({"constraints": Constraint(jnp.sum, 0), "method": "adctr"}, "takes no constraints"),
        ({"constraints": Constraint(jnp.sum, 0), "x0": np.ones(10**6)}, "GiB"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.minimize(**{"fun": jnp.sum, "x0": np.ones(2)} | options)
