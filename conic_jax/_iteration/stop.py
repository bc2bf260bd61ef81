"""The stopping part of each method."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._numerics.control import cond
from .._numerics.linalg import count, dot, norm
from .._problem.objective import Objective
from . import probes
from .state import State, Trial
from .status import Status, first_status
from .watch import NO_PROBE, after_step, diverged, faded, probe_share, sizes, start_watch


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


@dataclasses.dataclass(frozen=True)
class ProbingStop:
    """The default: go on until gtol is met or steps stop helping, then let probes decide."""

    start = staticmethod(start_watch)
    probe = staticmethod(probes.next_probe)
    takes_probe = staticmethod(probes.shows_descent)

    def probing(self, state: State) -> Array:
        return state._watch.probe != NO_PROBE

    def first_check(self, objective: Objective, state: State) -> State:
        passed = _gradient_test(state)
        state, saddle = state.B.inspect(objective, state, passed)
        return state._replace(status=first_status((passed & ~saddle, Status.SUCCESS)))

    def check(self, objective: Objective, old: State, state: State, trial: Trial) -> State:
        probed = self.probing(old)
        stepped = state._replace(_watch=after_step(old, state, trial))
        # Apart, since XLA copies a matrix that one branch both reads and replaces.
        singular = cond(probed, lambda: probes.looks_singular(state), lambda: probed)
        state = cond(
            probed, lambda: probes.after_probe(old, state, trial, singular), lambda: stepped
        )
        passed = _gradient_test(state)
        status = first_status(
            (state._gtol is None and passed & faded(old, state), Status.UNBOUNDED),
            (passed, Status.SUCCESS),
            (diverged(state), Status.UNBOUNDED),
            (state.done, state.status),
        )
        # Negative curvature that no step could use is rounding, and does not count twice.
        claimed = (status == Status.SUCCESS.value) & (state._watch.barren_stalls == 0)
        state, saddle = state.B.inspect(objective, state, claimed)
        reopened = probed & saddle
        wide = norm(sizes(state, probe_share(state)) / state.scale) * probe_share(state)
        return state._replace(
            status=jnp.where(saddle, Status.RUNNING.value, status),
            delta=jnp.where(reopened, jnp.maximum(state.delta, wide), state.delta),
        )
