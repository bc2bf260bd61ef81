"""Long frames of pandas and polars, and the other ways from a batch to one fit or a table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import conic_jax as cj
from conic_jax.adapters import frames
from conic_jax.adapters import xarray as labelled

T = np.linspace(0, 4, 12)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


Y = decay(T, 2, np.linspace(0.5, 2, 6)[:, None]) + np.random.default_rng(0).normal(0, 0.02, (6, 12))
KEYS = [("a", 1), ("a", 2), ("b", 1), ("b", 2), ("c", 1), (None, 1)]


def long_table():
    """One group has a gap, one has a single point, one has none, and one has no name."""
    y = Y.copy()
    y[1, 3], y[2, 1:], y[3] = np.nan, np.nan, np.nan
    rows = [
        (*key, t, v) for key, row in zip(KEYS, y, strict=True) for t, v in zip(T, row, strict=True)
    ]
    return pd.DataFrame(rows, columns=["drug", "line", "t", "y"]).sample(frac=1, random_state=0), y


@pytest.mark.parametrize("library", [pd, pl])
def test_the_groups_get_the_answers_of_the_batch(library):
    table, y = long_table()
    if library is pl:
        table = pl.DataFrame({k: [None if pd.isna(v) else v for v in table[k]] for k in table})
    bounds = 0, {"rate": 1.8}
    found = frames.curve_fit(decay, table, x="t", y="y", by=["drug", "line"], bounds=bounds)
    wanted = cj.curve_fit_batch(decay, T, y, nan_policy="omit", bounds=bounds)
    assert isinstance(found, library.DataFrame) and list(found["line"]) == [1, 2, 1, 2, 1, 1]
    assert list(found["drug"])[:5] == list("aabbc") and list(found["points"]) == [
        12,
        11,
        1,
        0,
        12,
        12,
    ]
    assert list(found["status"])[1:4] == ["SUCCESS", "TOO_FEW_POINTS", "TOO_FEW_POINTS"]
    assert list(found["rate_on_bound"]) == list(found["on_bound"]) == [False] * 5 + [True]
    np.testing.assert_allclose(found["rate"], wanted.params[:, 1], rtol=1e-6)
    np.testing.assert_allclose(found["rate_stderr"], wanted.stderr[:, 1], rtol=1e-5)
    np.testing.assert_allclose(found["aic"], wanted.aic, rtol=1e-6)


def test_columns_stand_for_options_and_an_index_for_keys():
    table = pd.DataFrame(
        {"t": np.tile(T, 6), "y": Y.ravel(), "error": 0.02, "first": Y[:, 0].repeat(12)}
    )
    table.index = pd.CategoricalIndex(np.arange(6).repeat(12), range(9), name="well")
    found = frames.curve_fit(
        decay, table, "t", "y", "well", ["first", 1], "error", True, shared="height"
    )
    wanted = cj.curve_fit_batch(decay, T, Y, None, 0.02, True, shared="height")
    np.testing.assert_allclose(found.rate_stderr, wanted.stderr[:, 1], rtol=1e-5)
    few = frames.curve_fit(decay, table[table.t == 0], "t", "y", "well")
    assert list(few.status) == ["TOO_FEW_POINTS"] * 6
    with pytest.raises(ValueError, match="varies within a group"):
        frames.curve_fit(decay, table, "t", "y", "well", ["y", 1])
    with pytest.raises(ValueError, match="y is 'Y'. Give one of the columns"):
        frames.curve_fit(decay, table, "t", "Y", "well")


def test_a_member_of_a_cube_and_a_frame_of_intervals():
    fits = cj.curve_fit_batch(decay, T, Y.reshape(2, 3, 12), {"rate": 1, "height": 1}, axis=-1)
    one, alone = fits.member(1, -1), cj.curve_fit(decay, T, Y[5], {"rate": 1, "height": 1})
    assert one.report() == alone.report()
    table = one.profile_intervals().to_frame()
    assert list(table) == ["rate_lower", "rate_upper", "height_lower", "height_upper", "success"]
    assert table.rate_upper[0] == pytest.approx(alone.profile_intervals().upper["rate"])
    for index in (1,), (2, 0), (0, 0.5):
        with pytest.raises(IndexError, match="shape"):
            fits.member(*index)


def test_a_labelled_status_says_what_its_numbers_mean():
    status = labelled.curve_fit(decay, xr.DataArray(Y, {"t": T}, ("well", "t")), "t").status
    meanings = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    assert meanings == {v.value: v.name for v in cj.Status}
