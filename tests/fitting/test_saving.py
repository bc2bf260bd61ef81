"""Saved fits. Those in `saved/` are of released formats, and must open in every later release."""

import collections
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conic_jax as cj
from conic_jax import models

KEPT = Path(__file__).parent / "saved"
T = np.linspace(0, 4, 12)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def log_rate(t, count, rate):
    return np.log(count * rate) - rate * t


def of_table(table, slope, offsets):
    return slope * table["t"] + offsets[table["group"]]


Y = decay(T, 2, 1) + np.random.default_rng(0).normal(0, 0.02, (4, 12))
TIES = {"rate": lambda height: height / 2}
PEAK = models.gaussian + models.constant
TABLE = pd.DataFrame({"t": T, "group": np.arange(12) % 2, "note": "text"})
# For each kind, its model and how it is fitted.
KINDS = {
    "fit": (decay, lambda: cj.curve_fit(decay, T, Y[0], bounds=(0, 9), history=True)),
    "tied": (decay, lambda: cj.curve_fit(decay, T, Y[0], ties=TIES, priors={"height": (2, 1)})),
    "cube": (decay, lambda: cj.curve_fit_batch(decay, T, Y.reshape(2, 2, 12), axis=-1)),
    "batch": (decay, lambda: cj.curve_fit_batch(decay, T, Y)),
    "ragged": (
        decay,
        lambda: cj.curve_fit_batch(decay, [T, T[:7]], [Y[0], Y[1, :7]], shared="rate"),
    ),
    "peak": (
        PEAK,
        lambda: cj.curve_fit(PEAK, T, np.exp(-((T - 2) ** 2)) + Y[0] - Y[1], sigma_x=0.1),
    ),
    "table": (
        of_table,
        lambda: cj.curve_fit(of_table, TABLE, Y[0], {"slope": 1, "offsets": [0, 0]}),
    ),
    "events": (log_rate, lambda: cj.density_fit(log_rate, T, total=lambda count: count)),
}


def test_a_new_process_gets_the_same_reports(tmp_path):
    reports = {}
    for name, (_, fit) in KINDS.items():
        (found := fit()).save(tmp_path / name)
        reports[name] = found.report()
    assert sorted(v.name for v in tmp_path.iterdir()) == sorted(KINDS)
    code = f"""
import json, os, sys
sys.path.insert(0, {str(Path(cj.__file__).parent.parent)!r})
import conic_jax
print(json.dumps({{name: conic_jax.load(name).report() for name in os.listdir()}}))
"""
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert json.loads(output) == reports


@pytest.mark.parametrize("name", KINDS)
def test_the_first_format_opens(name):
    (model, fit), path = KINDS[name], KEPT / f"version_1_{name}.npz"
    loaded, fresh, x = cj.load(path, model), fit(), T if name == "events" else None
    with np.load(path) as plain:
        np.testing.assert_array_equal(plain["covariance"], loaded.covariance)
    np.testing.assert_allclose(loaded.covariance, fresh.covariance, rtol=1e-4)
    np.testing.assert_allclose(np.hstack(loaded.band(x)[1]), np.hstack(fresh.band(x)[1]), 1e-4)
    np.testing.assert_allclose(loaded.aic, fresh.aic, rtol=1e-6)


def test_what_needs_functions_says_so():
    path = KEPT / "version_1_tied.npz"
    with pytest.raises(TypeError, match="Pass the model to load"):
        cj.load(path).predict()
    with pytest.raises(ValueError, match="need this fit's ties"):
        cj.load(path, decay).profile_intervals()
    with pytest.raises(ValueError, match="not the one"):
        cj.load(path, lambda t, height, rate: height + rate * t)
    assert cj.load(path, decay, ties=TIES).profile_intervals().success


def test_files_that_are_truncated_foreign_or_newer(tmp_path):
    path, whole = tmp_path / "fit.npz", (KEPT / "version_1_fit.npz").read_bytes()
    for size in 0, 3, 100, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            cj.load(path)
    for write in (lambda: path.write_text("x,y")), lambda: np.savez(path, a=np.array([{}])):
        write()
        with pytest.raises(ValueError, match="no saved fit"):
            cj.load(path)
    with np.load(KEPT / "version_1_fit.npz") as plain:
        np.savez(path, **dict(plain) | {"version": 2})
    with pytest.raises(ValueError, match="Upgrade"):
        cj.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    X = collections.namedtuple("X", "t")
    fit, path = cj.curve_fit(lambda x, a: a * x.t, X(T), Y[0]), tmp_path / "fit.npz"
    fit.save(path)

    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(cj.load(path, lambda x, a: a * x.t).residuals, fit.residuals)
