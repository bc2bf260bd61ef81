"""What the loop and the audit may ask of a model."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from conic_jax._curvature.inverse import InverseHessian
from conic_jax._curvature.metric import Metric
from conic_jax._problem.objective import Point
from conic_jax._solver.trial import Context, Proposal, Verdict


class Curvature(Protocol):
    """`State.B`. A quasi-Newton estimate also has `solve`."""

    def __matmul__(self, v: Array) -> Array: ...

    def inverse(self) -> "Array|InverseHessian":
        """`Result.hess_inv`."""


class Counts(NamedTuple):
    """The Hessians and the Hessian-vector products evaluated."""

    nhev: Array
    nhvp: Array


class Model(Protocol):
    """B, a and Δ about the present point, in whatever form makes a step cheapest."""

    def propose(self, context: Context, point: Point) -> Proposal:
        """Solve the subproblem."""

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple[Self, Verdict]:
        """Judge the trial, and give the model about the point that comes out of it."""

    def restarted(self, context: Context, point: Point, keep: Array) -> Self:
        """A new model about `point`, with this one's B if `keep`."""

    # What `State` shows. The loop never asks for these.

    @property
    def B(self) -> Curvature | None: ...

    @property
    def scale(self) -> Array: ...

    @property
    def counts(self) -> Counts | None: ...

    def horizon(self, g: Array) -> Array:
        """a in x / scale, given the projected gradient."""

    def delta(self, g: Array) -> Array:
        """How far the region reaches towards the model's minimiser, in x / scale."""


class AuditedModel(Model, Protocol):
    """A model of the default method."""

    @property
    def radius(self) -> Array:
        """Δ, in the model's own measure."""

    @property
    def predicted_fall(self) -> Array:
        """The fall in f that the model still expects."""

    @property
    def fall_tolerance(self) -> float:
        """In float64, the fraction of f below which a prediction calls the audit."""

    def inspected(
        self, context: Context, point: Point, passed: Array | bool, stalled: Array
    ) -> tuple[Self, Array]:
        """If the point `passed` gtol or the steps have `stalled`, whether it is a known saddle."""

    @property
    def metric(self) -> Metric:
        """The estimate of B that the audit updates."""

    def with_metric(self, metric: Any) -> Self: ...

    def before_audit(self, context: Context, point: Point, suspect: Array, level: Array) -> Self:
        """Make `metric` ready for an audit. If it is `suspect`, it may have misled the last one.

        `level` is the size of f, for a new one.
        """

    def after_audit(self, context: Context, point: Point, moved: Array) -> Self:
        """The model after an audit, which moved x by `moved`."""
