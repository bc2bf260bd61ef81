"""When to stop, and what to call the end.

The paper stops at ‖g‖ ≤ gtol. Without a gtol the default goes on until steps stop helping, and
then asks whether x is a minimiser. The model cannot answer, since a wrong model is the usual
cause of a stall. So a few *probes* move x by a small share h = eps^¼ of its own size and watch
the gradient. A variable is *settled* if its derivative is under h times the change that a probe
made in it: moving x by √eps of itself would explain it. The test has no units.

If a variable stays unsettled, one more probe, the *survey*, measures the curvature along each
variable, and the solve restarts in those units. Stalls without progress between them end it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._control import cond, select
from ._linalg import count, divide, dot, norm, scatter_like
from ._objective import Objective
from ._scaling import measured_frame
from ._state import State, Trial
from ._status import Status, first_status

# Probes 1 and 2 move every variable, 3 and 4 those still unsettled. Before giving up, 5 and 6 ask
# whether f could show any gain at all.
_NO_PROBE, _SURVEY, _FULL_PROBES, _NEAR_PROBES, _ALL_PROBES = 0, -1, 2, 4, 6


def _gradient_test(state: State) -> Array:
    """‖g‖ ≤ gtol, or without one g = 0. An overflow or underflow here gives the right answer."""
    g = state._projected_g
    if state._gtol is None:
        return jnp.sum(jnp.abs(g)) == 0
    relative = g * (1 / jnp.maximum(state._gtol, jnp.finfo(g.dtype).tiny))
    return dot(relative, relative) <= 1


@dataclasses.dataclass(frozen=True)
class GradientStop:
    """The paper's rule, and a status for the runs that it would never end."""

    def start(self, state: State) -> None:
        return None

    def probing(self, state: State) -> None:
        return None

    def first_check(self, objective: Objective, state: State) -> State:
        return state._replace(status=first_status((_gradient_test(state), Status.SUCCESS)))

    def check(self, objective: Objective, old: State, state: State, trial: Trial) -> State:
        collapsed = (count(trial.s != 0) == 0) | ~(state.delta > 0)
        cases = (_gradient_test(state), Status.SUCCESS), (collapsed, Status.STALLED)
        return state._replace(status=first_status(*cases))


class Progress(NamedTuple):
    """f and ‖g‖₁ at some step."""

    f: Array
    g_norm: Array

    @classmethod
    def at(cls, state: State) -> "Progress":
        return cls(state.f, jnp.sum(jnp.abs(state._projected_g)))

    def beaten_by(self, now: "Progress", eps: float) -> Array:
        return (now.f < self.f - 4 * eps * jnp.abs(self.f)) | (now.g_norm < self.g_norm / 2)


class Watch(NamedTuple):
    """What `ProbingStop` remembers."""

    typical: Array  # The largest |x| so far, by variable: the size of one that tends to zero.
    unsettled: Array
    probe: Array  # Which probe the next trial is.
    tiny_steps: Array
    idle_steps: Array
    barren_stalls: Array
    next_survey: Array
    best: Progress
    last_stall: Progress
    start_f: Array
    start_size: Array


def _size(state: State, floor: float) -> Array:
    return jnp.maximum(jnp.abs(state.x), floor * state._watch.typical)


def _probe_share(state: State) -> float:
    return state._eps**0.25


