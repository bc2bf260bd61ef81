"""A model as it was fitted, for the bands and profiles that are asked for later."""

import dataclasses
import pickle
from typing import NoReturn

import numpy as np

from conic_jax._calls.residuals import adapted_like, adapted_loss
from conic_jax._core.aliases import EitherArray, Unit, UserCallable, XData
from conic_jax._inputs.containers import Units
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.agreement import distrust
from conic_jax._numpy.function import Example
from conic_jax._problem.box import Box, widest
from conic_jax._trace.copying import Copier

from .model import FitModel, FitOptions


def _missing_model(*_: object, **__: object) -> NoReturn:
    raise TypeError(
        "This fit came from a pickle, and its model could not be pickled. To keep bands and "
        "profiles, define the model with def at the top level of a module."
    )


def _same(first: object, second: object) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    return np.array_equal(first, second)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class Version:
    """The user's `function`, what it `read` at the time of the fit, and a `copy` that still does.

    Two fits have one structure as pytrees only if their versions are equal.
    """

    function: UserCallable
    read: list[object]
    copy: UserCallable

    @classmethod
    def of(cls, function: UserCallable) -> "Version":
        copier = Copier()
        return cls(function, copier.seen, copier(function))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Version) or len(self.read) != len(other.read):
            return False
        same = self.function is other.function or (self.function == other.function) is True
        return same and all(map(_same, self.read, other.read))

    def __reduce__(self) -> tuple[object, ...]:
        try:
            pickle.dumps(function := self.function)
        except Exception:  # Pickling raises whatever the objects on its way do.
            function = _missing_model
        return Version, (function, [], function)

    def __deepcopy__(self, memo: object) -> "Version":
        return self


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The model and options of a fit, as a setting of its pytree. `units` are those of xdata.

    A model is `distrusted` if its trace gave other values than NumPy at the answers.
    """

    model: Version
    jac: Version | None
    loss: Version | None
    options: FitOptions
    units: Units = dataclasses.field(compare=False)
    stacked: bool
    y_unit: Unit = dataclasses.field(compare=False)
    distrusted: bool

    def __hash__(self) -> int:
        return hash(self.options)

    def __getstate__(self) -> dict[str, object]:
        """A unit belongs to its library's registry, so a pickle keeps only its name."""
        units = {k: v and str(v) for k, v in self.units.items()}
        return vars(self) | {"units": units, "y_unit": self.y_unit and str(self.y_unit)}

    def adapted(self, p: EitherArray, x: XData, size: int, lead: Lead, box: Box | None) -> FitModel:
        """The model for inputs like these, and so many points."""
        parameters, example = self.options.parameters, Example(p, x, lambda: widest(box))
        if self.distrusted:
            distrust()
        function = adapted(self.model.copy, parameters, example, None, lead)
        jac = adapted_like(function, self.jac.copy, parameters, example, None) if self.jac else None
        size *= 1 + self.options.is_complex
        rho = adapted_loss(self.loss.copy, function, size, p.dtype, None) if self.loss else None
        return FitModel(function, jac, rho, self.options)
