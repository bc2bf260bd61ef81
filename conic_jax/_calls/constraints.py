"""The public class for a constraint, and reading it and SciPy's forms."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import ArrayInput, EitherArray, PyTree, UserCallable
from conic_jax._core.libraries import library
from conic_jax._inputs.arrays import as_numbers, known
from conic_jax._inputs.labels import check_same_order
from conic_jax._inputs.layout import Layout
from conic_jax._linalg.vectors import matmul
from conic_jax._numpy.adapting import adapted
from conic_jax._numpy.direct import Calling
from conic_jax._numpy.function import Example
from conic_jax._problem.box import has_room
from conic_jax._problem.objective import Objective
from conic_jax._problem.statements import Statement, Statements
from conic_jax._run.minimiser.settings import Settings
from conic_jax._solver.methods import Conic, Constrained, Method
from conic_jax._solver.state import State

from . import memory
from .objectives import with_args
from .scipy_options import as_scipy_unpacks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x, *args) <= upper`. Equal limits make an equality, and None is no limit.

    `fun` takes the objective's own arguments, so a batch maps them alike. In a curve fit it takes
    some of the parameters by name, or all in order. It may return an array, with limits to match.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> disc = cj.Constraint(lambda x: x @ x, -jnp.inf, 2)
    >>> result = cj.minimize(jnp.sum, jnp.zeros(2), constraints=disc)
    >>> [round(v, 3) for v in result.x.tolist() + result.multipliers.tolist()]
    [-1.0, -1.0, -0.5]
    """

    fun: UserCallable = dataclasses.field(metadata={"static": True})
    lower: ArrayInput | None = None
    upper: ArrayInput | None = None


# One constraint or several. SciPy's dicts and classes count as constraints.
ConstraintsInput: TypeAlias = Constraint | Mapping[str, Any] | Sequence[object] | object | None


class Read(NamedTuple):
    """A constraint in one form. SciPy's have their `own` arguments, and may have a `jac`."""

    fun: UserCallable
    own: tuple | None
    lower: EitherArray
    upper: EitherArray
    jac: UserCallable | None = None


def _linear(x: PyTree, matrix: Array) -> Array:
    flat = library(matrix, *jax.tree.leaves(x)).concatenate([v.ravel() for v in jax.tree.leaves(x)])
    if matrix.shape[1] != flat.size:
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns, but x has {flat.size} entries."
        )
    return (
        matrix @ flat
        if library(matrix, flat) is np
        else matmul(jnp.asarray(matrix, flat.dtype), flat)
    )


def _matrix(_: PyTree, matrix: Array) -> Array:
    return matrix


def _from_dict(given: Mapping[str, Any], name: str) -> Read:
    kind = str(given.get("type")).lower()
    if (
        kind not in ("eq", "ineq")
        or "fun" not in given
        or set(given) - {"type", "fun", "jac", "args"}
    ):
        raise ValueError(
            f"{name} must have 'type', which is 'eq' or 'ineq', and 'fun', and may have 'jac' and "
            f"'args'. It has {given!r}."
        )
    own = as_scipy_unpacks(given.get("args", ()), given["fun"])
    limits = np.zeros(()), np.array(0.0 if kind == "eq" else np.inf)
    return Read(
        given["fun"],
        tuple(own) if isinstance(own, tuple | list) else (own,),
        *limits,
        given["jac"] if callable(given.get("jac")) else None,
    )


