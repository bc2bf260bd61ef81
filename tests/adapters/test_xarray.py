"""The xarray adapter, against xarray's own `curvefit`, in memory and through Dask."""

import dask
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import models
from conic_jax.adapters.xarray import curve_fit

RNG, START = np.random.default_rng(0), {"rate": 1.0, "height": 1.0}
TIME = xr.DataArray(np.linspace(0, 4, 12), dims="time")
RATES = xr.DataArray(RNG.uniform(0.5, 2, (5, 3)), {"y": np.arange(5) * 10, "x": list("abc")})
DATA = (2 * np.exp(-RATES * TIME)).transpose("y", "time", "x") + RNG.normal(0, 0.02, (5, 12, 3))
DATA = DATA.assign_coords(time=TIME, depth=RATES.variable, run=7)
DATA[1, 4:6, 2] = np.nan


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def test_it_matches_curvefit():
    found = curve_fit(decay, DATA, "time", START)
    theirs = DATA.curvefit("time", decay, p0=START, kwargs={"ftol": 1e-14, "xtol": 1e-14})
    assert list(found.param.values) == ["rate", "height"]
    found = found.sel(param=theirs.param, param_2=theirs.param.values)
    assert_allclose(found.params, theirs.curvefit_coefficients, rtol=1e-6)
    assert_allclose(found.covariance, theirs.curvefit_covariance, rtol=1e-4)
    assert_allclose(found.stderr**2, np.diagonal(found.covariance, axis1=2, axis2=3))
    assert found.success.all() and found.dof[1, 2] == 8 and found.status.dims == ("y", "x")
    xr.testing.assert_equal(found.depth.variable, DATA.depth.variable)
    assert found.run == 7 and "time" not in found.coords


@pytest.mark.parametrize("chunks", [None, {"y": 2}])
def test_labelled_arguments(chunks):
    data = DATA if chunks is None else DATA.chunk(chunks)
    sigma, heights = 0.01 * (1 + TIME), RATES.isel(y=0, drop=True) + 1
    bounds = {"height": heights}, {"height": heights}
    p0 = {"height": 1, "rate": RATES.T}
    found = curve_fit(decay, data, "time", p0, sigma, xdata=TIME * RATES, bounds=bounds).compute()
    fixed = [heights[1], -np.inf], [heights[1], np.inf]
    one = cj.curve_fit(decay, TIME * RATES[3, 1], DATA[3, :, 1], None, sigma, bounds=fixed)
    assert_allclose([found.params[3, 1], found.stderr[3, 1]], [one.params, one.stderr], rtol=1e-6)


def test_several_dimensions_and_a_ready_model():
    u, v = np.meshgrid(np.arange(7.0), np.arange(9.0), indexing="ij")
    spots = [models.gaussian_2d((u, v), 2, 3, k, 1, 1.5) for k in (3, 5)]
    found = curve_fit(models.gaussian_2d, xr.DataArray(spots, dims=("n", "u", "v")), ["u", "v"])
    assert_allclose(found.params.sel(param="center_y"), [3, 5])


def test_dask_is_lazy_and_compiles_once():
    gain = [1.0]

    def scaled(t, height, rate):
        return gain[0] * height * np.exp(-rate * t) + 1e-9

    compiled = []

    def heard(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def never(*_, **__):
        raise AssertionError("It computed.")

    with dask.config.set(scheduler=never):
        lazy = curve_fit(scaled, DATA.chunk({"y": 2, "x": 2}), "time", START)
    gain[0] = 100.0
    lazy.isel(y=0, x=0).compute()
    jax.monitoring.register_event_duration_secs_listener(heard)
    try:
        found = lazy.compute()
    finally:
        jax.monitoring.unregister_event_duration_listener(heard)
    assert not compiled and lazy.params.chunks == ((2, 2, 1), (2, 1), (2,))
    xr.testing.assert_allclose(found, curve_fit(decay, DATA, "time", START))
    xr.testing.assert_allclose(found, curve_fit(decay, DATA.chunk(time=1), "time", START))


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_of_two_workers():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        found = curve_fit(models.exponential, DATA.chunk(y=1), "time").compute()
    assert found.params.dtype == np.float64
    assert_allclose(found.params[..., ::-1], curve_fit(decay, DATA, "time", START).params, 1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dim": "tim"}, "dim is 'tim', but data has"),
        ({"data": DATA.to_dataset(name="v")}, "must be a DataArray"),
        ({"data": DATA.chunk(y=1), "shared": "rate"}, "shared needs all rows"),
        ({"p0": {"height": TIME, "rate": 1}}, "p0 cannot vary over the dimension 'time'"),
        ({"dim": "x"}, "coordinate 'x' has dtype"),
        ({"sigma": RATES.assign_coords(y=RATES.y + 1)}, "exact"),
        ({"axis": 0}, "no argument 'axis'"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve_fit(**{"model": decay, "data": DATA, "dim": "time"} | changes)
