import jax
import numpy as np
import pytest

import conic_jax as cj
from conic_jax import plot

from ..support.helpers import START, rosenbrock


@pytest.mark.float64
@pytest.mark.slow
def test_history_follows_the_solve_under_vmap():
    solve = jax.jit(jax.vmap(lambda x0: cj.minimize(rosenbrock, x0, history="x", gtol=1e-6)))
    results = solve(np.array([START, [0.9, 0.9]]))
    for i in range(2):
        result = jax.tree.map(lambda v, i=i: v[i], results)
        history = result.history.trimmed()
        np.testing.assert_array_equal(history.nit, np.arange(result.nit + 1))
        np.testing.assert_allclose(history.f, jax.vmap(rosenbrock)(history.x), atol=1e-12)
        assert np.all(np.diff(history.f) <= 1e-15) and history.grad_norm[-1] <= 1e-6
        assert int(history.accepted.sum()) == result.accepted_steps
        assert history.delta[-1] == pytest.approx(float(result.state.delta), rel=1e-12)


def test_long_history_keeps_the_last_trials():
    result = cj.minimize(
        rosenbrock, START, method=cj.ADCTR.as_printed(), maxiter=1100, history=True
    )
    np.testing.assert_array_equal(result.history.nit, np.arange(77, 1101))
    assert result.history.x is None


@pytest.mark.parametrize("by_exception", [False, True])
def test_callback_sees_each_step_and_can_stop(by_exception):
    seen = []

    def callback(x, info):
        seen.append((int(info.nit), x["w"]))
        if by_exception and info.nit == 5:
            raise StopIteration
        return info.nit == 5

    result = cj.minimize(
        lambda x: rosenbrock(x["w"]), {"w": START}, method="dctr", callback=callback
    )
    assert result.status == cj.Status.STOPPED_BY_CALLBACK
    assert [nit for nit, _ in seen] == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(seen[-1][1], result.x["w"])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "pool"])
def test_callback_skips_members_that_have_ended(how):
    seen, x0 = [], np.array([START, [0.9, 0.9], [1, 1]])
    options = {"callback": lambda x, info: seen.append(1), "method": "dctr"}
    if how == "vmap":
        results = jax.jit(jax.vmap(lambda x: cj.minimize(rosenbrock, x, **options)))(x0)
    else:
        results = cj.minimize_batch(rosenbrock, x0, **options)
    assert int(results.nit.sum()) == len(seen)


@pytest.mark.slow
def test_progress_bars(capsys):
    result = cj.minimize(rosenbrock, START, progress=True)
    assert f"{int(result.nit)}step" in capsys.readouterr().err
    cj.minimize_batch(rosenbrock, np.zeros((7, 2)), progress=True)
    assert "7/7" in capsys.readouterr().err
    with pytest.raises(ValueError, match="eager call"):
        jax.jit(lambda x: cj.minimize_batch(rosenbrock, x, progress=True))(np.zeros((7, 2)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning:matplotlib")
def test_plots_draw_the_history():
    from matplotlib.figure import Figure

    result = cj.minimize(rosenbrock, START, history="x", gtol=1e-6)
    history, (left, right) = result.history.trimmed(), Figure().subplots(1, 2)
    plot.convergence(result, ax=left)
    np.testing.assert_array_equal(left.lines[0].get_ydata(), history.grad_norm)
    plot.path(rosenbrock, result, ax=right)
    np.testing.assert_array_equal(right.lines[0].get_xydata(), history.x)
    assert len(right.patches) > 5
    with pytest.raises(ValueError, match="history='x'"):
        plot.path(rosenbrock, cj.minimize(rosenbrock, START))
