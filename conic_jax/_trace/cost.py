"""What a traced function costs, read from its jaxpr. No clock is asked, so a solve repeats."""

import math
from collections.abc import Iterable, Iterator

from conic_jax._core.internals import Jaxpr, JaxprEqn, Literal, Var, inner_jaxprs

_PICKS = {"slice", "dynamic_slice"}
_FACTORISATIONS = {"cholesky", "lu", "qr", "geqrf", "eig", "eigh", "svd", "triangular_solve"}
# A loop whose end depends on values counts as so many trips. Solvers and integrators take more.
_ASSUMED_TRIPS = 10
# Written out, a short scan has at most so many equations. `polyval` is one, and `wofz` has one.
_SHORT_SCAN = 128


def _size(var: Var | Literal) -> int:
    return getattr(var.aval, "size", 0)


def _touched(eqn: JaxprEqn) -> int:
    arrays = eqn.outvars if eqn.primitive.name in _PICKS else (*eqn.invars, *eqn.outvars)
    return max(map(_size, arrays), default=0)


def is_short_scan(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "scan":
        return False
    body = eqn.params["jaxpr"].jaxpr
    return 0 < eqn.params["length"] * len(body.eqns) <= _SHORT_SCAN and work(body) < math.inf


def work(jaxpr: Jaxpr) -> float:
    """Roughly, the elements that its operations touch, or infinity if a loop hides their number."""
    total = 0.0
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("while", "scan") and not is_short_scan(eqn):
            return math.inf
        inner = inner_jaxprs(eqn)
        total += eqn.params.get("length", 1) * sum(map(work, inner)) if inner else _touched(eqn)
    return total


def _arithmetic_of(eqn: JaxprEqn) -> int:
    name, params = eqn.primitive.name, eqn.params
    if inner := list(map(arithmetic, inner_jaxprs(eqn))):
        trips = params["length"] if name == "scan" else _ASSUMED_TRIPS if name == "while" else 1
        return max(trips * max(inner), _touched(eqn))
    shapes = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    if name == "dot_general":
        summed = params["dimension_numbers"][0][0]
        return _size(eqn.outvars[0]) * math.prod(shapes[0][axis] for axis in summed)
    if name == "conv_general_dilated":
        features = shapes[1][params["dimension_numbers"].rhs_spec[0]]
        return _size(eqn.outvars[0]) * math.prod(shapes[1]) // max(features, 1)
    if name in _FACTORISATIONS:
        return _size(eqn.invars[-1]) * min(shapes[0][-2:])
    return _touched(eqn)


def arithmetic(jaxpr: Jaxpr) -> int:
    """Roughly, its multiplications and other operations on one number, with those in loops."""
    return sum(map(_arithmetic_of, jaxpr.eqns))


def following(jaxpr: Jaxpr, sources: Iterable[Var]) -> Iterator[JaxprEqn]:
    """The equations that depend on these variables."""
    reached = set(sources)
    for eqn in jaxpr.eqns:
        if any(isinstance(var, Var) and var in reached for var in eqn.invars):
            reached.update(eqn.outvars)
            yield eqn


def largest(jaxpr: Jaxpr, sources: Iterable[Var]) -> int:
    """The elements of the largest array that follows from these variables."""
    most = 1
    for eqn in following(jaxpr, sources):
        inner = (largest(v, v.invars) for v in inner_jaxprs(eqn))
        most = max(most, *inner, *map(_size, eqn.outvars), 1)
    return most
