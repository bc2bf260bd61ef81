"""Fits along a dimension of a labelled array, lazily if Dask holds it."""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from conic_jax._api.curve_fit import curve_fit_batch
from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.context import setting
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._fit.reading.parameters import read_p0
from conic_jax._fit.reading.ready import ReadyModel, completed
from conic_jax._inputs.precision import needs_double
from conic_jax._inputs.units import unit_of
from conic_jax._problem.bounds import two_sides
from conic_jax._results.fit import Fit
from conic_jax._results.frame import STATUS_NAMES
from conic_jax._trace.copying import Copier

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = ["curve_fit"]

# The variables of the result, with their own dimensions and their dtype, if it is not the fit's.
_OUTPUTS: dict[str, tuple[tuple[str, ...], type | None]] = {
    "params": (("param",), None),
    "stderr": (("param",), None),
    "covariance": (("param", "param_2"), None),
    "chisqr": ((), None),
    "dof": ((), np.int32),
    "success": ((), bool),
    "status": ((), np.int32),
}
_OVER_POINTS = "xdata", "sigma", "sigma_x"
# A batch uses every core, and two threads that fitted at once would each compile.
_ONE_AT_A_TIME = threading.Lock()


@dataclasses.dataclass(frozen=True)
class _Labelled:
    """Stands for a labelled array among the arguments, by its place among those."""

    index: int
    over_points: bool
    varies: bool


def _mapped(function: Callable[[Any], object], value: PyTree) -> PyTree:
    """As `jax.tree.map`, but a dict keeps its order, which is that of the parameters."""
    if type(value) is dict:
        return {key: _mapped(function, v) for key, v in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, v) for v in value)
    return function(value)


