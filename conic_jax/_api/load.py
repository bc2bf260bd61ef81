"""The public function that opens a saved fit."""

import dataclasses
import os
from collections.abc import Mapping

import numpy as np

from conic_jax._calls.entry import public
from conic_jax._core.aliases import UserCallable
from conic_jax._fit.reading.ready import ReadyModel
from conic_jax._fit.reading.snapshot import Snapshot, Version
from conic_jax._results import storage
from conic_jax._results.fit import Fit


def _with_functions(
    saved: Snapshot, model: UserCallable, ties: Mapping[str, UserCallable] | None, others: dict
) -> Snapshot:
    if not callable(model):
        raise TypeError(f"model must be callable, not {type(model).__name__}.")
    changes: dict = {
        "model": Version.of(model._function if isinstance(model, ReadyModel) else model)
    }
    if isinstance(model, ReadyModel):
        changes["components"] = Version.of(model._components)
    if ties is not None:
        if set(ties) != set(saved.options.tied):
            raise ValueError(
                f"ties names {list(ties)}, but the fit tied {list(saved.options.tied)}."
            )
        changes["ties"] = tuple(Version.of(ties[name]) for name in saved.options.tied)
    for name, function in others.items():
        if function is not None:
            if getattr(saved, name) is None or not callable(function):
                raise ValueError(f"{name} is only for a fit that had a function for it. Drop it.")
            changes[name] = Version.of(function)
    return dataclasses.replace(saved, **changes)


@public(start=["fit"])
def _check_model(fit: Fit) -> None:
    """Evaluate the model for one fitted member, which raises if χ² is not the saved one."""
    fitted = np.argwhere(np.isfinite(np.asarray(fit.chisqr)))
    if len(fitted):
        (fit.member(*fitted[0]) if fitted.size else fit)._model()


def load(
    path: str | os.PathLike,
    model: UserCallable | None = None,
    *,
    ties: Mapping[str, UserCallable] | None = None,
    total: UserCallable | None = None,
    loss: UserCallable | None = None,
) -> Fit:
    """Open a fit or a batch that `Fit.save` wrote. No code in the file is run, for it has none.

    Args:
        model: The model or density that was fitted. Without it the fit has its values, errors and
            report, but no curves or profiles. It is checked against the saved χ².
        ties, total, loss: Those functions of the fit, if it had any. Only profiles need them.

    >>> import pathlib, tempfile
    >>> import conic_jax as cj
    >>> line = lambda x, a: a * x
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cj.curve_fit(line, [1, 2, 3], [2, 4, 6]).save(path := pathlib.Path(folder, "line.npz"))
    ...     round(float(cj.load(path, line).predict(10.0)), 3)
    20.0
    """
    estimate, data, saved = storage.read(path)
    if model is None:
        if any(v is not None for v in (ties, total, loss)):
            raise TypeError("ties, total and loss are of no use without the model. Pass that too.")
        return Fit(estimate, data, saved)
    fit: Fit = Fit(
        estimate, data, _with_functions(saved, model, ties, {"total": total, "loss": loss})
    )
    try:
        _check_model(fit)
    except (TypeError, ValueError) as error:
        raise ValueError(f"model is not the one that {path} was fitted with: {error}") from None
    return fit
