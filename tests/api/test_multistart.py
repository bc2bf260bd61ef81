import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax._calls import starts

BOX = np.full(2, -5.0), np.full(2, 5.0)
MINIMA = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]


def himmelblau(p):
    return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


@pytest.mark.slow
def test_himmelblaus_four_minima_and_the_key():
    best, again, other = (cj.multistart(himmelblau, BOX, key=k) for k in (3, jax.random.key(3), 4))
    assert isinstance(best, cj.Result) and best.success and "minima 4 from 64" in repr(best)
    np.testing.assert_allclose(sorted(m.x.tolist() for m in best.minima), MINIMA, atol=2e-6)
    assert best.minima.count.sum() == 64 and np.all(np.diff(best.minima.fun) >= 0)
    np.testing.assert_array_equal(best.minima.x, again.minima.x)
    assert len(other.minima) == 4 and other.minima.count.tolist() != best.minima.count.tolist()


@pytest.mark.slow
def test_own_starts_that_fail_are_counted_and_harm_no_others():
    given = np.random.default_rng(0).uniform(-5, 5, (64, 2))
    given[:9] = np.nan
    best = cj.multistart(himmelblau, BOX, starts=given)
    assert best.success and best.failed == 9 and len(best.minima) == 4
    none = cj.multistart(himmelblau, BOX, starts=given * np.nan)
    assert not none.success and none.failed == 64 and list(none.minima) == []


@pytest.mark.float64
@pytest.mark.slow
def test_a_pytree_under_jit_and_grad():
    def best(tilt):
        def fun(p):
            return (p["x"] ** 2 - 1) ** 2 + tilt * p["x"]

        result = cj.multistart(fun, ({"x": -2}, 2), starts=6, gtol=1e-10)
        return result.fun, result.minima

    slope, minima = jax.jit(jax.grad(best, has_aux=True))(0.5)
    expected = np.sort(np.roots([4, 0, -4, 0.5]))[::2]
    np.testing.assert_allclose([slope, *minima.x["x"][:2]], [expected[0], *expected])
    assert len(minima) == 2 and minima.count.tolist()[2:] == [0] * 4


@pytest.mark.float64
@pytest.mark.parametrize("n", [2, 9])
def test_starts_fill_each_axis_and_wide_ranges_by_decades(n):
    unit = starts.unit_points(10, n, None, float)
    np.testing.assert_array_equal(np.sort(np.floor(10 * unit), axis=0).T, [np.arange(10)] * n)
    placed = starts.place(unit, jnp.full(n, 1e-4), jnp.full(n, 1e6))
    np.testing.assert_allclose(np.log10(placed), 10 * unit - 4)


@pytest.mark.parametrize("bounds", [None, (0, np.inf), ([0, None], [1, 1])])
def test_an_infinite_box_is_refused(bounds):
    with pytest.raises(ValueError, match="finite bounds.*your own points"):
        cj.multistart(himmelblau, bounds)
