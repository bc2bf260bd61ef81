"""The methods: which parts each gives to the loop, and with which constants."""

import dataclasses
import numbers
from typing import Any, ClassVar, Literal

from conic_jax._problem.objective import Point
from conic_jax._solver.constrained.kkt_stop import KKTStop
from conic_jax._solver.constrained.sqp import SQPModel
from conic_jax._solver.models.dense_model import DenseModel
from conic_jax._solver.models.exact_model import ExactModel
from conic_jax._solver.models.limited_model import LimitedModel
from conic_jax._solver.models.paper_model import PaperModel, PaperRules
from conic_jax._solver.models.protocols import Model
from conic_jax.subproblem._paper import AlternatingStep, BallStep, ConicDoglegStep

from .radius import PaperRadius
from .state import Stop
from .stop import AuditedStop, GradientStop
from .trial import Context

# Up to this n a dense step costs under a millisecond on a CPU, and saves evaluations.
LARGEST_DENSE = 500
# Up to this n a Hessian and its eigenvectors cost less than the products they replace.
LARGEST_FULL_HESSIAN = 200


@dataclasses.dataclass(frozen=True)
class Conic:
    """The default method: the paper's conic model and alternating direction step, safeguarded.

    Attributes:
        curvature: Where B comes from. `"dense"` is BFGS, O(n²) a step. `"limited"` keeps
            `memory` pairs, O(memory·n). `"exact"` takes second derivatives by autodiff, and does
            not stop at a saddle. `"auto"` is dense up to n = 500, and above that if the objective
            costs enough, unless a batch has no room for it. `Result.curvature` says which it chose.
        memory: The number of pairs that limited memory keeps.
        horizon: False keeps a = 0, which makes the model quadratic.

    >>> import conic_jax as cj
    >>> method = cj.Conic(curvature="limited", memory=5)
    >>> round(float(cj.minimize(lambda x: (x - 3) ** 2, 1.0, method=method).x), 4)
    3.0
    """

    curvature: Literal["auto", "dense", "limited", "exact"] = "auto"
    memory: int = 10
    horizon: bool = True

    _default_gtol: ClassVar[float | None] = None
    _stop: ClassVar[Stop] = AuditedStop()

    def __post_init__(self) -> None:
        if self.curvature not in ("auto", "dense", "limited", "exact"):
            raise ValueError(
                f"curvature must be 'auto', 'dense', 'limited' or 'exact', not {self.curvature!r}."
            )
        whole = isinstance(self.memory, numbers.Integral) and not isinstance(self.memory, bool)
        if not whole or self.memory < 1:
            raise ValueError(f"memory must be a whole number, 1 or more, not {self.memory!r}.")
        if not isinstance(self.horizon, bool):
            raise TypeError(f"horizon must be True or False, not {self.horizon!r}.")

    def _has_matrix(self, n: int) -> bool:
        largest = {"auto": LARGEST_DENSE, "dense": n, "limited": 0, "exact": LARGEST_FULL_HESSIAN}
        return n <= largest[self.curvature]

    def _model(self, context: Context, point: Point) -> Model:
        matrix = self._has_matrix(point.x.size)
        if self.curvature == "exact":
            return ExactModel.start(context, point, None if matrix else self.memory, self.horizon)
        if matrix:
            return DenseModel.start(context, point, self.horizon)
        return LimitedModel.start(context, point, self.memory, self.horizon)


@dataclasses.dataclass(frozen=True)
class Chosen(Conic):
    """What `"auto"` becomes where cost or memory overrules n."""

    def asked(self) -> Conic:
        return Conic("auto", self.memory, self.horizon)


@dataclasses.dataclass(frozen=True)
class Constrained(Conic):
    """What the default method becomes with constraints. Its objective must have some."""

    _stop: ClassVar[Stop] = KKTStop()

    def _has_matrix(self, n: int) -> bool:
        return True

    def _model(self, context: Context, point: Point) -> Model:
        return SQPModel.start(context, point)


