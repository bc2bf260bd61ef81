"""Each rule of the audit, on a case that it alone decides. Others are in `test_audit.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax import Status
from conic_jax._core.status import Cause
from conic_jax._solver.audit import line_search, probing
from conic_jax._solver.audit.line_search import Action, Probe
from conic_jax._solver.audit.verdict import nearly_zero, verdict
from conic_jax._solver.stop_state import LineSearch
from conic_jax._solver.trial import Context

YES, NO, NAN = np.True_, np.False_, np.nan
FIRST = LineSearch(0.0, np.int32(0), line_search.GROWTH, NO, NO, 0.0, NO, 0.0, 0.0)
MIRRORED, GROWN = FIRST._replace(mirrored=YES), FIRST._replace(grown=YES)


def probe(rise, slope, sy, **changes):
    """The noise is 1, and f is 1e8."""
    numbers = np.float64([1e8, rise, slope, sy, 1, 1])
    return Probe(*numbers, YES, YES, NO, NO, NO)._replace(**changes)


ACTIONS = {
    "quadratic": (FIRST, probe(200, 0, 400), Action.MEASURED),
    "within noise": (MIRRORED, probe(4, 0, 8), Action.GROW),
    "moved by rounding": (FIRST, probe(200, 0, 400, is_as_meant=NO), Action.MIRROR),
    "convex on one side": (FIRST, probe(100, 0, 400), Action.MIRROR),
    "and on the other": (MIRRORED, probe(100, 0, 400), Action.MEASURED),
    "but concave on the other": (
        MIRRORED._replace(other_side_sy=-10.0),
        probe(100, 0, 400),
        Action.GROW,
    ),
    "with no other side": (FIRST, probe(100, 0, 400, is_one_sided=YES), Action.MEASURED),
    "turned by a bound": (
        FIRST._replace(fall=np.float64(50), grown=YES),
        probe(200, 0, 400, has_turned=YES),
        Action.DESCENDED,
    ),
    "across a kink": (MIRRORED, probe(400, 0, 400), Action.GROW),
    "far": (FIRST, probe(5e5, 0, 1e6), Action.SHRINK),
    "high on a plateau": (FIRST, probe(1e9, 0, 0), Action.SHRINK),
    "undefined": (FIRST, probe(NAN, 0, NAN), Action.MIRROR),
    "undefined on the other side": (
        MIRRORED._replace(other_side_failed=YES),
        probe(4, 0, 8),
        Action.SHRINK,
    ),
    "downhill": (FIRST, probe(-100, -100, 0), Action.EXTRAPOLATE),
    "lower by chance": (FIRST, probe(-100, 0, 0), Action.MIRROR),
    "past the lowest": (GROWN._replace(fall=100.0), probe(0, -800, 0), Action.DESCENDED),
    "from a plateau to a wall": (GROWN, probe(1e9, 0, 1e9), Action.BISECT),
    "but not where a bound has turned it": (
        GROWN._replace(mirrored=YES),
        probe(1e9, 0, 1e9, has_turned=YES),
        Action.GROW,
    ),
    "wrong gradient": (GROWN._replace(last_misfit=1e6), probe(8e6, 0, 0), Action.FLAT),
}


@pytest.mark.parametrize("name", ACTIONS)
def test_what_follows_a_probe(name):
    search, seen, action = ACTIONS[name]
    assert line_search.next_action(search, seen, NO) == action


@pytest.mark.parametrize(
    ("before", "seen", "action", "noise"),
    [
        (30.0, probe(40, 0, 0), Action.GROW, 40),  # It does not grow with the probe.
        (5.0, probe(40, 0, 0), Action.GROW, 0),
        (5.0, probe(240, 0, 400), Action.MEASURED, 40),  # It does, but costs little of f.
        (5e4, probe(9e5, 0, 1e6), Action.MEASURED, 0),
        (30.0, probe(5e8 + 40, 0, 1e9), Action.GROW, 0),  # It is that of a remote point.
        (30.0, probe(40, 0, 0, is_cut_short=YES), Action.GROW, 0),  # A bound kept it from growing.
    ],
)
def test_which_misfit_is_noise(before, seen, action, noise):
    search = GROWN._replace(last_misfit=before)
    assert line_search.noise_seen(search, seen, np.int32(action)) == noise


@pytest.mark.parametrize(
    ("search", "seen", "cause"),
    [
        (FIRST, probe(NAN, -9, NAN), Cause.EDGE),
        (FIRST, probe(NAN, 0, NAN), Cause.VALLEY),  # Beyond a plateau.
        (FIRST, probe(200, -200, 400), Cause.KINK),
        (GROWN._replace(last_misfit=5.0), probe(40, 0, 0), Cause.JAC),
    ],
)
def test_the_likely_cause(search, seen, cause):
    assert line_search.likely_cause(search, seen) == cause


def audited(f=1.0, x=1.0, g=0.0, n=2, method="conic", gtol=None, first=False, nit=0, **found):
    """The state at the end of an audit that saw progress, unless it has `idle_audits`."""
    state = cj.init(lambda x: x @ x, np.ones(n), method=method, gtol=gtol)
    closing_f = np.inf if first else f if "idle_audits" in found else 2 * abs(f) + 1
    audit = state._audit_state._replace(**{"opening_f": f, "closing_f": closing_f} | found)
    values = {"f": np.float64(f), "x": np.full(n, x), "g": np.full(n, g), "_audit_state": audit}
    return state._replace(nit=np.int32(nit), **values)


LIMITED, CURVED = cj.Conic("limited"), {"root_curvature": np.ones(2)}
VALLEY = {"x": 1e8, "predicted_fall": 1e-9} | CURVED
CANCELLING = {"x": 1e6, "noise": 1e-3} | CURVED
VERDICTS = {
    "nothing to gain": ({}, True),
    "a fall within the noise": ({"predicted_fall": 1e-6, "noise": 1e-6}, True),
    "a fall above it": ({"predicted_fall": 1e-4, "noise": 1e-6}, False),
    "noise excuses little": ({"predicted_fall": 1e-2, "noise": 1e-2}, False),
    "and nothing with directions left out": (
        {"predicted_fall": 1e-6, "noise": 1e-6, "exhausted": YES, "method": LIMITED},
        False,
    ),
    "a way down": ({"search": FIRST._replace(fall=1.0)}, False),
    "a wrong gradient": ({"inconsistent": YES}, False),
    "an edge": ({"cause": Cause.EDGE.value}, False),
    "the last digits": ({"predicted_fall": 1e-9, "opening_f": 1 + 1e-9, "first": True}, True),
    "that did not come": ({"predicted_fall": 1e-9, "first": True}, False),
    "levelled off": ({"predicted_fall": 1e-11, "idle_audits": 1}, True),
    "on a way down": ({"idle_audits": 1, "search": FIRST._replace(fall=1e-14)}, True),
    "that is blocked": ({"idle_audits": 1, "search": FIRST._replace(fall=1e-14), "g": 1.0}, False),
    "a straight valley": (VALLEY, True),
    "a curved one": (VALLEY | {"directions": 3}, False),
    "as the last audit found": (VALLEY | {"last_was_slow": YES}, False),
    "an f that is all noise": (
        {"predicted_fall": 1e-6, "noise": 9.0, "method": LIMITED},
        False,
    ),
    "a jump taken for noise": (
        {"predicted_fall": 1e-4, "noise": 1e4, "exhausted": YES, "x": 0.0},
        False,
    ),
    "cancellation": (CANCELLING | {"predicted_fall": 1e-5}, False),
    "with accurate gradients": (CANCELLING | {"predicted_fall": 1e-8}, True),
    "flat at once": ({"flat": YES}, False),
    "overflow": ({"residual": np.full(2, np.inf)}, False),
    "flat again": ({"flat": YES, "idle_audits": 0}, True),
    "flat under distant noise": ({"flat": YES, "idle_audits": 0, "noise": 1e-2}, True),
    "flat under noise that hides all of f": ({"flat": YES, "idle_audits": 0, "noise": 0.2}, False),
    "flat under rounding": ({"flat": YES, "idle_audits": 0, "x": 1e14} | CURVED, False),
    "slow in a few variables": ({"directions": 6}, False),
    "slow again": ({"directions": 6, "idle_audits": 0}, True),
    "a fall from zero": ({"f": 1e-32, "predicted_fall": 1e-32} | CURVED, True),
    "zero in large units": ({"f": 9.0, "x": 1e16, "predicted_fall": 9.0} | CURVED, True),
    "twice the rounding": ({"f": 2e-3, "x": 1e14, "predicted_fall": 2e-3} | CURVED, False),
    "where that is slight": ({"f": 2e-11, "x": 1e10, "predicted_fall": 2e-11} | CURVED, True),
    "a noisy zero": ({"f": 1e-32, "predicted_fall": 1e-32, "noise": 1e-20} | CURVED, False),
    "an exhausted audit at zero": ({"f": 1e-32, "exhausted": YES} | CURVED, False),
    "a vast x is no zero": ({"f": 9.0, "x": 1e16, "predicted_fall": 1.0} | CURVED, False),
    "nor is it flat": ({"f": 9.0, "x": 1e16, "flat": YES, "idle_audits": 1} | CURVED, False),
    "small data": ({"f": 1e-26, "predicted_fall": 1e-26}, False),
    "still falling": ({"f": -9.0, "x": 1e6, "g": 1.0, "flat": YES, "idle_audits": 0}, False),
}


@pytest.mark.float64
@pytest.mark.lenient
@pytest.mark.parametrize("name", VERDICTS)
def test_verdict(name):
    found, success = VERDICTS[name]
    status, _, again = verdict(audited(**found))
    assert (status == Status.SUCCESS) == success and not again


NEARLY_ZERO = {
    "flat": {"flat": YES, "f": 1e-32} | CURVED,
    "exhausted for the third time": {"f": 1e-32, "exhausted": YES, "idle_audits": 1} | CURVED,
    "an exact fit": {"f": 1e-26, "predicted_fall": 1e-26, "idle_audits": 0},
    "a long solve that creeps": {"f": 1e-26, "predicted_fall": 1e-26, "nit": 512},
}


@pytest.mark.float64
@pytest.mark.lenient
@pytest.mark.parametrize("name", NEARLY_ZERO)
def test_an_unfinished_audit_at_nearly_zero_is_repeated_once(name):
    state = audited(**NEARLY_ZERO[name])
    status, _, again = verdict(state)
    assert status == Status.RUNNING and again
    stop = state._stop_state._replace(floor=nearly_zero(state))
    status, _, again = verdict(state._replace(_stop_state=stop))
    assert status == Status.SUCCESS and not again


@pytest.mark.slow
def test_a_solve_that_is_stuck_against_a_jump_is_no_success():
    """The helical valley, with the cut of its angle through the minimum."""

    def helix(x):
        turns = jnp.arctan2(x[1], x[0]) / (2 * np.pi) % 1
        return 100 * ((x[2] - 10 * turns) ** 2 + (jnp.hypot(x[0], x[1]) - 1) ** 2) + x[2] ** 2

    starts = np.array([-1, 0, 0]) + np.random.default_rng(0).uniform(-0.1, 0.1, (2000, 3))
    result = cj.minimize_batch(helix, starts)
    stuck = np.asarray(result.fun) > 1e-9
    assert 0 < stuck.mean() < 0.05 and not np.any(result.success[stuck])


def test_a_noisy_float32_audit_is_doubted_above_n_directions():
    for directions in 2, 3:
        found = {"directions": directions, "idle_audits": 0, "passed": YES}
        state = audited(x=1e3, predicted_fall=1e-5, **found, **CURVED)
        assert (verdict(state._replace(_least_eps=2.0**-23))[0] == Status.SUCCESS) == (
            directions == 2
        )


def test_where_float32_leaves_few_digits_two_audits_must_pass():
    state = audited(x=1e3, predicted_fall=1e-5, directions=2, idle_audits=1, **CURVED)
    status, audit, _ = verdict(state := state._replace(_least_eps=2.0**-23))
    assert status == Status.RUNNING
    assert verdict(state._replace(_audit_state=audit))[0] == Status.SUCCESS


def test_a_fall_within_the_noise_takes_one_from_the_quiet_audits():
    for fall, quiet in (1e-6, 3), (1e-4, 1), (1e-2, 0):
        state = audited(x=1e3, predicted_fall=fall, directions=6, quiet_audits=2, **CURVED)
        assert verdict(state._replace(_least_eps=2.0**-23))[1].quiet_audits == quiet


def test_a_residual_that_grew_is_trusted_only_in_float64():
    state = audited(exhausted=YES, residual=np.full(2, 9.0), idle_audits=0)
    assert verdict(state)[0] == Status.SUCCESS != verdict(state._replace(_least_eps=2.0**-23))[0]


def test_a_gtol_gets_steps_on_the_measured_curvature_before_it_is_given_up():
    assert verdict(audited(g=1.0, gtol=1e-9))[0] == Status.RUNNING
    assert verdict(audited(g=1.0, gtol=1e-9, idle_audits=0))[0] == Status.GTOL_UNREACHABLE


CONTEXT = Context(None, None, 2.0**-52)
opened = jax.jit(lambda state: probing.open_audit(CONTEXT, state))


def test_what_an_audit_takes_from_the_last():
    for found, kept in ({"idle_audits": 0}, 1), ({}, 0):
        assert np.all(opened(audited(**found, **CURVED))._audit_state.root_curvature == kept)
    for directions in 5, 6:
        new = opened(audited(idle_audits=0, directions=directions))._audit_state
        assert new.last_was_slow == (directions > 5)
    for flat in YES, NO:  # After a flat direction, B starts afresh from the size of x.
        Z = opened(audited(x=7.0, flat=flat)).B.Z
        assert np.allclose(Z, 7 * np.eye(2)) == flat


def test_among_many_variables_the_first_probe_goes_down_the_gradient():
    first = jax.jit(lambda state: probing.propose(CONTEXT, opened(state)).move.s)
    s = first(audited(g=1.0, n=100, method=LIMITED))
    assert np.sum(s) < -0.9 * 10 * np.linalg.norm(s)


def test_no_step_follows_a_flat_direction_on_which_nothing_was_gained():
    closed = jax.jit(lambda state: probing.close_audit(CONTEXT, state))
    assert closed(audited(g=1.0, flat=YES)).delta == 0 < closed(audited(g=1.0)).delta


@pytest.mark.float64
@pytest.mark.lenient
def test_an_audit_whose_residual_diverges_is_given_up():
    @jax.jit
    def probed(state):
        step = probing.propose(CONTEXT, state)
        x = state.x + step.move.s
        trial = state._point._replace(x=x, f=x @ x, g=2 * x)
        return probing.conclude(CONTEXT, state, step, trial)[0]._audit_state.exhausted

    state = opened(audited(f=2.0, g=2.0))
    vast = state._audit_state._replace(residual=np.array([1e160, -3e160]), directions=np.int32(1))
    assert not probed(state) and probed(state._replace(_audit_state=vast))


def test_a_flatter_slope_stands_in_for_a_fall_that_noise_hides():
    state = audited(noise=1.0)
    assert probing._improves(state, probe(1, -1, 1)) and not probing._improves(
        state, probe(1, -1, 0)
    )


@pytest.mark.slow
def test_a_variable_that_f_does_not_use_stays_where_it_is():
    def fun(x, c):
        return 3 + jax.nn.softplus(-x[0] * c[0]) + c[1] * (x[1] - 1) ** 4 + (x[2] - x[1]) ** 2

    rng = np.random.default_rng(0)
    x0 = rng.uniform(0.5, 2, (100, 4))
    results = cj.minimize_batch(fun, x0, 10 ** rng.uniform(-1, 1, (100, 2)))
    assert np.mean(results.success & (np.abs(results.x[:, 3] - x0[:, 3]) < 1e-4)) > 0.9


@pytest.mark.slow
def test_a_redundant_pair_is_not_followed_far_into_rounding():
    t, rng = np.linspace(0, 1, 20), np.random.default_rng(0)

    def fun(p, y):
        return jnp.sum((p[0] + p[1] + p[2] * t - y) ** 2)

    results = cj.minimize_batch(fun, rng.uniform(1, 2, (60, 3)), rng.normal(size=(60, 20)))
    assert results.success.all() and np.max(np.abs(results.x)) < 30 and np.mean(results.nfev) < 80
