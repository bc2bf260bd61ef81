"""Names, labels and SciPy's forms mean what they say."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so
import xarray as xr

import conic_jax as cj
from conic_jax.adapters.scipy import conic
from conic_jax.adapters.xarray import curve_fit as labelled_fit

T = np.arange(6.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, (6, 6))
LINES = xr.DataArray(np.arange(1, 7)[:, None] * T + 1 + NOISE, {"site": np.arange(6), "time": T})


def line(t, slope, intercept):
    return slope * t + intercept


def decay(t, height, tau, base=0.0):
    return height * np.exp(-t / tau) + base


def bowl(x):
    return (x[0] - 3) ** 2 + 2 * (x[1] - 1) ** 2


@pytest.mark.slow
def test_a_constraint_takes_parameters_by_name():
    y = LINES.values[2]
    tie = cj.Constraint(lambda intercept, slope: slope - 2 * intercept, 0, 0)
    intercept = (2 * T + 1) @ y / np.sum((2 * T + 1) ** 2)
    found = cj.curve_fit(line, T, y, [1, 1], constraints=tie).params
    np.testing.assert_allclose(found, [2 * intercept, intercept], rtol=1e-6)
    held = cj.Constraint(lambda intercept: intercept, 0, 0)
    assert cj.curve_fit(line, T, y, constraints=held).params[0] == pytest.approx(T @ y / (T @ T))
    with pytest.raises(TypeError, match="'intercept' stands in the place of 'slope'"):
        cj.curve_fit(line, T, y, constraints=cj.Constraint(lambda intercept, b: b, 0, 0))


@pytest.mark.slow
def test_a_dict_may_name_only_some():
    fit = cj.curve_fit(decay, T, decay(T, 30, 4), {"tau": 3}, bounds=({"height": 20}, np.inf))
    assert list(fit.params) == ["height", "tau"] and np.allclose([*fit.params.values()], [30, 4])
    fun = lambda p: (p["a"] + 1) ** 2 + (p["b"] + 2) ** 2  # noqa: E731
    found = cj.minimize(fun, {"a": 1, "b": 1}, bounds=({"a": 0}, None)).x
    assert found == pytest.approx({"a": 0, "b": -2})


def test_a_row_that_was_never_fitted_holds_nan():
    fits = cj.curve_fit_batch(line, T, [LINES.values[0], T * np.nan], nan_policy="omit")
    frame = fits.to_frame().drop(columns=["dof", "success", "status"]).values
    for values in fits.params, fits.stderr, fits.covariance, fits.chisqr, fits.predict(), frame:
        assert np.isfinite(values[0]).all() and np.isnan(values[1]).all()


@pytest.mark.parametrize("option", ["gtol", "ftol"])
def test_a_loose_tolerance_ends_a_fit_sooner_in_any_units(option):
    y = decay(T, 3, 2) + NOISE[0]
    full = cj.curve_fit(decay, T, y, [1, 1])
    for unit in 1, 1e-9:
        loose = cj.curve_fit(decay, T, unit * y, [unit, 1], **{option: 0.1})
        assert (
            loose.success and loose.nfev < full.nfev and loose.chisqr < 1.2 * unit**2 * full.chisqr
        )


@pytest.mark.parametrize("chunks", [None, (2, 2, 0, 2)])
def test_a_bare_array_has_the_layout_of_the_data(chunks):
    sigma = np.random.default_rng(1).uniform(0.1, 1, (6, 6))
    data = LINES.T if chunks is None else LINES.T.chunk(site=chunks)
    wanted = [np.polyfit(T, y, 1, w=1 / v) for y, v in zip(LINES.values, sigma.T, strict=True)]
    found = labelled_fit(lambda t, c: c[0] * t + c[1], data, "time", {"c": np.ones(2)}, sigma)
    sigma[0] *= 10  # A lazy fit must not see this.
    np.testing.assert_allclose(found.params, wanted, rtol=1e-6)
    with pytest.raises(ValueError, match="Pass it as a DataArray"):
        labelled_fit(line, data, "time", sigma=sigma[0])


@pytest.mark.slow
def test_scipys_containers_args_and_tol():
    row = {"type": "ineq", "fun": lambda x, a, b: b - a * x[0] - x[1], "args": np.array([2.0, 1])}
    for rows in np.array([row]), iter([row]), {"budget": row}.values():
        found = so.minimize(bowl, [0, 0], method=conic, constraints=rows, tol=1e-30)
        assert found.success and found.fun == pytest.approx(8)
    with pytest.raises(TypeError, match="not a comparison"):
        so.minimize(bowl, [0, 0], method=conic, constraints={"type": "eq", "fun": lambda x: x > 1})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_the_multipliers_are_those_of_slsqp():
    rows = [
        so.LinearConstraint([[1, 0, 0], [0, 1, 0]], [-1, 0.5], [1, 0.5]),
        {"type": "ineq", "fun": lambda x: 1.5 - x[2]},
    ]
    wanted, found = (
        so.minimize(lambda x: ((x - 3) ** 2).sum(), np.zeros(3), method=m, constraints=rows)
        for m in ("SLSQP", conic)
    )
    # SciPy gives them since 1.16.
    np.testing.assert_allclose(
        found.multipliers, wanted.get("multipliers", [-5, 3, 0, 4]), atol=1e-5
    )


def test_scipys_forms_in_least_squares():
    def residuals(x, a, b):
        return np.array([a * (x[1] - x[0] ** 2), b - x[0], 0.1 * x[1]])

    def callback(*, intermediate_result):
        seen.append(intermediate_result)

    seen, options = [], {"args": [10, 1], "gtol": 3e-16, "ftol": 1e-15}
    found = cj.least_squares(residuals, [-1.2, 1], callback=callback, **options)
    assert found.success and seen[-1]["nfev"] == len(seen) + 1
    np.testing.assert_allclose(found.x, so.least_squares(residuals, [-1.2, 1], **options).x, 1e-6)
    np.testing.assert_allclose(seen[-1].fun, found.fun, atol=1e-8)


def test_the_same_labels_in_two_orders_are_refused():
    def line(x, slope, intercept):
        return slope * x + intercept

    x = pd.Series(np.arange(6.0))
    y = (2 * x + 1).sample(frac=1, random_state=0)
    for call in (
        lambda: cj.curve_fit(line, x, y),
        lambda: cj.curve_fit(lambda v, a: a * v.t, x.to_frame("t"), y),
        lambda: cj.curve_fit(line, x.loc[y.index], y, sigma=x + 1),
        lambda: cj.curve_fit_batch(line, [x[:4], x], [x[:4], y]),
        lambda: cj.curve_fit(line, x.to_xarray(), y.to_xarray()),
        lambda: cj.curve_fit_batch(line, x, x.to_frame().T, sigma=y.to_frame().T),
        lambda: cj.minimize(lambda v: v @ v, x, bounds=(-y, None)),
    ):
        with pytest.raises(ValueError, match="labels of (ydata|x0) in another order"):
            call()
    # An index with other labels says nothing about the pairs.
    for own in x.loc[y.index], x.loc[y.index].set_axis(list("abcdef")):
        np.testing.assert_allclose(cj.curve_fit(line, own, y).params, [2, 1])


@pytest.mark.parametrize("labelled", [pd.Series, lambda v: pd.Series(v).to_xarray()])
def test_labels_that_name_parameters_are_read_by_name(labelled):
    def wave(x, a, k):
        return a * np.sin(k * x)

    x = np.linspace(0, 4, 20)
    fit = cj.curve_fit(wave, x, wave(x, 2, 5), labelled({"k": 5.1, "a": 1.0}))
    np.testing.assert_allclose(fit.params, [2, 5])
    lower = labelled({"b": 2.0, "a": -5.0})
    found = cj.least_squares(lambda p: [p["a"] - 1, p["b"]], {"a": 0, "b": 3}, bounds=(lower, 9))
    assert (found.x["a"], found.x["b"]) == pytest.approx((1, 2))


def test_labelled_bounds_of_many_starts_are_read_by_name():
    def fun(p):
        return (p["a"] - 1) ** 2 + p["b"] ** 2

    starts = {"a": np.array([0, 0.3]), "b": np.array([3, 4.0])}
    lower, upper = pd.Series({"b": 2, "a": -5}), pd.Series({"a": 0.5, "b": 9})
    for own, low in (starts, lower), (pd.DataFrame(starts), lower), (2, lower.to_dict()):
        best = cj.multistart(fun, (low, upper), starts=own)
        assert (best.x["a"], best.x["b"]) == pytest.approx((0.5, 2))


def test_sides_starts_and_members_with_labels_in_two_orders_are_refused():
    one = pd.Series({"a": 1.0, "b": 2.0})
    other = one.iloc[::-1]
    for call in (
        lambda: cj.minimize(lambda x: x @ x, [0, 0], bounds=(-one, other)),
        lambda: cj.minimize(lambda x: x @ x, one, constraints=cj.Constraint(abs, other)),
        lambda: cj.minimize(lambda x: x @ x, [1, 1], constraints=cj.Constraint(abs, -one, other)),
        lambda: cj.multistart(lambda x: x @ x, (-one, other)),
        lambda: cj.multistart(lambda x: x @ x, None, starts=[one, other]),
        lambda: cj.multistart(lambda x: x @ x, (-other, other), starts=[one, one]),
        lambda: cj.minimize_batch(lambda x, c: (x - c) ** 2, one, other),
        lambda: cj.least_squares_batch(lambda x, c: x - c, one, other.to_xarray()),
        lambda: cj.least_squares_batch(lambda x, c, d: x - c * d, np.zeros(2), (one, other)),
    ):
        with pytest.raises(ValueError, match="in another order"):
            call()
    # Columns go by name, so their order is free.
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]})
    both = frame, frame[["b", "a"]]
    found = cj.least_squares_batch(lambda x, c, d: x - c.a - d.a, np.zeros(2), both)
    np.testing.assert_allclose(found.x, [2, 4])
