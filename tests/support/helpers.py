"""Objectives and inputs that several test files share."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

START = np.array([-1.2, 1.0])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def log_loss(x, p):
    """Its minimiser is log(p)."""
    return jnp.sum(jnp.exp(x) - p * x)


def random_spd(rng, n, condition=100.0):
    Q, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return Q @ np.diag(condition ** rng.uniform(-0.5, 0.5, n)) @ Q.T


def model(g, B, a, s):
    """The paper's φ(s), written plainly."""
    gamma = 1 - a @ s
    return g @ s / gamma + s @ B @ s / (2 * gamma**2)


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program compiled."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
