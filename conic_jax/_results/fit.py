"""What a curve fit returns."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array

from conic_jax._calls.arguments import read_flag
from conic_jax._calls.entry import public
from conic_jax._calls.in_axes import first_member
from conic_jax._calls.keywords import Which
from conic_jax._calls.scipy_options import covariance_warning
from conic_jax._core.aliases import ArrayInput, PyTree, UserCallable, X, XData
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.libraries import at_hand, library, on_device, through_numpy, unless_placed
from conic_jax._core.messages import warn
from conic_jax._core.status import Status
from conic_jax._core.trees import is_concrete, is_data, static
from conic_jax._fit import covariance
from conic_jax._fit.covariance import Errors
from conic_jax._fit.estimate import Estimate
from conic_jax._fit.reading.model import FitModel, Points
from conic_jax._fit.reading.parameters import Parameters
from conic_jax._fit.reading.snapshot import Snapshot
from conic_jax._inputs.narrowing import beyond_range
from conic_jax._inputs.precision import keeps_its_precision
from conic_jax._numpy.adapting import Lead
from conic_jax._run.squares.outcome import FitOutcome, forwarded
from conic_jax._run.squares.sharing import MOST_ROWS_ON_HOST
from conic_jax._stats import (
    contours,
    fit_profiles,
    intervals,
    peaks,
    propagation,
    quantiles,
    statistics,
)
from conic_jax._stats.intervals import Intervals, Job, Request

from . import asking, frame, report, storage
from .rows import RaggedPoints, joined, over_rows, picked

R = TypeVar("R")

# In SciPy's words, which scripts filter by.
_NO_COVARIANCE = "Covariance of the parameters could not be estimated"
_NEVER_FITTED = Status.TOO_FEW_POINTS, Status.NONFINITE_START, Status.INVALID_BOUNDS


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
    return on_device(through_numpy(function, *trees))


def _chisqr(cost: Array, unit: Array) -> Array:
    return 2 * cost * unit * unit


@keeps_its_precision(lambda fit: fit._result.fun)
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[X]):
    """A fitted curve, as a pytree. It unpacks as SciPy's `popt, pcov`.

    From a batch every array has the axes of its rows in front, and the fit of row i is
    `fits.member(i)`. `params`, `chisqr`, the errors and all that follows from
    them are differentiable. `success`, `status`, `message`, `nit` and `history` are a `Result`'s.

    >>> import conic_jax as cj
    >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    >>> print(fit.report())
    Fit of 4 points: Converged.
      a  1.09 ± 0.17
      b  1.940 ± 0.091
      χ² 0.082 on 2 degrees of freedom
    """

    _estimate: Estimate
    _data: Points | RaggedPoints
    _saved: Snapshot = static()

    def _reshaped(self, shape: tuple[int, ...], lead: int = 1) -> "Fit":
        """The batch, with its `lead` axes of rows in this shape."""

        def reshaped(tree: R) -> R:
            return jax.tree.map(
                lambda v: v.reshape(shape + v.shape[lead:]) if is_data(v) else v, tree
            )

        return Fit(through_numpy(reshaped, self._estimate), reshaped(self._data), self._saved)

    @property
    def _points(self) -> Points:
        """The points of one fit, or of a batch whose rows are equally long."""
        return self._data.single() if isinstance(self._data, RaggedPoints) else self._data

    @property
    def _result(self) -> FitOutcome:
        return self._estimate.result

    @property
    def _status(self) -> Array:
        """The status as it is stored, which may be one of NumPy's arrays."""
        return self._estimate.status

    def _if_fitted(self, tree: R, spared: tuple[int, ...] = ()) -> R:
        """Put NaN in each row that was never fitted, except in the `spared` columns."""
        xp = library(status := unless_placed(self._status))
        never = functools.reduce(xp.logical_or, (status == v.value for v in _NEVER_FITTED))
        if is_concrete(never) and not never.any():
            return tree

        def masked(never: Array, v: Array) -> Array:
            if v.dtype.kind not in "fc":
                return v
            flags = never.reshape(never.shape + (1,) * (v.ndim - never.ndim))
            if spared:
                kept = np.isin(np.arange(v.shape[-1]), spared)
                flags = flags & ~np.broadcast_to(kept, v.shape)
            return library(flags, v).where(flags, np.nan, v)

        return jax.tree.map(functools.partial(through_numpy, masked, never), tree)

    @property
    def _values_and_errors(self) -> tuple[Array, Array]:
        """The flat parameters and their errors. Every row has those that are shared."""
        return self._if_fitted((self._result.x, self._estimate.stderr), self._saved.options.shared)

    def _shown(self, flat: Array) -> X:
        return self._parameters.shown(on_device(flat))

    @property
    def _parameters(self) -> Parameters:
        return self._saved.options.parameters

    success = forwarded("success")
    status = forwarded("status")
    nit = forwarded("nit")
    message = forwarded("message")
    history = forwarded("history")
    multipliers = forwarded("multipliers")
    violation = forwarded("violation")

    @property
    def params(self) -> X:
        """The fitted parameters: an array, or a dict if `p0` was one."""
        return self._shown(self._values_and_errors[0])

    @property
    def stderr(self) -> X:
        """Their standard errors, like `params`: infinite if undetermined, and zero if fixed."""
        return self._shown(self._values_and_errors[1])

    @property
    def covariance(self) -> Array:
        """In the order of `p0`. An undetermined parameter has zeros off the diagonal."""
        return self._if_fitted(_squared(covariance.covariance, self._estimate.errors))

    @property
    def correlation(self) -> Array:
        """The covariance, scaled to a unit diagonal."""
        return on_device(through_numpy(covariance.correlation, self._estimate.errors))

    @property
    def chisqr(self) -> Array:
        """The weighted sum of squares, twice a robust loss, the Poisson deviance, or −2 log L."""
        return _squared(_chisqr, self._if_fitted(self._result.fun), self._data.unit)

    @property
    def dof(self) -> Array:
        """The number of points, less that of the combinations of parameters they determine.

        A complex point counts twice. The row of a shared fit subtracts only its own parameters.
        """
        dof, of_total = self._estimate.dof, self._saved.options.loss == "extended"
        return on_device(through_numpy(lambda v: v - 1, dof) if of_total else dof)

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the model with its Jacobian, from all starts."""
        return on_device(self._result.nfev)

    @property
    def active(self) -> X | None:
        """Like `params`: −1 on a lower bound, +1 on an upper bound, else 0. None without bounds."""
        sides, tied = self._result.active, self._saved.options.is_tied
        if sides is None:
            return None
        return self._shown(
            through_numpy(lambda v: v * np.broadcast_to(~tied, v.shape).astype(v.dtype), sides)
        )

    def member(self, *index: int) -> "Fit[X]":
        """One fit of a batch or a cube, by an index for each of its axes.

        >>> import conic_jax as cj
        >>> fits = cj.curve_fit_batch(lambda x, a: a * x, [1, 2, 3], [[2, 4, 6], [3, 6, 9]])
        >>> round(float(fits.member(1).params[0]), 3)
        3.0
        """
        place = asking.read_index(index, self._status.shape)
        estimate = through_numpy(functools.partial(picked, index=place), self._estimate)
        return Fit(estimate, picked(self._data, place), self._saved)

    def _lead(self, x: XData = None) -> Lead:
        """The host runs the work that follows one eager fit. JAX runs it for any other."""
        return Lead.HOST if self._status.ndim == 0 and is_eager((self, x)) else Lead.JAX

    def _model(self, x: XData = None, lead: Lead | None = None, apart: bool = False) -> FitModel:
        """The model as it was fitted, for this x or the fit's own. Its terms may come `apart`."""
        fit = self._result
        p, box, cost, points = first = fit.x, fit.box, fit.fun, self._points
        for _ in range(self._status.ndim):
            p, box, cost, points = first = first_member(first, 0)
        if is_concrete(self) and self._status.size:
            fit_profiles.check_unchanged(self._saved, *at_hand(first))
        at = points.x if x is None else x
        saved = self._saved
        if apart:
            if saved.components is None:
                raise TypeError("Components need the ready model itself. Pass that to load.")
            saved = dataclasses.replace(saved, model=saved.components)
        return saved.adapted(p, at, np.size(points.y), lead or self._lead(x), fit.box)

    @leniently
    def _for_each(self, job: "Callable[[Fit], Callable[..., R]]", by_point: bool = False) -> R:
        """Run `job(self)` on the estimate and points of each row.

        For rows of unequal length each group has its own job. What goes `by_point` is then a list.
        """
        if self._lead() is Lead.HOST:
            found = job(self)(*at_hand((self._estimate, self._points)))
            return on_device(self._if_fitted(found), self._status)
        if not isinstance(self._data, RaggedPoints) or self._status.ndim == 0:
            return self._if_fitted(over_rows(job(self), self._estimate, self._points))
        groups, parts = list(self._data.by_group()), []
        for places, points, _ in groups:
            estimate = through_numpy(functools.partial(picked, index=places), self._estimate)
            own: Fit = Fit(estimate, points, self._saved)
            parts.append(own._if_fitted(over_rows(job(own), estimate, points)))
        return joined(parts, groups, by_point)

    @public()
    def predict(self, x: XData = None) -> Array:
        """The fitted curve at x, which the fits of a batch share. None stands for their `xdata`.

        Whatever has a value for each point of rows of unequal length comes as a list.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> round(float(fit.predict(10.0)), 2)
        20.49
        """
        at = asking.read_x(x, self._saved, self._result.x.dtype)

        def job(fit: Fit) -> Callable[[Estimate, Points], Array]:
            model = fit._model(at)
            return lambda own, points: propagation.predict(
                own, points.x if x is None else at, model
            )

        return self._for_each(job, by_point=x is None)

    @public()
    def components(self, x: XData = None) -> dict[str, Array]:
        """The curve of each term of a ready model at x, by name. They add up to `predict(x)`.

        >>> import conic_jax as cj
        >>> from conic_jax import models
        >>> x = [0, 1, 2, 3, 4, 5, 6]
        >>> fit = cj.curve_fit(models.gaussian + models.constant, x, [1, 1.1, 2, 4, 2, 1.1, 1])
        >>> {name: round(float(v), 1) for name, v in fit.components(3.0).items()}
        {'gaussian': 3.0, 'constant': 1.0}
        """
        if not (names := self._saved.options.terms):
            return {"model": self.predict(x)}
        at = asking.read_x(x, self._saved, self._result.x.dtype)

        def job(fit: Fit) -> Callable[[Estimate, Points], tuple[Array, ...]]:
            model = fit._model(at, apart=True)
            return lambda own, points: tuple(
                propagation.predict(own, points.x if x is None else at, model)
            )

        return dict(zip(names, self._for_each(job, by_point=x is None), strict=True))

    def _with_residuals(self, function: Callable[[Array, Array], Array], by_point: bool) -> Array:
        if self._saved.options.of_events:
            raise TypeError("A fit to events has no residuals. Compare fits by chisqr or aic.")

        def job(fit: Fit) -> Callable[[Estimate, Points], Array]:
            model = fit._model()
            return lambda estimate, points: function(
                points.y, points.y - propagation.predict(estimate, points.x, model)
            )

        return self._for_each(job, by_point)

    @property
    @public()
    def residuals(self) -> Array:
        """`ydata` less the curve at `xdata`, unweighted. A point that was left out has NaN."""
        return self._with_residuals(lambda y, residuals: residuals, by_point=True)

    @property
    @public()
    def r_squared(self) -> Array:
        """1 less the share of the variance of `ydata` that is left in `residuals`."""
        return self._with_residuals(statistics.r_squared, by_point=False)

    @public()
    def _criteria(self) -> statistics.Criteria:
        options = self._saved.options
        return self._for_each(
            lambda _: lambda fit, points: statistics.criteria(fit, points, options)
        )

    @property
    def aic(self) -> Array:
        """Akaike's criterion: N log(χ²/N) + 2k, or with absolute errors or counts χ² + 2k.

        Of two models for the same data, prefer the lower. Each row of a shared fit has that of all.
        """
        return self._criteria().aic

    @property
    def bic(self) -> Array:
        """The Bayesian criterion: as `aic`, with k log N in place of 2k."""
        return self._criteria().bic

    @public()
    def band(
        self,
        x: XData = None,
        level: float = 0.95,
        *,
        prediction: bool = False,
        sigma: ArrayInput | None = None,
    ) -> tuple[Array, Array]:
        """`(lower, upper)`: where the true curve lies at each x, by linear propagation of errors.

        Args:
            x: As in `predict`.
            prediction: Whether to give where a new measurement at exactly x will lie instead.
            sigma: That measurement's error, on the scale of the fit's `sigma`. It is needed only at
                new x, and only if the fit's points differ in theirs.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> [round(float(side), 2) for side in fit.band(1.5)]
        [3.56, 4.44]
        >>> [round(float(side), 2) for side in fit.band(1.5, prediction=True)]
        [3.03, 4.97]
        """
        level, options = quantiles.read_level(level), self._saved.options
        sigma = asking.read_new_sigma(sigma, self._saved, read_flag(prediction, "prediction"))
        at = asking.read_x(x, self._saved, self._result.x.dtype)

        def job(fit: Fit) -> Callable[[Estimate, Points], tuple[Array, Array]]:
            model = fit._model(at)
            inputs = (at, sigma, fit._points, options, fit._status.ndim)
            noise = asking.new_noise(*inputs) if prediction else lambda _: None
            return lambda own, points: propagation.band(
                own, points.x if x is None else at, model, level, noise(points)
            )

        return self._for_each(job, by_point=x is None)

    @public()
    def derive(self, function: UserCallable) -> tuple[Array, Array]:
        """`(value, stderr)` of a function of the parameters, with their correlations.

        It takes some of the parameters by name, or all of them in order, and returns a real array.
        The error is infinite if it depends on a parameter that is undetermined.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> [round(float(v), 2) for v in fit.derive(lambda a, b: -a / b)]
        [-0.56, 0.11]
        """
        quantity = asking.read_quantity(function, self._saved, self._first_values, self._lead())
        return self._for_each(lambda _: lambda fit, _: propagation.derived(fit, quantity))

    @property
    def _first_values(self) -> Array:
        p = self._result.x
        for _ in range(self._status.ndim):
            (p,) = first_member((p,), 0)
        return p

    def peaks(self) -> dict[str, tuple[Array, Array]]:
        """`(value, stderr)` of the `fwhm` and the `area` of each ready peak that is a term.

        >>> import conic_jax as cj
        >>> from conic_jax import models
        >>> fit = cj.curve_fit(models.lorentzian, [-3, -1, 0, 1, 3], [0.2, 1, 2, 1, 0.2])
        >>> {name: round(float(value), 2) for name, (value, _) in fit.peaks().items()}
        {'fwhm': 2.0, 'area': 6.28}
        """
        if not (found := self._saved.options.peaks):
            return {}
        both = self.derive(functools.partial(peaks.measures, found))
        values, errors = (
            through_numpy(lambda v: list(library(v).moveaxis(v, -1, 0)), v) for v in both
        )
        return dict(zip(peaks.labels(found), zip(values, errors, strict=True), strict=True))

    @public()
    def profile_intervals(self, level: float = 0.95, *, which: Which = None) -> Intervals[X]:
        """`conic_jax.profile_intervals` for this fit, in the form of `params`.

        Unless the errors are absolute, the test is the F test. With `shared`, each end takes joint
        fits of all the rows, so for many rows choose the shared parameters by `which`.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> [round(float(side[1]), 2) for side in fit.profile_intervals(which="b")]
        [1.55, 2.33]
        """
        request = asking.read_request(level, which, self._saved)
        if self._saved.options.shared:
            found = self._jointly(intervals.search, request)
        else:
            found = self._on_profiles(intervals.search, request)
        if self._saved.options.tied:
            found = dataclasses.replace(found, best=self._with_ties(found.best)[0])
        return intervals.shown(found, self._shown, self._parameters.labels)

    @public()
    def contour(
        self, first: str | int, second: str | int, level: float = 0.68, *, points: int = 40
    ) -> Array:
        """Points round the region that holds both parameters with this confidence, as (points, 2).

        It is a contour of the profile, in which all other parameters are fitted anew. A point ends
        on a bound that it meets. It is infinite where the region is open, and NaN if not found.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> [round(float(v), 2) for v in fit.contour("a", "b")[0]]
        [1.44, 1.79]
        """
        request = asking.read_contour(level, (first, second), points, self._saved)
        found = self._on_profiles(contours.search, request)
        if is_concrete(found) and np.isnan(np.asarray(found)[np.asarray(self.success)]).any():
            warn("A solve along a contour failed, so a point is NaN. Give bounds.", RuntimeWarning)
        return found

    def _on_profiles(self, job: Job[R], request: Request) -> R:
        return self._for_each(
            lambda fit: functools.partial(fit_profiles.on_profiles, job, request, fit._model())
        )

    def _with_ties(self, x: Array) -> tuple[Array, Errors]:
        """The flat parameters with the tied ones at the values of their ties, and their errors."""
        moved = self._estimate._replace(result=dataclasses.replace(self._result, x=x))
        quantity = asking.read_ties(self._saved, self._first_values, self._lead())
        return dataclasses.replace(self, _estimate=moved)._for_each(
            lambda _: lambda fit, _: propagation.with_ties(fit, quantity)
        )

    @leniently
    def _jointly(self, job: Job[R], request: Request) -> R:
        """Run a job on the profiles of all the rows of a shared fit."""
        if self._status.ndim == 0:
            raise ValueError(fit_profiles.NEEDS_ALL_ROWS)
        fit = self._reshaped((self._status.size,), self._status.ndim)
        rows = np.arange(self._status.size)
        data, lead = fit._data, Lead.HOST if is_eager(self) else Lead.JAX
        lead = Lead.EITHER if lead is Lead.HOST and len(rows) > MOST_ROWS_ON_HOST else lead
        groups = (
            [v[:2] for v in data.by_group()] if isinstance(data, RaggedPoints) else [(rows, data)]
        )
        parts = [
            (
                places,
                points,
                Fit(
                    through_numpy(functools.partial(picked, index=places), fit._estimate),
                    points,
                    self._saved,
                )._model(lead=lead),
            )
            for places, points in groups
        ]
        found = fit_profiles.on_joint_profiles(job, request, parts, fit._estimate)
        return on_device(
            jax.tree.map(lambda v: v.reshape(self._status.shape + v.shape[1:]), found), self._status
        )

    def _check_concrete(self, what: str) -> None:
        if isinstance(self._status, jax.core.Tracer):
            raise TypeError(f"{what}, so ask for it outside jit and vmap.")

    def to_frame(self) -> Any:
        """A pandas frame with a row for each fit: values, errors, `chisqr`, `dof` and the verdict.

        >>> import conic_jax as cj
        >>> fits = cj.curve_fit_batch(lambda x, a: a * x, [1, 2, 3], [[2, 4, 6.1], [3, 6.2, 9]])
        >>> list(fits.to_frame().columns)
        ['a', 'a_stderr', 'chisqr', 'dof', 'success', 'status']
        """
        self._check_concrete("A frame is no pytree")
        return frame.to_frame(self._columns(), self._status.shape)

    def _columns(self) -> dict[str, np.ndarray]:
        others = {"chisqr": self.chisqr, "dof": self.dof, "success": self.success}
        return frame.columns(
            self._parameters.labels, *self._values_and_errors, others | {"status": self._status}
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit or batch, with its data, to a file that `conic_jax.load` opens.

        The file is NumPy's `.npz`, and holds no code. It is written whole or not at all.

        >>> import pathlib, tempfile
        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 6.1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(path := pathlib.Path(folder, "line.npz"))
        ...     cj.load(path).report() == fit.report()
        True
        """
        self._check_concrete("A file is no pytree")
        params, stderr = self._values_and_errors
        summary = {"names": self._parameters.labels, "params": params, "stderr": stderr}
        summary |= {k: getattr(self, k) for k in ("covariance", "chisqr", "dof", "status")}
        storage.write(path, self._estimate, self._data, self._saved, summary)

    def report(self) -> str:
        """The values, errors and χ², and what to beware of. For a batch, a summary."""
        self._check_concrete("A report is text")
        estimate, options = self._estimate._replace(dof=self.dof), self._saved.options
        if self._status.ndim:
            return report.of_many(estimate, self.chisqr, self._data.unit, options)
        return report.of_one(estimate, self.chisqr, self._points, options, self.peaks())

    def __repr__(self) -> str:
        concrete = isinstance(self._status, Array | np.ndarray | np.generic)
        shown = concrete and not isinstance(self._status, jax.core.Tracer)
        return self.report() if shown else f"Fit(status={self._status})"

    def __iter__(self) -> Iterator[PyTree]:
        # SciPy raises here, so its users never look at a status.
        status = self._status
        if is_concrete(status) and status.ndim == 0:
            loose = np.flatnonzero(np.asarray(self._estimate.errors.undetermined))
            if not self._result.success:
                warn(f"The fit failed. {self.message}", RuntimeWarning)
            elif loose.size:
                names = ", ".join(self._parameters.labels[i] for i in loose)
                warn(f"{_NO_COVARIANCE}: the data do not determine {names}.", covariance_warning())
        return iter((self.params, self.covariance))

    def _in_full(self) -> tuple:
        """SciPy's `popt, pcov, infodict, mesg, ier`."""
        if not is_concrete(self._status):
            raise TypeError(
                "full_output holds text, so it needs an eager call. Use the fit's fields."
            )
        residuals, jacobian = fit_profiles.linearised(
            self._model(), *at_hand((self._estimate, self._points))
        )
        # MINPACK's form: a QR factor of J, transposed, here with no pivoting.
        Q, R = np.linalg.qr(jacobian)
        fjac = np.pad(R.T, ((0, 0), (0, len(Q) - len(R))))
        info = {"nfev": int(self.nfev), "fvec": residuals, "fjac": fjac}
        info |= {"ipvt": np.arange(len(fjac)), "qtf": Q.T @ residuals}
        return *self, info, self.message, 1 if self.success else 5

    def __getitem__(self, index: int | slice) -> PyTree:
        """`fit[0]` is `popt`, as in SciPy."""
        if isinstance(index, int) and not -2 <= index < 2:
            raise IndexError("A fit indexes as (popt, pcov). Pick a row by fits.member(i).")
        return tuple(self)[index]