@dataclasses.dataclass(frozen=True)
class _ChunkFit:
    """Fits one chunk. All are padded to `rows`, if that is given, so that one program serves."""

    model: UserCallable
    arguments: dict[str, PyTree]
    point_axes: int
    rows: int | None
    parameters: int
    x64: bool

    def _fit(self, arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> Fit:
        curve, size = arrays[0].shape[len(shape) :], math.prod(shape)
        rows = self.rows or size

        def filled(slot: object) -> object:
            if not isinstance(slot, _Labelled):
                return slot
            own = curve if slot.over_points else ()
            whole = np.broadcast_to(arrays[slot.index], shape + own)
            if not slot.varies:
                return whole[(0,) * len(shape)]
            whole = whole.reshape(size, *own)
            return whole if rows == size else whole[np.minimum(np.arange(rows), size - 1)]

        arguments = _mapped(filled, self.arguments)
        if isinstance(p0 := arguments["p0"], dict):
            # An array parameter must not be taken for one number a row.
            for name, given in self.arguments["p0"].items():
                if not isinstance(given, _Labelled) and np.ndim(given):
                    p0[name] = np.broadcast_to(given, (rows, *np.shape(given)))
        return curve_fit_batch(self.model, **arguments)

    def __call__(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        shape = arrays[0].shape[: -self.point_axes]
        real = np.float64 if self.x64 else np.float32
        outputs: list[np.ndarray] = [
            np.empty(shape + (self.parameters,) * len(own), kind or real)
            for own, kind in _OUTPUTS.values()
        ]
        if size := math.prod(shape):
            with _ONE_AT_A_TIME, jax.enable_x64(self.x64):
                fit = self._fit(arrays, shape)
                flat = dict(zip(("params", "stderr"), fit._values_and_errors, strict=True))
                for name, output in zip(_OUTPUTS, outputs, strict=True):
                    found = np.asarray(flat[name] if name in flat else getattr(fit, name))
                    output[...] = found[:size].reshape(output.shape)
        return tuple(outputs)


def _read_dims(data: DataArray, dim: Any) -> list[Hashable]:
    dims = list(dim) if isinstance(dim, list | tuple) and dim not in data.dims else [dim]
    if not dims or len(set(dims)) < len(dims) or not set(dims) <= set(data.dims):
        raise ValueError(
            f"dim is {dim!r}, but data has the dimensions {data.dims}. Give some of them."
        )
    if clash := {"param", "param_2"} & {*data.dims, *data.coords}:
        raise ValueError(f"The result needs the name {clash.pop()!r}. Rename that of data.")
    return dims


def _coordinates(data: DataArray, dims: list[Hashable]) -> PyTree:
    for name in dims:
        if data[name].dtype.kind not in "fiu":
            raise TypeError(
                f"The coordinate {name!r} has dtype {data[name].dtype}, but a model needs numbers. "
                "Pass those as xdata, for example the days since the first date."
            )
    each = tuple(data[name].astype(float) for name in dims)
    return each[0] if len(each) == 1 else each


def _with_layout(name: str, value: Any, data: DataArray, dims: list[Hashable]) -> Any:
    """A bare array that varies over more than the points is laid out as `data` is."""
    shape, curve = np.shape(value), tuple(data.sizes[k] for k in data.dims if k in dims)
    label = functools.partial(require("xarray", "xarray").DataArray, value)
    if name not in _OVER_POINTS:
        others = [k for k in data.dims if k not in dims]
        return label(dims=others) if shape == tuple(map(data.sizes.get, others)) else value
    if name == "sigma" and shape == (math.prod(curve),) * 2 and np.array_equal(value, value.T):
        return value  # A covariance matrix.
    last, along = data.dims[-len(shape) :], tuple(k for k in data.dims if k in dims)
    pairs = zip(shape, data.shape[-len(shape) :], strict=False)
    broadcasts = len(shape) <= data.ndim and all(have in (1, want) for have, want in pairs)
    if shape == curve:
        if broadcasts and last != along and name != "xdata":
            raise ValueError(
                f"{name} has shape {shape}, so it may run over {along} or over {last}. Pass it as "
                "a DataArray."
            )
        return label(dims=along)
    if broadcasts and (name != "xdata" or shape == data.shape):
        return label(dims=last).squeeze([k for k, n in zip(last, shape, strict=True) if n == 1])
    return value


def _laid_out(name: str, value: Any, data: DataArray, dims: list[Hashable]) -> Any:
    """The argument, with labels on the bare arrays in it that follow the data."""

    def each(leaf: Any) -> Any:
        bare = isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim and leaf.dtype.kind in "iufc"
        return _with_layout(name, leaf, data, dims) if bare else leaf

    if name == "bounds" and value is not None:
        return tuple(_laid_out("p0", side, data, dims) for side in value)
    if name == "p0" and isinstance(value, np.ndarray | jax.Array):  # The parameters are last.
        return (
            _mapped(each, list(np.moveaxis(np.asarray(value), -1, 0))) if value.ndim > 1 else value
        )
    if name == "sigma" and type(value) in (list, tuple) and unit_of(value) is None:
        value = np.asarray(value)
    return _mapped(each, value) if name in (*_OVER_POINTS, "p0", "priors") else value


def _labelled(
    data: DataArray, dims: list[Hashable], arguments: dict[str, PyTree]
) -> tuple[list[DataArray], dict[str, PyTree]]:
    """The labelled arrays, `data` first, and the arguments with a `_Labelled` for each."""
    xarray, arrays = require("xarray", "xarray"), [data]

    def slot(name: str, value: Any) -> object:
        if not isinstance(value, xarray.DataArray):
            return value
        over_points = name in _OVER_POINTS
        if extra := set(value.dims) - (set(data.dims) - (set() if over_points else set(dims))):
            raise ValueError(
                f"{name} cannot vary over the dimension {extra.pop()!r}. Select from it."
            )
        varies = bool(set(value.dims) - set(dims))
        if over_points:
            value = value.expand_dims({k: data.sizes[k] for k in dims if k not in value.dims})
        arrays.append(value.reset_coords(drop=True))
        return _Labelled(len(arrays) - 1, over_points, varies)

    slots = {
        name: _mapped(functools.partial(slot, name), _laid_out(name, value, data, dims))
        for name, value in arguments.items()
    }
    return arrays, slots | {"ydata": _Labelled(0, True, True)}


def _chunked(arrays: list[DataArray], dims: list[Hashable]) -> tuple[list[DataArray], int]:
    """The arrays in the same chunks, each of whole curves, and the rows of the largest."""
    data = arrays[0]
    others = [k for k in data.dims if k not in dims]
    if data.chunks is None or any(len(data.chunksizes[k]) > 1 for k in dims):
        data = data.chunk(dict.fromkeys(dims, -1) | dict.fromkeys(others, "auto"))
    sizes = dict(data.chunksizes)
    alike = [v.chunk({k: sizes[k] for k in v.dims}) for v in arrays[1:]]
    return [data, *alike], math.prod(max(sizes[k]) for k in others)


def _labels(model: UserCallable, p0: PyTree) -> list[str]:
    example = _mapped(lambda v: 1.0 if isinstance(v, _Labelled) else v, p0)
    if isinstance(model, ReadyModel):
        model, example = model._function, completed(example, model)
    return read_p0(model, example, None)[0].labels


def curve_fit(
    model: UserCallable,
    data: DataArray,
    dim: Hashable | Sequence[Hashable],
    p0: PyTree = None,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    *,
    xdata: PyTree = None,
    **options: Any,
) -> Dataset:
    """Fit `model` along `dim`, at each place of the other dimensions. NaNs are left out.

    If Dask holds the data, so it does the result, and each chunk is fitted when it is computed.

    Args:
        dim: The dimension of the points, or several. The model gets its coordinate, or a tuple of
            theirs, each in the shape of a curve.
        xdata: Takes the place of those coordinates.
        options: Those of `curve_fit_batch`. A `DataArray` may stand for `xdata`, `sigma`, `sigma_x`
            and any entry of `p0`, `bounds` or `priors`, and is matched by its labels. A bare array
            has the layout of `data`.

    Returns:
        A `Dataset` with the other coordinates. It has `params` and `stderr` over `"param"`,
        `covariance` over `"param"` and `"param_2"`, `chisqr`, `dof`, `success` and `status`.
        The attributes `flag_values` and `flag_meanings` of the last say what its numbers mean.

    >>> import xarray as xr
    >>> from conic_jax.adapters.xarray import curve_fit
    >>> data = xr.DataArray([[2.1, 3.9, 6], [3, 6, 9]], {"site": ["a", "b"], "time": [1, 2, 3]})
    >>> found = curve_fit(lambda t, speed: speed * t, data, "time")
    >>> round(float(found.params.sel(site="b", param="speed")), 3)
    3.0
    """
    xarray = require("xarray", "xarray")
    if not isinstance(data, xarray.DataArray):
        raise TypeError(f"data must be a DataArray, not a {type(data).__name__}. Pick a variable.")
    dims = _read_dims(data, dim)
    if refused := {"axis", "history"} & set(options):
        raise TypeError(f"This adapter takes no argument {refused.pop()!r}. Use curve_fit_batch.")
    if options.get("bounds") is not None:
        options["bounds"] = two_sides(options["bounds"])
    xdata = _coordinates(data, dims) if xdata is None else xdata
    given = {"xdata": xdata, "p0": p0, "sigma": sigma, "absolute_sigma": absolute_sigma}
    arrays, arguments = _labelled(data, dims, {"nan_policy": "omit"} | given | options)
    labels, rows = _labels(model, arguments["p0"]), None
    cores = [[k for k in dims if k in v.dims] for v in arrays]
    if any(v.chunks is not None for v in arrays):
        if options.get("shared") is not None:
            raise ValueError("shared needs all rows at once, and Dask fits them apart. Load data.")
        # The fit runs later, and must then read what it would now.
        arrays, rows = _chunked([v if v.chunks else v.copy() for v in arrays], dims)
        model, arguments = Copier()((model, arguments))
    x64 = bool(setting("enable_x64")) or needs_double((data, xdata), (p0, sigma))
    real = np.dtype(np.float64 if x64 else np.float32)
    found = xarray.apply_ufunc(
        _ChunkFit(model, arguments, len(dims), rows, len(labels), x64),
        *arrays,
        input_core_dims=cores,
        output_core_dims=[list(own) for own, _ in _OUTPUTS.values()],
        keep_attrs=False,
        dask="parallelized",
        output_dtypes=[dtype or real for _, dtype in _OUTPUTS.values()],
        dask_gufunc_kwargs={"output_sizes": dict.fromkeys(("param", "param_2"), len(labels))},
    )
    coordinates = {k: v for k, v in data.coords.items() if not set(v.dims) & set(dims)}
    result = xarray.Dataset(dict(zip(_OUTPUTS, found, strict=True)))
    codes = np.array(sorted(Status), np.int32)
    result["status"].attrs |= {"flag_values": codes, "flag_meanings": " ".join(STATUS_NAMES)}
    return result.assign_coords(coordinates | {"param": labels, "param_2": labels})
