"""One data set gives one fit, however it is held."""

import array
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest

import conic_jax as cj

from ..support.reference import P0, TRUTH, X, Y, assert_agrees, noisy, row, scipys, uptake

pytestmark = pytest.mark.lenient

UNITS = pint.UnitRegistry()
GAPS = np.isin(X, [3, 11])
WHOLE, GAPPED = scipys(uptake, X, Y, TRUTH), scipys(uptake, X[~GAPS], Y[~GAPS], TRUTH)


def native(v):
    return v.astype(v.dtype.newbyteorder("="))


CONTAINERS = {
    "array": np.asarray,
    "strided": lambda v: np.repeat(v, 2)[::2],
    "list": lambda v: v.tolist(),
    "tuple of scalars": tuple,
    "objects": lambda v: np.array([decimal.Decimal(u) for u in v.tolist()]),
    "buffer": lambda v: array.array("d", v.tolist()),
    "masked": np.ma.array,
    "pandas": lambda v: pd.Series(native(v), index=range(len(v), 0, -1)),
    "nullable": lambda v: pd.array(native(v)),
    "polars": lambda v: pl.Series(native(v)),
    "quantity": lambda v: UNITS.Quantity(v, "s"),
    "jax": lambda v: jnp.asarray(native(v)),
}
INTEGERS, FLOATS = ["i2", "u2", ">i2", "i4", ">u4", "i8", "u8"], ["f4", ">f4", "f8", ">f8"]


@pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])
def test_every_container_dtype_and_scale_gives_the_same_fit(wide):
    rng, refused = np.random.default_rng(wide), 0
    kinds = [rng.permutation(list(CONTAINERS) * 5) for _ in "xy"]
    for of_x, of_y in zip(*kinds, strict=True):
        scale = 10.0 ** (rng.integers(-140, 140) if wide else rng.integers(-40, 40))
        scale = rng.choice([1, scale])
        y_types = INTEGERS + FLOATS if scale == 1 else FLOATS[2:]
        with jax.enable_x64(wide), np.errstate(over="ignore"):
            x = CONTAINERS[of_x](X.astype(rng.choice(["u1", "i1", *INTEGERS, *FLOATS])))
            scale = 1 if of_y == "jax" else scale  # JAX itself would narrow it.
            y = CONTAINERS[of_y]((Y * scale).astype(rng.choice(y_types)))
            units = np.array([scale, 1, scale])
            try:
                fit = cj.curve_fit(uptake, x, y, P0 * units)
            except ValueError as error:
                assert "float32" in str(error) and not wide and not 1e-33 < scale < 1e35
                refused += 1
            else:
                assert_agrees(fit, WHOLE, units)
    assert refused < 8


@pytest.mark.parametrize(
    "rows",
    [
        [np.ma.array(np.where(GAPS, -999, Y).astype(int), mask=GAPS)] * 2,
        (list(np.ma.array(Y, mask=GAPS)),) * 2,
        [[None if gap else v for v, gap in zip(Y, GAPS, strict=True)]] * 2,
        [pd.Series(Y, dtype="Int64").mask(GAPS)] * 2,
        [pl.Series(Y).scatter(np.flatnonzero(GAPS), None)] * 2,
        pd.DataFrame([Y, Y], dtype="Float64").mask(np.stack([GAPS, GAPS])),
    ],
    ids=["masked integers", "masked items", "None", "pandas", "polars", "frame"],
)
def test_what_is_missing_stays_so_at_any_depth(rows):
    assert_agrees(row(cj.curve_fit_batch(uptake, X, rows, P0, nan_policy="omit"), 1), GAPPED)
    with pytest.raises(ValueError, match=r"ydata holds a NaN at \[0, 2\]"):
        cj.curve_fit_batch(uptake, X, rows, P0)


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame])
def test_integers_do_not_wrap_and_still_index(table):
    def model(d, cubic, levels):
        return cubic * d["days"] ** 3 + levels[d["group"]]

    days, group = np.arange(20, dtype="u2") * 150, np.arange(20) % 2
    columns = {"days": days, "group": group, "spare": np.full(20, np.nan), "site": ["a"] * 20}
    y = noisy(3e-10 * days.astype(float) ** 3 + 2 * group, 0.1)
    wanted = scipys(lambda x, a, b, c: 1e-10 * a * x**3 + np.where(group, c, b), days * 1.0, y, P0)
    fit = cj.curve_fit(model, table(columns), y, {"cubic": 1e-10, "levels": np.ones(2)})
    assert_agrees(fit, wanted, np.array([1e-10, 1, 1]))


@pytest.mark.slow
def test_integer_arguments_of_any_function_do_not_wrap():
    counts = np.array([60_000, 80_000])
    result = cj.minimize(lambda x, n: (x - jnp.sqrt(jnp.sum(n * n)) / 1e5) ** 2, 0.0, (counts,))
    assert result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_tables_and_series_as_arguments():
    frame = pd.DataFrame({"x": X, "y": Y})
    by_series = cj.least_squares(lambda p, x, y: uptake(x, *p) - y, P0, (frame.x, frame.y))
    by_frame = cj.least_squares(lambda p, d: uptake(d["x"], *p) - d.y, P0, (frame,))
    np.testing.assert_allclose([by_series.x, by_frame.x], [WHOLE[0]] * 2, rtol=1e-6)
    each = cj.minimize_batch(lambda v, d: (v - d["y"] / d["x"]) ** 2, np.zeros(20), (frame,))
    np.testing.assert_allclose(each.x, Y / X, rtol=1e-6)


def test_units_are_converted_or_refused_by_name():
    x, y = X * UNITS.minute, Y * UNITS.mV
    fit = cj.curve_fit(uptake, x, y, [0.7 * UNITS.V, 360 * UNITS.s, 0], 0.012 * UNITS.V, True)
    assert_agrees(fit, scipys(uptake, X, Y, TRUTH, sigma=12, absolute_sigma=True))
    np.testing.assert_allclose(fit.band(120 * UNITS.s), fit.band(2.0))
    with pytest.raises(ValueError, match="sigma has the unit 'second'"):
        cj.curve_fit(uptake, x, y, P0, 12 * UNITS.s)
    with pytest.raises(ValueError, match="sigma has the unit 'volt'"):
        cj.curve_fit(uptake, X, Y, P0, 0.012 * UNITS.V)


@pytest.mark.parametrize(
    "fit, x, y, words",
    [
        (cj.curve_fit_batch, X, np.stack([Y] * 7, axis=1), "ydata.T"),
        (cj.curve_fit, X[:, None], Y, "shape"),
        (cj.curve_fit, X, Y[:, None], "shape"),
        (cj.curve_fit, X, Y.astype(str), "ydata must be an array of real numbers"),
        (cj.curve_fit, pd.date_range("2020", periods=20), Y, "xdata must be an array of real"),
    ],
)
def test_shapes_and_types_that_would_fit_by_accident_are_refused(fit, x, y, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(uptake, x, y, P0)
