"""Noticing that steps have stopped helping, or that x is running away."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.control import select
from .._numerics.linalg import count, dot
from .state import State, Trial

# Values of `Watch.probe` besides the probes 1, 2, ... of a verdict.
NO_PROBE, SURVEY = 0, -1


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
    singular: Array  # Whether B, at some stall, was singular to working precision.
    best: Progress
    last_stall: Progress
    start_f: Array
    start_size: Array


def sizes(state: State, floor: float) -> Array:
    """|x|, but no less than `floor` times the most that each variable has been."""
    return jnp.maximum(jnp.abs(state.x), floor * state._watch.typical)


def probe_share(state: State) -> float:
    return state._eps**0.25


def start_watch(state: State) -> Watch:
    zero, never = jnp.int32(0), jnp.full_like(state.f, jnp.finfo(state.f.dtype).max)
    return Watch(
        typical=jnp.abs(state.x),
        unsettled=jnp.ones_like(state.x, bool),
        probe=zero,
        tiny_steps=zero,
        idle_steps=zero,
        barren_stalls=zero,
        next_survey=state.nit + min(200 + 50 * state.x.size, 2**30),
        singular=jnp.zeros((), bool),
        best=Progress.at(state),
        last_stall=Progress(never, never),
        start_f=state.f,
        start_size=jnp.maximum(jnp.sum(jnp.abs(state.x)), 1),
    )


def after_step(old: State, state: State, trial: Trial) -> Watch:
    """Count the steps that do not help, and start probing when there are too many."""
    watch, eps, now = state._watch, state._eps, Progress.at(state)
    tolerance = jnp.maximum(4 * state._layout.resolution(), 1e-12 if state._gtol is None else 0)
    moving = jnp.abs(trial.s) * old.scale > tolerance * sizes(state, eps**0.5)
    # Among very many variables, one in a hundred may rattle in its own noise.
    tiny_steps = jnp.where(count(moving) <= state.x.size // 100, watch.tiny_steps + 1, 0)
    helped = watch.best.beaten_by(now, eps)
    idle_steps = jnp.where(helped, 0, watch.idle_steps + 1)
    stalled = (tiny_steps >= 3) | (idle_steps > 20 + state.nit // 4) | ~(state.delta > 0)
    stalled |= (trial.slope == 0) & (trial.end_slope == 0)

    barren = jnp.where(watch.last_stall.beaten_by(now, eps), 0, watch.barren_stalls + 1)
    # With a gtol still unmet, a restart is worth more than a verdict.
    first_probe = 1 if state._gtol is None else jnp.where(barren > 0, 1, SURVEY)
    # Steady but very slow progress also points to bad units. Doubling keeps the cost small.
    overdue = ~stalled & (state.nit >= watch.next_survey)
    probe = jnp.where(stalled, first_probe, jnp.where(overdue, SURVEY, NO_PROBE))
    lowest = Progress(*map(jnp.minimum, watch.best, now))
    return watch._replace(
        typical=jnp.maximum(watch.typical, jnp.abs(state.x)),
        probe=probe.astype(jnp.int32),
        next_survey=jnp.where(overdue, 2 * state.nit, watch.next_survey),
        tiny_steps=jnp.where(stalled, 0, tiny_steps),
        idle_steps=jnp.where(stalled, 0, idle_steps),
        barren_stalls=jnp.where(stalled, barren, watch.barren_stalls),
        best=select(helped, lowest, watch.best),
        last_stall=select(
            stalled, Progress(*map(jnp.minimum, watch.last_stall, now)), watch.last_stall
        ),
    )


def diverged(state: State) -> Array:
    """Whether x has left every scale that the start suggests, or f is about to overflow."""
    far = 1e20 if state.x.dtype == jnp.float64 else 1e15
    bottom = jnp.minimum(-1e-3 * jnp.finfo(state.f.dtype).max, 1e3 * state._watch.start_f)
    return (jnp.sum(jnp.abs(state.x)) / far > state._watch.start_size) | (state.f < bottom)


def ran_away(state: State) -> Array:
    """At a stall: whether x or f has grown vast while f is still falling in proportion."""
    watch = state._watch
    vast = (jnp.sum(jnp.abs(state.x)) > 1e3 * watch.start_size) | (
        state.f < -(float(jnp.finfo(state.f.dtype).max) ** 0.5)
    )
    steep = dot(jnp.abs(state._projected_g), jnp.abs(state.x)) > 0.01 * jnp.abs(state.f)
    return vast & steep & (state.f < -1e3 * jnp.abs(watch.start_f))


def faded(old: State, state: State) -> Array:
    """Whether g became zero only by underflow, with x still striding outward, as on exp(−x)."""
    limits = jnp.finfo(state.g.dtype)
    outward = jnp.sum(jnp.abs(state.x)) > (1 + state._eps**0.5) * jnp.sum(jnp.abs(old.x))
    return outward & (jnp.sum(jnp.abs(old._projected_g)) < float(limits.tiny / limits.eps))
