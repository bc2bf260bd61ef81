"""What a curve fit returns."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._api.entry import public
from ..._api.members import first_member
from ..._api.scipy_options import covariance_warning
from ..._batch import sharding
from ..._batch.members import Members
from ..._data.arrays import in_dtype
from ..._data.narrowing import beyond_range, check_tree
from ..._data.trees import as_inputs
from ..._numerics.aliases import PyTree, X, XData
from ..._numerics.host import on_host
from ..._numerics.trees import extract, is_concrete, is_data, static
from ..._numerics.warning import warn
from ..._solve.history import History
from ..._solve.result import Result
from ..._solve.squares import Forwarded
from ..errors import covariance, inference, intervals, quantiles
from ..errors.estimate import Estimate
from ..errors.intervals import Intervals, Request, Which
from ..reading.call import Task
from ..reading.model import Model, Points
from ..reading.parameters import Parameters
from ..reading.saved import SavedModel
from . import report

R = TypeVar("R")

# In SciPy's words, which scripts filter by.
_NO_COVARIANCE = "Covariance of the parameters could not be estimated"


def _squared(function: Callable[..., Any], *trees: PyTree) -> Array:
    """`function(*trees)`, a square. If float32 cannot hold it, it comes in NumPy's float64."""
    leaves = jax.tree.leaves(trees)
    at_hand = is_concrete(leaves) and all(getattr(v, "is_fully_addressable", True) for v in leaves)
    if at_hand and leaves[0].dtype == np.float32:
        wide = jax.tree.map(lambda v: np.asarray(v, float if v.dtype.kind == "f" else None), trees)
        with np.errstate(all="ignore"):
            values = function(*wide)
        if beyond_range(values, np.dtype(np.float32)).any():
            return values
    return on_host(function, *trees)


