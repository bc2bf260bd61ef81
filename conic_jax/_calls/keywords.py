"""The keyword arguments of the public functions, for the overloads that type their results."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from jax.typing import ArrayLike

from conic_jax._core.aliases import ArrayInput, Bounds, InAxes, Key, PyTree, UserCallable
from conic_jax._lm.losses import RobustName
from conic_jax._problem.objective import Jac
from conic_jax._solver.methods import Method
from conic_jax._solver.state import Callback

from .constraints import ConstraintsInput

Loss = Literal["linear"] | RobustName | UserCallable
Jacobian = None | str | UserCallable
# Some parameters, by name or by index.
Which = str | int | Sequence[str | int] | None


class _LimitKeywords(TypedDict, total=False):
    gtol: ArrayLike | None
    maxiter: ArrayLike | None
    bounds: Bounds


class _Observers(TypedDict, total=False):
    history: bool | str
    callback: Callback | None
    progress: bool


class _Squares(_LimitKeywords, _Observers, total=False):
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


class _ResidualKeywords(_Squares, total=False):
    loss: Loss
    has_aux: bool
    kwargs: Mapping[str, PyTree] | None


class InitKeywords(_LimitKeywords, total=False):
    method: str | Method
    jac: Jac
    has_aux: bool


class MinimizeKeywords(InitKeywords, _Observers, total=False):
    constraints: ConstraintsInput


class MinimizeBatchKeywords(MinimizeKeywords, total=False):
    in_axes: InAxes


class LeastSquaresKeywords(_ResidualKeywords, _SciPy, total=False):
    jac_sparsity: object


class LeastSquaresBatchKeywords(_ResidualKeywords, total=False):
    in_axes: InAxes


class CurveFitKeywords(_Squares, _SciPy, total=False):
    loss: Loss | Literal["poisson"]
    nan_policy: Literal["raise", "omit"]
    starts: ArrayInput | None
    key: Key
    sigma_x: PyTree
    ties: Mapping[str, UserCallable] | None
    priors: Mapping[str, PyTree] | None
    errors: Literal["expected", "observed"]


class CurveFitBatchKeywords(CurveFitKeywords, total=False):
    shared: Which
    axis: int | Sequence[int] | None
