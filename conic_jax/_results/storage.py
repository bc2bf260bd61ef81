"""The file of a saved fit. `docs/reference/file_format.md` describes it.

Released files must open for ever. So a change to the fields of a record below needs a new version,
and a step in `read` that brings older files up to it.
"""

import collections
import dataclasses
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from conic_jax._core.trees import is_array, is_concrete
from conic_jax._fit.covariance import Errors
from conic_jax._fit.estimate import Estimate, Pooled
from conic_jax._fit.reading.events import Events
from conic_jax._fit.reading.model import FitOptions, Points
from conic_jax._fit.reading.parameters import Parameters
from conic_jax._fit.reading.ragged import Grouping
from conic_jax._fit.reading.ready import Peak
from conic_jax._fit.reading.snapshot import MISSING, Snapshot
from conic_jax._inputs.tables import Table, Text
from conic_jax._problem.box import Box
from conic_jax._run.history import History
from conic_jax._run.squares.outcome import FitOutcome
from conic_jax._run.squares.problem import Priors

from .rows import RaggedPoints

FORMAT, VERSION = "conic_jax fit", 1
# Loading builds only these classes, and Python's own containers.
_RECORDS: dict[str, Any] = {
    "box": Box,
    "errors": Errors,
    "estimate": Estimate,
    "events": Events,
    "grouping": Grouping,
    "history": History,
    "options": FitOptions,
    "outcome": FitOutcome,
    "parameters": Parameters,
    "peak": Peak,
    "points": Points,
    "pooled": Pooled,
    "priors": Priors,
}
_KINDS = {kind: name for name, kind in _RECORDS.items()}
_SEQUENCES = {"tuple": tuple, "list": list}
_MAPPINGS: dict[str, Any] = {"dict": dict, "table": Table}
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError


def _array(values: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """What the rows of a batch share is stored once."""
    values, name = np.asarray(values), f"array_{len(arrays)}"
    arrays[name] = values[tuple(slice(None) if v else slice(1) for v in values.strides)]
    return {"kind": "array", "name": name, "shape": values.shape}


def _encoded(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The node as JSON, with its arrays put among the `arrays`."""
    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if is_array(node) or kind is complex:
        return _array(node, arrays)
    if kind is Text:
        text = node.array.astype(str) if node.array.dtype.kind in "OT" else node.array
        return {"kind": "text", "array": _array(text, arrays)}
    if kind in (tuple, list):
        return {"kind": kind.__name__, "items": [_encoded(v, arrays) for v in node]}
    if kind in (dict, Table):
        return {"kind": kind.__name__.lower(), "items": [_encoded(v, arrays) for v in node.items()]}
    if kind not in _KINDS and not (isinstance(node, tuple) and hasattr(node, "_fields")):
        raise TypeError(
            f"xdata holds a {kind.__name__}, which a file of data cannot. Pass the model what it "
            "needs as arrays, in a tuple or a dict."
        )
    names = getattr(node, "_fields", None) or [field.name for field in dataclasses.fields(node)]
    fields = {name: _encoded(getattr(node, name), arrays) for name in names}
    return {"kind": _KINDS.get(kind, "named tuple"), "fields": fields}


def _decoded(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    kind = node["kind"]
    if kind == "array":
        values = arrays[node["name"]]
        return (
            values
            if list(values.shape) == node["shape"]
            else np.broadcast_to(values, node["shape"])
        )
    if kind == "text":
        return Text(_decoded(node["array"], arrays))
    if "items" in node:
        return (_SEQUENCES | _MAPPINGS)[kind](_decoded(v, arrays) for v in node["items"])
    fields = {name: _decoded(v, arrays) for name, v in node["fields"].items()}
    record = collections.namedtuple("X", fields) if kind == "named tuple" else _RECORDS[kind]  # type: ignore[misc]
    return record(**fields)


def write(
    path: str | os.PathLike,
    estimate: Estimate,
    data: Points | RaggedPoints,
    saved: Snapshot,
    summary: Mapping[str, Any],
) -> None:
    """Write a fit. The `summary` is for readers that have only NumPy."""
    if not is_concrete((estimate, data)):
        raise TypeError("A file is no pytree, so save the fit outside jit, vmap and grad.")
    state = saved.__getstate__()
    contents = {
        "estimate": estimate,
        "data": data.as_plain() if isinstance(data, RaggedPoints) else data,
        "functions": [name for name in ("loss", "total") if state[name] is not None],
    } | {name: state[name] for name in ("options", "units", "y_unit", "stacked", "distrusted")}
    arrays: dict[str, Any] = {}
    description = json.dumps({name: _encoded(v, arrays) for name, v in contents.items()})
    arrays |= {"format": FORMAT, "version": VERSION, "description": description, **summary}

    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        with open(partial, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _arrays(path: str | os.PathLike) -> dict[str, np.ndarray]:
    foreign = ValueError(f"{path} is no saved fit. Give a file that Fit.save wrote.")
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                is_ours = "format" in archive and str(archive["format"]) == FORMAT
                version = int(archive["version"]) if is_ours else 0
                arrays = dict(archive) if is_ours and version <= VERSION else {}
        except (*_DAMAGE, OSError) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Use another copy."
            ) from None
    if not is_ours:
        raise foreign
    if version > VERSION:
        raise ValueError(
            f"{path} has version {version} of the format, which is newer than this release's "
            f"{VERSION}. Upgrade conic_jax."
        )
    return arrays


def read(path: str | os.PathLike) -> tuple[Estimate, Points | RaggedPoints, Snapshot]:
    """The parts of a saved fit. Its functions are all missing."""
    arrays = _arrays(path)
    try:
        found = {k: _decoded(v, arrays) for k, v in json.loads(str(arrays["description"])).items()}
        options, data = found["options"], found["data"]
        saved = Snapshot(
            model=MISSING,
            jac=None,
            loss=MISSING if "loss" in found["functions"] else None,
            total=MISSING if "total" in found["functions"] else None,
            ties=(MISSING,) * len(options.tied),
            components=None,
            options=options,
            units=found["units"],
            stacked=found["stacked"],
            y_unit=found["y_unit"],
            distrusted=found["distrusted"],
        )
        return (
            found["estimate"],
            RaggedPoints.of_plain(**data) if type(data) is dict else data,
            saved,
        )
    except (*_DAMAGE, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Use another copy.") from None
