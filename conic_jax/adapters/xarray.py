"""Fits along a dimension of a labelled array, lazily if Dask holds it."""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._fitting.curve_fit import curve_fit_batch
from .._fitting.reading.parameters import read_p0, two_sides
from .._fitting.reading.ready import ReadyModel, completed
from .._fitting.results.fit import Fit
from .._numerics.aliases import PyTree, UserCallable
from .._numerics.context import setting
from .._numerics.optional import require
from .._problem.closures import Copier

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
# A batch uses every core, and two threads that fitted at once would each compile.
_ONE_AT_A_TIME, _RECEIVING = threading.Lock(), threading.Lock()
_received: dict[uuid.UUID, _Job] = {}
_MOST_RECEIVED = 16


@dataclasses.dataclass(frozen=True)
class _Slot:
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
class _Job:
    """Fits one chunk. All are padded to `rows`, if that is given, so that one program serves."""

    model: UserCallable
    arguments: dict[str, PyTree]
    point_axes: int
    rows: int | None
    x64: bool
    name: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, tuple(vars(self).values())

    def _fit(self, arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> Fit:
        curve, size = arrays[0].shape[len(shape) :], math.prod(shape)
        rows = self.rows or size

        def filled(slot: object) -> object:
            if not isinstance(slot, _Slot):
                return slot
            own = curve if slot.over_points else ()
            whole = np.broadcast_to(arrays[slot.index], shape + own)
            if not slot.varies:
                return whole[(0,) * len(shape)]
            whole = whole.reshape(size, *own)
            return whole if rows == size else whole[np.minimum(np.arange(rows), size - 1)]

        return curve_fit_batch(self.model, **_mapped(filled, self.arguments))

    def __call__(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        shape = arrays[0].shape[: -self.point_axes]
        with _ONE_AT_A_TIME, jax.enable_x64(self.x64):
            fit = self._fit(arrays, shape)
            flat = {"params": fit._result.x, "stderr": fit._estimate.stderr}
            found = [
                np.asarray(flat[name] if name in flat else getattr(fit, name)) for name in _OUTPUTS
            ]
        real = np.float64 if self.x64 else np.float32
        pairs = zip(found, _OUTPUTS.values(), strict=True)
        typed: list[np.ndarray] = [
            v[: math.prod(shape)].astype(kind or real) for v, (_, kind) in pairs
        ]
        return tuple(v.reshape(shape + v.shape[1:]) for v in typed)


def _unpickled(*fields: Any) -> _Job:
    """A worker is sent the job with every chunk. It keeps the first, whose model it has traced."""
    job = _Job(*fields)
    with _RECEIVING:
        for oldest in list(_received)[:-_MOST_RECEIVED]:
            del _received[oldest]
        return _received.setdefault(job.name, job)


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


def _labelled(
    data: DataArray, dims: list[Hashable], arguments: dict[str, PyTree]
) -> tuple[list[DataArray], dict[str, PyTree]]:
    """The labelled arrays, `data` first, and the arguments with a `_Slot` for each."""
    xarray, arrays = require("xarray", "xarray"), [data]

    def slot(name: str, value: Any) -> object:
        if not isinstance(value, xarray.DataArray):
            return value
        over_points = name in ("xdata", "sigma", "sigma_x")
        if extra := set(value.dims) - (set(data.dims) - (set() if over_points else set(dims))):
            raise ValueError(
                f"{name} cannot vary over the dimension {extra.pop()!r}. Select from it."
            )
        varies = bool(set(value.dims) - set(dims))
        if over_points:
            value = value.expand_dims({k: data.sizes[k] for k in dims if k not in value.dims})
        arrays.append(value.reset_coords(drop=True))
        return _Slot(len(arrays) - 1, over_points, varies)

    slots = {k: _mapped(functools.partial(slot, k), value) for k, value in arguments.items()}
    return arrays, slots | {"ydata": _Slot(0, True, True)}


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
    example = _mapped(lambda v: 1.0 if isinstance(v, _Slot) else v, p0)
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
            and any entry of `p0` or `bounds`, and is matched by its labels.

    Returns:
        A `Dataset` with the other coordinates. It has `params` and `stderr` over `"param"`,
        `covariance` over `"param"` and `"param_2"`, `chisqr`, `dof`, `success` and `status`.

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
        arrays, rows = _chunked(arrays, dims)
        model = Copier()(model)  # It runs later, and must then read what it does now.
    x64 = bool(setting("enable_x64"))
    real = np.dtype(np.float64 if x64 else np.float32)
    found = xarray.apply_ufunc(
        _Job(model, arguments, len(dims), rows, x64),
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
    return result.assign_coords(coordinates | {"param": labels, "param_2": labels})
