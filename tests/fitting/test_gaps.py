"""Points that are left out for a gap in xdata."""

import jax
import numpy as np
import pandas as pd
import pytest

import conic_jax as cj

from ..support.reference import P0, TRUTH, X, Y, assert_agrees, noisy, row, scipys, uptake, xp

pytestmark = pytest.mark.lenient

GAPS = np.isin(X, [6, 15])
DESIGN = np.random.default_rng(1).normal(size=(20, 3))
LINEAR = noisy(DESIGN @ [1, 2, 3], 0.1)
WANTED = scipys(lambda x, *p: x @ p, DESIGN[~GAPS], LINEAR[~GAPS], [1, 2, 3])
HOLED = np.where(np.outer(GAPS, [False, True, False]), np.nan, DESIGN)


def product(x, *p):
    return x @ xp(p[0]).array(p)


@pytest.mark.parametrize(
    "model, x",
    [
        (product, HOLED),
        (lambda x, *p: product(x.T, *p), HOLED.T),
        (lambda x, a, b, c: a * x[0] + b * x[1] + c * x[2], tuple(np.ma.masked_invalid(HOLED.T))),
        (lambda x, a, b, c: a * x.u + b * x.v + c * x.w, pd.DataFrame(HOLED, columns=list("uvw"))),
    ],
    ids=["design matrix", "stacked", "masked", "frame"],
)
def test_a_gap_in_any_column_leaves_its_point_out(model, x):
    fit = cj.curve_fit(model, x, LINEAR, [1, 1, 1], nan_policy="omit")
    assert_agrees(fit, WANTED)
    assert fit.dof == 15


@pytest.mark.slow
def test_each_row_of_a_batch_has_its_own_gaps():
    x = np.stack([DESIGN, HOLED])
    fits = cj.curve_fit_batch(product, x, [LINEAR, LINEAR], [1, 1, 1], nan_policy="omit")
    assert_agrees(row(fits, 1), WANTED)
    assert fits.dof.tolist() == [17, 15]


@pytest.mark.parametrize("policy", ["raise", "omit"])
def test_a_column_that_is_never_read_has_no_gaps(policy):
    x = np.stack([X, np.where(GAPS, np.nan, np.inf)])
    fit = cj.curve_fit(lambda x, *p: uptake(x[0], *p), x, Y, P0, nan_policy=policy)
    assert_agrees(fit, scipys(uptake, X, Y, TRUTH))


@pytest.mark.slow
@pytest.mark.parametrize(
    "mixed",
    [lambda x: xp(x).cumsum(x), lambda x: x - x.mean(), lambda x: x / x.max()],
    ids=["cumsum", "mean", "max"],
)
def test_a_gap_that_other_points_read_is_never_filled(mixed):
    def fit(x):
        return cj.curve_fit(lambda x, a, b: a * mixed(x) + b, x, Y, nan_policy="omit")

    x = np.where(GAPS, np.nan, X)
    with pytest.raises(ValueError, match="xdata has gaps"):
        fit(x)
    assert jax.jit(fit)(x).status == cj.Status.NONFINITE_START


def test_a_gap_in_y_alone_suits_any_model():
    def model(x, a, b):
        return a * xp(x).cumsum(1 / x) + b

    fit = cj.curve_fit(model, X, np.where(GAPS, np.nan, Y), nan_policy="omit")
    assert_agrees(fit, scipys(lambda x, *p: model(x, *p)[~GAPS], X, Y[~GAPS], [1, 1]))
