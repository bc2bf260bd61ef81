"""The keyword arguments of the public functions, for the overloads that type their results."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from jax.typing import ArrayLike

from conic_jax._lm.losses import RobustName

from .._iteration.methods import Method
from .._iteration.state import Callback
from .._numerics.aliases import ArrayInput, Bounds, InAxes, Key, PyTree, UserCallable
from .._problem.objective import Jac
from .constraints import ConstraintsInput

Loss = Literal["linear"] | RobustName | UserCallable
Jacobian = None | str | UserCallable
# Some parameters, by name or by index.
Which = str | int | Sequence[str | int] | None


class _Limits(TypedDict, total=False):
    gtol: ArrayLike | None
    maxiter: ArrayLike | None
    bounds: Bounds


class _Observers(TypedDict, total=False):
    history: bool | str
    callback: Callback | None
    progress: bool


class _Squares(_Limits, _Observers, total=False):
    f_scale: ArrayLike
    jac: Jacobian
    constraints: ConstraintsInput


class _SciPy(TypedDict, total=False):
    """Those of SciPy's options that are in common use."""

    method: str | None
    maxfev: int | None
    max_nfev: int | None
    ftol: float | None
    xtol: float | None
    x_scale: ArrayInput | str
    check_finite: bool | None


class _Residuals(_Squares, total=False):
    loss: Loss
    has_aux: bool
    kwargs: Mapping[str, PyTree] | None


class InitKeywords(_Limits, total=False):
    method: str | Method
    jac: Jac
    has_aux: bool


class MinimizeKeywords(InitKeywords, _Observers, total=False):
    constraints: ConstraintsInput


class MinimizeBatchKeywords(MinimizeKeywords, total=False):
    in_axes: InAxes


class LeastSquaresKeywords(_Residuals, _SciPy):
    pass


class LeastSquaresBatchKeywords(_Residuals, total=False):
    in_axes: InAxes


class CurveFitKeywords(_Squares, _SciPy, total=False):
    loss: Loss | Literal["poisson"]
    nan_policy: Literal["raise", "omit"]
    starts: ArrayInput | None
    key: Key
    sigma_x: PyTree


class CurveFitBatchKeywords(CurveFitKeywords, total=False):
    shared: Which
    axis: int | Sequence[int] | None