@dataclasses.dataclass(frozen=True)
class _PaperMethod:
    """The constants of Algorithm 3.1, which ADCTR and DCTR share."""

    eps0: float = 1e-5
    initial_radius: float = 1.0
    max_radius: float = 10.0
    eta1: float = 0.01
    eta2: float = 0.75
    delta1: float = 0.5
    delta2: float = 2.0
    beta_threshold: float = 0.0
    expand_inside: bool = False

    _default_gtol: ClassVar[float | None] = 1e-5
    _stop: ClassVar[Stop] = GradientStop()

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, field.type if field.type is bool else numbers.Real):
                kind = "True or False" if field.type is bool else "a Python number"
                raise TypeError(f"{field.name} must be {kind}, not {value!r}.")
            if not float(value) >= 0:
                raise ValueError(f"{field.name} must not be negative or NaN, but is {value}.")
        rules = {
            "0 < eps0 < 1": 0 < self.eps0 < 1,
            "0 < initial_radius <= max_radius": 0 < self.initial_radius <= self.max_radius,
            "0 < eta1 < eta2 < 1": 0 < self.eta1 < self.eta2 < 1,
            "0 < delta1 < 1": 0 < self.delta1 < 1,
            "1 < delta2": self.delta2 > 1,
        }
        for rule, holds in rules.items():
            if not holds:
                raise ValueError(f"A constant is out of range: make {rule}. Got {self}.")

    def _has_matrix(self, n: int) -> bool:
        return True

    def _model_with(self, point: Point, step: BallStep) -> PaperModel:
        radius = PaperRadius(
            self.eta1, self.eta2, self.delta1, self.delta2, self.max_radius, self.expand_inside
        )
        return PaperModel.start(
            point, PaperRules(step, radius, self.initial_radius, self.beta_threshold)
        )


@dataclasses.dataclass(frozen=True)
class ADCTR(_PaperMethod):
    """The method of Zhu, Ni and Dang, with the three unstated rules that give their tables.

    Attributes:
        eps0: ε₀, the least distance `|1 − aᵀs|` from the horizon.
        initial_radius, max_radius: Δ₀ and Δ̄.
        eta1, eta2: η₁ and η₂. A ratio above η₁ accepts a step, and from η₂ it widens Δ.
        delta1, delta2: δ₁ and δ₂, the factors that narrow and widen Δ.
        beta_threshold: The model is conic only where the paper's β exceeds this.
        expand_inside: Whether a step inside the region may widen it.
        orthogonal_threshold: The step is the plain dogleg where `|aᵀg|` is at most this.

    >>> import conic_jax as cj
    >>> method = cj.ADCTR(max_radius=100.0)
    >>> round(float(cj.minimize(lambda x: (x - 3) ** 2, 1.0, method=method).x), 4)
    3.0
    """

    beta_threshold: float = 1e-5
    expand_inside: bool = True
    orthogonal_threshold: float = 1e-5

    @classmethod
    def as_printed(cls, **constants: Any) -> "ADCTR":
        """The algorithm as the paper prints it, which converges only linearly.

        >>> import conic_jax as cj
        >>> cj.ADCTR.as_printed().beta_threshold
        0.0
        """
        printed: dict[str, Any] = {
            "beta_threshold": 0.0,
            "orthogonal_threshold": 0.0,
            "expand_inside": False,
        }
        return cls(**(printed | constants))

    def _model(self, context: Context, point: Point) -> PaperModel:
        return self._model_with(point, AlternatingStep(self.eps0, self.orthogonal_threshold))


@dataclasses.dataclass(frozen=True)
class DCTR(_PaperMethod):
    """The paper's baseline: Algorithm 3.1 as printed, with the conic dogleg step.

    Its attributes are those of `ADCTR`, without `orthogonal_threshold`.

    >>> import conic_jax as cj
    >>> round(float(cj.minimize(lambda x: (x - 3) ** 2, 1.0, method=cj.DCTR()).x), 4)
    3.0
    """

    def _model(self, context: Context, point: Point) -> PaperModel:
        return self._model_with(point, ConicDoglegStep(self.eps0))


Method = Conic | ADCTR | DCTR
BY_NAME: dict[str, Method] = {"conic": Conic(), "adctr": ADCTR(), "dctr": DCTR()}


def read_method(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in BY_NAME:
        return BY_NAME[method.lower()]
    raise ValueError(
        f"Unknown method {method!r}. Use 'conic', 'adctr' or 'dctr', or an instance: "
        "Conic(), ADCTR() or DCTR()."
    )


def has_exact_curvature(method: object) -> bool:
    return isinstance(method, Conic) and method.curvature == "exact"
