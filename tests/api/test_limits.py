"""Sizes that cannot fit in memory, and JAX's debugging flags."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.reference import P0, X, Y, uptake

pytestmark = pytest.mark.lenient

VAST = np.ones(10**6)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: cj.multistart(bowl, (np.zeros(2), np.ones(2)), starts=10**12), "starts"),
        (lambda: cj.curve_fit(uptake, X, Y, bounds=(0, 9), starts=10**14), "starts"),
        (lambda: cj.uncertainty(bowl, VAST), "of x"),
        (lambda: cj.profile_intervals(bowl, VAST), "of x"),
        (lambda: cj.curve_fit(lambda x, p: p * x, VAST, VAST, {"p": VAST}), "of p0"),
        (lambda: cj.minimize(bowl, VAST, method=cj.Conic(memory=10**7)), "memory="),
        (lambda: cj.minimize_batch(bowl, np.ones((10**7, 1), "f4"), history="x"), "history"),
    ],
)
def test_a_vast_size_is_refused_by_name(call, name):
    with pytest.raises(MemoryError, match=name):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("flag", [jax.debug_nans, jax.debug_infs, jax.checking_leaks])
def test_solves_run_under_the_debugging_flags(flag):
    with flag() if flag is jax.checking_leaks else flag(True):
        assert cj.minimize(bowl, np.zeros(2), bounds=(0, None), history=True).success
        assert cj.minimize_batch(bowl, np.zeros((3, 2))).success.all()
        fit = cj.curve_fit(uptake, X, Y, P0)
        assert fit.success and np.isfinite(fit.band()).all() and np.isfinite(fit.covariance).all()


def test_debug_nans_still_finds_a_nan_of_the_users():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        cj.minimize(lambda x: jnp.log(x), -1.0)
