"""The subproblem solvers against plain versions of the paper's algorithms, and its theorems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from conic_jax import StepKind, subproblem
from conic_jax.subproblem._alternating import move_along_horizon
from conic_jax.subproblem._metric import metric_step
from conic_jax.subproblem._model import HORIZON_MARGIN

from ..support.helpers import model, random_spd

EPS0 = 0.05


@functools.cache
def cases(n, size=300):
    """Random (g, B, a, Δ), a third of them in each of P1, P2 and P3."""
    rng = np.random.default_rng(n)
    rows = []
    for k in range(size):
        g, a = (rng.normal(size=n) * 10 ** rng.uniform(-1, 1) for _ in range(2))
        reach = [
            rng.uniform(0.01, 0.9),
            1 + EPS0 * rng.uniform(-1, 1),
            10 ** rng.uniform(0.03, 1.5),
        ]
        rows.append((g, random_spd(rng, n), a, reach[k % 3] / np.linalg.norm(a)))
    return rows


def solve_all(solver, n):
    return jax.jit(jax.vmap(solver))(*map(np.array, zip(*cases(n), strict=True)))


def plain_dogleg(g, B, delta):
    newton = -np.linalg.solve(B, g)
    if np.linalg.norm(newton) <= delta:
        return newton
    cauchy = -(g @ g) / (g @ B @ g) * g
    if np.linalg.norm(cauchy) >= delta:
        return -delta * g / np.linalg.norm(g)
    leg = newton - cauchy
    d, e, f = leg @ leg, leg @ cauchy, cauchy @ cauchy - delta**2
    return cauchy + (-e + np.sqrt(e**2 - d * f)) / d * leg


def plain_tau(g, B, a, delta):
    """Theorems 2.2 to 2.5 in the paper's own variables, and the name of the branch taken."""
    aa = a @ a
    tau_delta, tau_d, tau_u = delta / aa**0.5, (1 - EPS0) / aa, (1 + EPS0) / aa
    a_tau = a @ B @ a - aa * (a @ g)
    tau_cp = -(a @ g) / a_tau
    case = 1 if delta * aa**0.5 <= 1 - EPS0 else 2 if delta * aa**0.5 < 1 + EPS0 else 3
    if case == 3 and a_tau < 0:
        if tau_cp <= tau_u:
            return tau_u, "3 band"
        if tau_cp < tau_delta:
            return tau_cp, "3 beyond"
        return min(-tau_delta, tau_delta, key=lambda tau: model(g, B, a, tau * a)), "3 ends"
    if a_tau <= 0:
        return -tau_delta, f"{case} concave"
    if a @ g > 0:
        return max(-tau_delta, tau_cp), f"{case} back"
    return min(tau_cp, tau_delta if case == 1 else tau_d), f"{case} forward"


def plain_alternating(g, B, a, delta):
    tau, _ = plain_tau(g, B, a, delta)
    room = delta**2 - tau**2 * (a @ a)
    if len(g) == 1 or room <= 1e-14 * delta**2:
        return tau * a
    Q, gamma = scipy.linalg.null_space(a[None, :]), 1 - tau * (a @ a)
    reduced_g = Q.T @ g / gamma + tau * Q.T @ B @ a / gamma**2
    return tau * a + Q @ plain_dogleg(reduced_g, Q.T @ B @ Q / gamma**2, room**0.5)


alternating = functools.partial(subproblem.alternating_direction, eps0=EPS0)
conic_dogleg = functools.partial(subproblem.conic_dogleg, eps0=EPS0)


@pytest.mark.float64
def test_tau_beats_a_grid_in_every_branch():
    def move(g, B, a, delta):
        size = jnp.linalg.norm(a)
        t, case = move_along_horizon(g @ a / size, a @ B @ a / size**2, size, delta, EPS0)
        return t / size, case

    branches = set()
    for n in (1, 2, 5):
        for (g, B, a, delta), tau, case in zip(
            cases(n), *map(np.asarray, solve_all(move, n)), strict=True
        ):
            grid = np.linspace(-1, 1, 4001) * delta / np.linalg.norm(a)
            grid = grid[np.abs(1 - grid * (a @ a)) >= EPS0]
            w = grid / (1 - grid * (a @ a))
            lowest = np.min(w * (g @ a) + w**2 * (a @ B @ a) / 2)
            assert model(g, B, a, tau * a) <= lowest + 1e-10 * abs(lowest)
            branch = plain_tau(g, B, a, delta)[1]
            assert int(branch[0]) == case + 1
            branches.add(branch)
    assert len(branches) == 11