def _one(given: Any, name: str) -> Read:
    if isinstance(given, Mapping):
        found = _from_dict(given, name)
    elif isinstance(given, Constraint):
        if given.lower is None and given.upper is None:
            raise ValueError(f"{name} has no limit. Give lower, upper, or both.")
        if isinstance(given.lower, Mapping) or isinstance(given.upper, Mapping):
            raise TypeError(f"A limit of {name} is a dict. Give one number for each row.")
        check_same_order(given.lower, "the lower limit", given.upper, f"The upper limit of {name}")
        lower, upper = (
            v if v is not None else far
            for v, far in ((given.lower, -np.inf), (given.upper, np.inf))
        )
        found = Read(given.fun, None, as_numbers(lower, name), as_numbers(upper, name))
    elif hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun")):
        if np.any(given.keep_feasible):
            raise ValueError(
                f"{name} has keep_feasible, but only bounds are kept at every step. Drop it."
            )
        limits = as_numbers(given.lb, name), as_numbers(given.ub, name)
        if hasattr(given, "fun"):
            found = Read(given.fun, (), *limits, given.jac if callable(given.jac) else None)
        else:
            matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
            found = Read(_linear, (np.atleast_2d(np.asarray(matrix, float)),), *limits, _matrix)
    else:
        raise TypeError(
            f"{name} must be a Constraint, or one of SciPy's dicts or constraint classes, not "
            f"{type(given).__name__}."
        )
    if not callable(found.fun):
        raise TypeError(f"The function of {name} must be callable, not {type(found.fun).__name__}.")
    lower, upper = (v.ravel() for v in found[2:4])
    if lower.size != upper.size and 1 not in (lower.size, upper.size):
        raise ValueError(f"The limits of {name} differ in shape. Make them agree.")
    if known(~has_room(lower, upper)):
        raise ValueError(f"The limits of {name} hold a NaN or leave no room. Make lower <= upper.")
    return found


def _items(constraints: Any) -> Iterable:
    several = np.iterable(constraints) and not isinstance(constraints, Mapping | str)
    return constraints if several else [constraints]


def read(constraints: ConstraintsInput) -> list[Read]:
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    return [_one(given, f"constraints[{i}]") for i, given in enumerate(_items(constraints))]


def own_constraints(constraints: ConstraintsInput) -> list[Constraint]:
    """Those of our class. As a pytree, their leaves are their limits."""
    return [given for given in _items(constraints) if isinstance(given, Constraint)]


def start_for(constraints: ConstraintsInput, x0: PyTree) -> PyTree:
    """The start of a solve. With constraints, only the point of a state is kept."""
    return x0.params if isinstance(x0, State) and read(constraints) else x0


def statements(
    items: list[Read],
    example: Example,
    hidden: int = 0,
    calling: Callable[[UserCallable], Calling] = lambda function: with_args,
) -> Statements:
    """Adapt the constraints for tracing. `calling` says how to call one of our own."""

    def statement(item: Read) -> Statement:
        way = calling(item.fun) if item.own is None else with_args
        own = example if item.own is None else example._replace(rest=item.own)
        function = adapted(item.fun, way, own, "a constraint")
        return Statement(function, item.own, item.lower, item.upper)

    return Statements(tuple(map(statement, items)), hidden)


def constrained(method: Method) -> Constrained:
    if not isinstance(method, Conic) or method.curvature not in ("auto", "dense"):
        raise ValueError(
            f"{method} takes no constraints. Use method='conic', which is dense for them."
        )
    return Constrained()


def with_constraints(settings: Settings) -> Settings:
    return dataclasses.replace(settings, method=constrained(settings.method))


def posed(
    constraints: ConstraintsInput, settings: Settings, example: Example
) -> tuple[Settings, tuple[Statements, ...]]:
    """The settings, and what to put after `args`. Without constraints that is nothing."""
    if not (items := read(constraints)):
        return settings, ()
    return with_constraints(settings), (statements(items, example),)


def check_room(objective: Objective, layout: Layout, members: int = 1) -> None:
    """Refuse constraints whose Jacobian and its pseudoinverse would not fit in memory."""
    if objective.constraints is not None:
        m, n = objective.constraints.size, layout.size
        needed = ((2 * m + n) * members + 6 * (m + n)) * n * layout.dtype.itemsize
        what = f"The dense method for {m:,} rows of constraints on {n:,} variables"
        memory.require(
            needed, what + f" in a batch of {members}" * (members > 1), "Use a sparse solver."
        )