@dataclasses.dataclass(frozen=True)
class ProbingStop:
    """The default rule, which the module's docstring describes."""

    def start(self, state: State) -> Watch:
        zero, never = jnp.int32(0), jnp.full_like(state.f, jnp.finfo(state.f.dtype).max)
        return Watch(
            typical=jnp.abs(state.x),
            unsettled=jnp.ones_like(state.x, bool),
            probe=zero,
            tiny_steps=zero,
            idle_steps=zero,
            barren_stalls=zero,
            next_survey=state.nit + min(200 + 50 * state.x.size, 2**30),
            best=Progress.at(state),
            last_stall=Progress(never, never),
            start_f=state.f,
            start_size=jnp.maximum(jnp.sum(jnp.abs(state.x)), 1),
        )

    def probing(self, state: State) -> Array:
        return state._watch.probe != _NO_PROBE

    def probe(self, state: State) -> Array:
        """The move to try in place of a step."""
        watch, g = state._watch, state._projected_g
        size = _size(state, _probe_share(state))
        # A variable that has never left zero has no size. A survey may guess one; a verdict not.
        shared = norm(size / state.scale)
        guess = state.scale * jnp.where(shared > 0, shared, 1)
        size = jnp.where((size == 0) & (watch.probe == _SURVEY), guess, size)
        length = _probe_share(state) * size * jnp.abs(scatter_like(size))
        unseen_gain = divide(64 * state._eps * jnp.abs(state.f), jnp.abs(g))
        length = jnp.where(watch.probe > _NEAR_PROBES, unseen_gain, length)

        # Every other probe leads away from zero, where domains tend to end.
        outward = (watch.probe == 2) | (watch.probe == 4) | (g == 0)
        sign = jnp.where(outward, jnp.where(state.x < 0, -1, 1), jnp.where(g > 0, -1, 1))
        p = jnp.where(watch.unsettled | (watch.probe <= _FULL_PROBES), length, 0)
        p = jnp.where(sign < 0, -p, p)
        if state._box is not None:
            ahead = jnp.abs(state._box.project(state.x + p) - state.x)
            behind = jnp.abs(state._box.project(state.x - p) - state.x)
            p = jnp.where(
                state._box.binding(state.x, state.g), 0, jnp.where(ahead < behind / 2, -p, p)
            )
        return p

    def takes_probe(self, state: State, trial: Trial) -> Array:
        """Whether a probe shows that x is no minimiser: f fell, or curves downward."""
        new = trial.point
        fell = new.f < state.f - state._eps**0.8 * jnp.abs(state.f)
        bend = (new.g - state.g) * (new.x - state.x)
        concave = (jnp.sum(bend) < -0.1 * jnp.sum(jnp.abs(bend))) & (new.f <= state.f)
        return trial.finite & ~self._last_chance(state) & (fell | concave)

    def first_check(self, objective: Objective, state: State) -> State:
        passed = _gradient_test(state)
        state, saddle = state.B.inspect(objective, state, passed)
        return state._replace(status=first_status((passed & ~saddle, Status.SUCCESS)))

    def check(self, objective: Objective, old: State, state: State, trial: Trial) -> State:
        probed = self.probing(old)
        stepped = state._replace(_watch=self._after_step(old, state, trial))
        state = cond(probed, lambda: self._after_probe(old, state, trial), lambda: stepped)
        status = first_status(
            (_gradient_test(state), Status.SUCCESS),
            (self._diverged(state), Status.UNBOUNDED),
            (state.done, state.status),
        )
        # Negative curvature that no step could use is rounding, and does not count twice.
        claimed = (status == Status.SUCCESS.value) & (state._watch.barren_stalls == 0)
        state, saddle = state.B.inspect(objective, state, claimed)
        reopened = probed & saddle
        wide = norm(_size(state, _probe_share(state)) / state.scale) * _probe_share(state)
        return state._replace(
            status=jnp.where(saddle, Status.RUNNING.value, status),
            delta=jnp.where(reopened, jnp.maximum(state.delta, wide), state.delta),
        )

    def _last_chance(self, state: State) -> Array:
        return state._watch.barren_stalls >= (2 if state._gtol is None else 1)

    def _after_step(self, old: State, state: State, trial: Trial) -> Watch:
        """Count the steps that do not help, and start probing when there are too many."""
        watch, eps, now = state._watch, state._eps, Progress.at(state)
        tolerance = jnp.maximum(4 * state._layout.resolution(), 1e-12 if state._gtol is None else 0)
        moving = jnp.abs(trial.s) * old.scale > tolerance * _size(state, eps**0.5)
        # Among very many variables, one in a hundred may rattle in its own noise.
        tiny_steps = jnp.where(count(moving) <= state.x.size // 100, watch.tiny_steps + 1, 0)
        helped = watch.best.beaten_by(now, eps)
        idle_steps = jnp.where(helped, 0, watch.idle_steps + 1)
        stalled = (tiny_steps >= 3) | (idle_steps > 20 + state.nit // 4) | ~(state.delta > 0)
        stalled |= (trial.slope == 0) & (trial.end_slope == 0)

        barren = jnp.where(watch.last_stall.beaten_by(now, eps), 0, watch.barren_stalls + 1)
        # With a gtol still unmet, a restart is worth more than a verdict.
        first_probe = 1 if state._gtol is None else jnp.where(barren > 0, 1, _SURVEY)
        # Steady but very slow progress also points to bad units. Doubling keeps the cost small.
        overdue = ~stalled & (state.nit >= watch.next_survey)
        lowest = Progress(*map(jnp.minimum, watch.best, now))
        return watch._replace(
            typical=jnp.maximum(watch.typical, jnp.abs(state.x)),
            probe=jnp.where(stalled, first_probe, jnp.where(overdue, _SURVEY, _NO_PROBE)).astype(
                jnp.int32
            ),
            next_survey=jnp.where(overdue, 2 * state.nit, watch.next_survey),
            tiny_steps=jnp.where(stalled, 0, tiny_steps),
            idle_steps=jnp.where(stalled, 0, idle_steps),
            barren_stalls=jnp.where(stalled, barren, watch.barren_stalls),
            best=select(helped, lowest, watch.best),
            last_stall=select(
                stalled, Progress(*map(jnp.minimum, watch.last_stall, now)), watch.last_stall
            ),
        )

    def _after_probe(self, old: State, state: State, trial: Trial) -> State:
        """Settle what the probe can, then end, probe again or restart."""
        watch, g = old._watch, old._projected_g
        p, y = trial.point.x - old.x, trial.point.g - old.g
        # While restarts still bring progress, ask for a digit more.
        share = _probe_share(old) * jnp.where(watch.barren_stalls > 0, 1, 1 / 16)
        near = jnp.abs(g) <= share * jnp.abs(y)
        no_gain = (y * jnp.sign(p) > 8 * jnp.abs(g)) & (jnp.sign(p) == -jnp.sign(g))
        settled = trial.finite & jnp.where(watch.probe > _NEAR_PROBES, no_gain, near)
        unsettled = (watch.unsettled | (watch.probe == 1)) & (g != 0) & ~settled

        restart = (watch.probe == _SURVEY) | (state.accepted_steps > old.accepted_steps)
        at_floor = ~restart & (count(unsettled) == 0)
        last_chance = self._last_chance(old)
        exhausted = watch.probe == jnp.where(last_chance, _ALL_PROBES, _NEAR_PROBES)
        following = jnp.where(exhausted, _SURVEY, watch.probe + 1)
        ended = at_floor | (exhausted & last_chance)
        status = first_status(
            (ended & self._ran_away(old), Status.UNBOUNDED),
            (at_floor, Status.SUCCESS if old._gtol is None else Status.GTOL_UNREACHABLE),
            (ended, Status.STALLED),
        )
        watch = watch._replace(
            unsettled=unsettled, probe=jnp.where(restart | ended, _NO_PROBE, following)
        )
        frame = measured_frame(old.scale, state._projected_g, p, y, old._eps)
        return state._replace(
            B=state.B.reset(frame.stiffness, restart),
            a=jnp.where(restart, 0, state.a),
            delta=jnp.where(restart, frame.delta, old.delta),
            scale=jnp.where(restart, frame.scale, state.scale),
            status=status,
            _watch=watch,
        )

    def _diverged(self, state: State) -> Array:
        far = 1e20 if state.x.dtype == jnp.float64 else 1e15
        return jnp.sum(jnp.abs(state.x)) / far > state._watch.start_size

    def _ran_away(self, state: State) -> Array:
        """At a stall: whether x or f has grown vast while f is still falling in proportion."""
        watch = state._watch
        vast = (jnp.sum(jnp.abs(state.x)) > 1e3 * watch.start_size) | (
            state.f < -(float(jnp.finfo(state.f.dtype).max) ** 0.5)
        )
        steep = dot(jnp.abs(state._projected_g), jnp.abs(state.x)) > 0.01 * jnp.abs(state.f)
        return vast & steep & (state.f < -1e3 * jnp.abs(watch.start_f))