def _chisqr(cost: Array, unit: Array) -> Array:
    return 2 * cost * unit * unit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[X]):
    """A fitted curve, as a pytree. It unpacks as SciPy's `popt, pcov`.

    From a batch every array has a leading axis, and `jax.tree.map(lambda v: v[i], fits)` is the fit
    of row i. `params`, `chisqr` and the errors are differentiable. `success`, `status`, `message`,
    `nit` and `history` are those of a `Result`.

    >>> import conic_jax as cj
    >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    >>> print(fit.report())
    Fit of 4 points: Converged.
      a  1.09 ± 0.17
      b  1.940 ± 0.091
      χ² 0.082 on 2 degrees of freedom
    """

    _estimate: Estimate
    _points: Points
    _saved: SavedModel = static()

    @classmethod
    def _of(cls, estimate: Estimate, task: Task) -> "Fit":
        data, axes = task.points, task.axes

        def spread(axis: int | None, part: PyTree) -> PyTree:
            """What rows share gets their axis too, so that one can be picked. It is not copied."""

            def one(leaf: PyTree) -> PyTree:
                xp = jnp if isinstance(leaf, jax.core.Tracer) else np
                return (
                    xp.broadcast_to(leaf, (len(data.y), *np.shape(leaf))) if is_data(leaf) else leaf
                )

            return part if axis == 0 else jax.tree.map(one, part)

        if data.unit is None:  # All fits have one structure, whatever the size of their data.
            data = data._replace(unit=np.ones((), data.y.dtype))
        if axes is not None:
            data = jax.tree.map(spread, axes, data, is_leaf=lambda axis: axis is None)
        return cls(estimate, data, task.saved)

    @property
    def _result(self) -> Result:
        return self._estimate.result

    @property
    def _parameters(self) -> Parameters:
        return self._saved.options.parameters

    success = Forwarded[Array]()
    status = Forwarded[Array]()
    nit = Forwarded[Array]()
    message = Forwarded[str | np.ndarray]()
    history = Forwarded[History | None]()

    @property
    def params(self) -> X:
        """The fitted parameters: an array, or a dict if `p0` was one."""
        return self._parameters.shown(self._result.x)

    @property
    def stderr(self) -> X:
        """Their standard errors, like `params`: infinite if undetermined, and zero if fixed."""
        return self._parameters.shown(self._estimate.stderr)

    @property
    def covariance(self) -> Array:
        """In the order of `p0`. An undetermined parameter has zeros off the diagonal."""
        return _squared(covariance.covariance, self._estimate.errors)

    @property
    def correlation(self) -> Array:
        """The covariance, scaled to a unit diagonal."""
        return on_host(covariance.correlation, self._estimate.errors)

    @property
    def chisqr(self) -> Array:
        """The weighted sum of squares; or twice a robust loss; or the Poisson deviance."""
        return _squared(_chisqr, self._result.fun, self._points.unit)

    @property
    def dof(self) -> Array:
        """The number of points, less that of the combinations of parameters they determine."""
        return self._estimate.dof

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the model with its Jacobian, in all starts and stages."""
        return self._estimate.nfev

    @property
    def active(self) -> X | None:
        """Like `params`: −1 on a lower bound, +1 on an upper bound, else 0. None without bounds."""
        sides = self._result.active
        return None if sides is None else self._parameters.shown(sides)

    def _model(self, x: XData = None) -> Model:
        """The model as it was fitted, for this x or the fit's own."""
        fit = self._estimate.result
        p, cost, points = fit.x, fit.fun, self._points
        for _ in range(self.status.ndim):
            p, cost, points = first_member((p, cost, points), 0)
        model = self._saved.adapted(p, points.x, np.size(points.y))
        if is_concrete(self) and self.status.size:
            inference.check_unchanged(p, cost, points, model)
        return model if x is None else self._saved.adapted(p, x, np.size(points.y))

    def _for_each(self, function: Callable[[Estimate, Points], R]) -> R:
        def one(arrays: list[Array]) -> PyTree:
            return function(*with_arrays(arrays))

        arrays, with_arrays = extract((self._estimate, self._points), is_data)
        for _ in range(self.status.ndim):
            one = jax.vmap(one)
        if self.status.ndim:
            rows = Members(arrays, (True,) * len(arrays), len(self.status))  # type: ignore[arg-type]
            if placement := sharding.placement(rows):
                shards = functools.partial(sharding.shard_by_shard, lambda own: one(own.data))
                return jax.jit(shards)(placement, rows)
        return one(arrays)

    @public()
    def band(self, x: XData = None, level: float = 0.95) -> tuple[Array, Array]:
        """`(lower, upper)`: where the true curve lies at each x, by linear propagation of errors.

        The fits of a batch share `x`. None stands for each fit's own `xdata`.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> [round(float(side), 2) for side in fit.band(1.5)]
        [3.56, 4.44]
        """
        level = quantiles.read_level(level)
        at = None
        if x is not None:
            at = as_inputs(x, "x", dict(self._saved.units), stacked=self._saved.stacked)
            check_tree(at, "x", batch=False)
            at = in_dtype(at, self._result.x.dtype)
        model = self._model(at)
        return self._for_each(
            lambda fit, data: inference.band(fit, data.x if x is None else at, model, level)
        )

    @public()
    def profile_intervals(self, level: float = 0.95, *, which: Which = None) -> Intervals[X]:
        """`conic_jax.profile_intervals` for this fit, in the form of `params`.

        Unless the errors are absolute, the test is the F test.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> [round(float(side[1]), 2) for side in fit.profile_intervals(which="b")]
        [1.55, 2.33]
        """
        request = Request.read(level, which, self._parameters.labels)
        found = self._for_each(
            functools.partial(inference.profiled, model=self._model(), request=request)
        )
        return intervals.shown(found, self._parameters.shown)

    def report(self) -> str:
        """The values, errors and χ², and what to beware of. For a batch, a summary."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("A report is text, so ask for it outside jit and vmap.")
        return report.describe(self._estimate, self.chisqr, self._points, self._saved.options)

    def __repr__(self) -> str:
        concrete = isinstance(self.status, Array | np.ndarray | np.generic)
        shown = concrete and not isinstance(self.status, jax.core.Tracer)
        return self.report() if shown else f"Fit(status={self.status})"

    def __iter__(self) -> Iterator[PyTree]:
        # SciPy raises here, so its users never look at a status.
        status = self.status
        if is_concrete(status) and status.ndim == 0:
            loose = np.flatnonzero(np.asarray(self._estimate.errors.undetermined))
            if not self.success:
                warn(f"The fit failed. {self.message}", RuntimeWarning)
            elif loose.size:
                names = ", ".join(self._parameters.labels[i] for i in loose)
                warn(f"{_NO_COVARIANCE}: the data do not determine {names}.", covariance_warning())
        return iter((self.params, self.covariance))

    def _in_full(self) -> tuple:
        """SciPy's `popt, pcov, infodict, mesg, ier`."""
        if not is_concrete(self.status):
            raise TypeError(
                "full_output holds text, so it needs an eager call. Use the fit's fields."
            )
        residuals, jacobian = inference.linearised(self._estimate, self._points, self._model())
        # MINPACK's form: a QR factor of J, transposed, here with no pivoting.
        Q, R = np.linalg.qr(jacobian)
        fjac = np.pad(R.T, ((0, 0), (0, len(Q) - len(R))))
        info = {"nfev": int(self.nfev), "fvec": residuals, "fjac": fjac}
        info |= {"ipvt": np.arange(len(fjac)), "qtf": Q.T @ residuals}
        return *self, info, self.message, 1 if self.success else 5

    def __getitem__(self, index: int | slice) -> PyTree:
        """`fit[0]` is `popt`, as in SciPy."""
        if isinstance(index, int) and not -2 <= index < 2:
            raise IndexError(
                "A fit indexes as (popt, pcov). Pick a row by jax.tree.map(lambda v: v[i], fits)."
            )
        return tuple(self)[index]