@pytest.mark.float64
@pytest.mark.parametrize("n", [1, 2, 5])
def test_alternating_step_equals_the_one_built_with_q(n):
    for case, s in zip(cases(n), np.asarray(solve_all(alternating, n)), strict=True):
        np.testing.assert_allclose(s, plain_alternating(*case), atol=1e-7 * case[3])


@pytest.mark.float64
def test_dogleg_is_algorithm_1_1():
    steps = solve_all(lambda g, B, a, delta: subproblem.dogleg(g, B, delta), 5)
    for (g, B, _, delta), s in zip(cases(5), np.asarray(steps), strict=True):
        np.testing.assert_allclose(s, plain_dogleg(g, B, delta), atol=1e-10 * delta)


@pytest.mark.float64
@pytest.mark.parametrize("solver", [alternating, conic_dogleg])
@pytest.mark.parametrize("n", [1, 5])
def test_steps_are_feasible_and_go_down(solver, n):
    for (g, B, a, delta), s in zip(cases(n), np.asarray(solve_all(solver, n)), strict=True):
        assert np.linalg.norm(s) <= delta * (1 + 1e-10)
        assert abs(1 - a @ s) >= EPS0 * (1 - 1e-8)
        assert model(g, B, a, s) < 0


@pytest.mark.float64
def test_conic_dogleg_takes_the_minimiser_when_it_is_inside():
    inside = 0
    for (g, B, a, delta), s in zip(cases(2), np.asarray(solve_all(conic_dogleg, 2)), strict=True):
        Hg = np.linalg.solve(B, g)
        if 0 < 1 - a @ Hg < 1 / EPS0 and np.linalg.norm(Hg) < delta * (1 - a @ Hg):
            np.testing.assert_allclose(s, -Hg / (1 - a @ Hg), rtol=1e-9)
            inside += 1
    assert inside > 30


def test_theorem_2_7_bounds_the_predicted_reduction():
    for (g, B, a, delta), s in zip(cases(5), np.asarray(solve_all(alternating, 5)), strict=True):
        g_norm, a_norm = np.linalg.norm(g), np.linalg.norm(a)
        cosine = abs(a @ g) / (a_norm * g_norm)
        c4 = min(cosine / (2 + EPS0), cosine**2, cosine * (1 - EPS0) / EPS0)
        bound = c4 / 2 * g_norm * min(delta, 1 / a_norm, g_norm / np.linalg.norm(B, 2))
        assert -model(g, B, a, s) >= bound


def test_theorem_2_6_fails_in_case_p3():
    g, a = np.array([0.999, 0]), np.array([1.0, 0])
    s = subproblem.alternating_direction(g, np.eye(2), a, 100.0)
    assert subproblem.predicted_reduction(g, np.eye(2), a, s) == pytest.approx(0.499, abs=1e-3)


@pytest.mark.float64
def test_horizon_across_the_gradient_gives_the_plain_dogleg():
    g, B = np.array([1.0, 0]), np.array([[2.0, 1], [1, 2]])
    s = subproblem.alternating_direction(g, B, np.array([0, 3.0]), 0.6)
    np.testing.assert_allclose(s, plain_dogleg(g, B, 0.6))


@pytest.mark.float64
def test_default_step_reports_its_model_value_and_matches_the_plain_steps():
    """In the metric of B the model has B = I."""
    eye = np.eye(5)
    mixes = solve_all(lambda g, B, a, delta: metric_step(g @ g, g @ a, a @ a, delta), 5)
    doglegs = solve_all(
        lambda g, B, a, delta: subproblem.conic_dogleg(g, eye, a, delta, HORIZON_MARGIN), 5
    )
    rows = zip(cases(5), *map(np.asarray, (*mixes, doglegs)), strict=True)
    for (g, _, a, delta), of_g, of_a, pred, kind, dogleg in rows:
        s = of_g * g + of_a * a
        assert pred == pytest.approx(-model(g, eye, a, s), rel=1e-8)
        assert pred >= -model(g, eye, a, dogleg) * (1 - 1e-8)
        assert np.linalg.norm(s) <= delta * (1 + 1e-10)
        assert 1 - a @ s >= HORIZON_MARGIN * (1 - 1e-8)
        if kind == StepKind.ALTERNATING_P1:
            np.testing.assert_allclose(s, plain_alternating(g, eye, a, delta), atol=1e-7 * delta)
    winners = {StepKind(kind).name for kind in np.asarray(mixes.kind)}
    assert winners == {"NEWTON", "RAY", "ALTERNATING_P1", "ALTERNATING_P2"}


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match="B must have shape"):
        subproblem.dogleg(np.ones(2), np.eye(3), 1.0)
    with pytest.raises(ValueError, match="g and a"):
        subproblem.conic_dogleg(np.ones(2), np.eye(2), np.ones(3), 1.0)
