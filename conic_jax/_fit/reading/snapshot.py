"""A model as it was fitted, for the bands and profiles that are asked for later."""

import dataclasses
import pickle
from typing import NoReturn

import numpy as np

from conic_jax._calls.residuals import adapted_like, adapted_loss
from conic_jax._core.aliases import EitherArray, Unit, UserCallable, XData
from conic_jax._inputs.containers import Units
from conic_jax._lm.losses import OF_EVENTS
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.agreement import distrust
from conic_jax._numpy.function import Example
from conic_jax._problem.box import Box, widest
from conic_jax._trace.copying import Copier

from . import events, ties
from .model import FitModel, FitOptions
from .parameters import Parameters
from .ties import Ties, with_ties


def _missing(*_: object, **__: object) -> NoReturn:
    raise TypeError(
        "This fit has no model, so it has no curves or profiles. Pass the model to load. If the "
        "fit came from a pickle, define the model with def at the top level of a module."
    )


def composed(
    function: UserCallable,
    parameters: Parameters,
    loss: object,
    ties: Ties,
    total: UserCallable | None,
) -> UserCallable:
    """The one function that is fitted, from the user's model or density, total and ties."""
    if loss in OF_EVENTS:
        function = events.as_model(function, total, parameters)
    return with_ties(function, parameters, ties)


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
            function = _missing
        return Version, (function, [], function)

    def __deepcopy__(self, memo: object) -> "Version":
        return self


# Stands for a function that was not kept.
MISSING = Version(_missing, [], _missing)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The model and options of a fit, as a setting of its pytree. `units` are those of xdata.

    A model is `distrusted` if its trace gave other values than NumPy at the answers.
    """

    model: Version
    jac: Version | None
    loss: Version | None
    total: Version | None
    ties: tuple[Version, ...]
    components: Version | None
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

    @property
    def lacks(self) -> list[str]:
        """The functions beside the model that were not kept. Only profiles need them."""
        parts = {"loss": (self.loss,), "total": (self.total,), "ties": self.ties}
        return [name for name, v in parts.items() if MISSING in v]

    def read_ties(self) -> Ties:
        """Without its ties a fit still has its curves, since the tied parameters have values."""
        pairs = zip(self.options.tied, self.ties, strict=True)
        given = {} if "ties" in self.lacks else {name: v.copy for name, v in pairs}
        return ties.read(given, self.options.parameters)

    def adapted(self, p: EitherArray, x: XData, size: int, lead: Lead, box: Box | None) -> FitModel:
        """The model for inputs like these, and so many points."""
        parameters, example = self.options.parameters, Example(p, x, lambda: widest(box))
        if self.distrusted:
            distrust()
        total = self.total.copy if self.total and "total" not in self.lacks else None
        model = composed(self.model.copy, parameters, self.options.loss, self.read_ties(), total)
        function = adapted(model, parameters, example, None, lead)
        jac = adapted_like(function, self.jac.copy, parameters, example, None) if self.jac else None
        size *= 1 + self.options.is_complex
        loss = self.loss.copy if self.loss and "loss" not in self.lacks else "linear"
        rho = adapted_loss(loss, function, size, p.dtype, None)
        return FitModel(function, jac, rho, self.options)
