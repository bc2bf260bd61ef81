"""How the axis over the points passes through one operation of a jaxpr.

An operation that is not listed here is taken to mix the points.
"""

import math
from collections.abc import Sequence
from typing import Any

from conic_jax._core.internals import JaxprEqn

# The axes of an array that run over the points: several for an image, and none if it is shared.
Axes = tuple[int, ...]
Shape = tuple[int, ...]
# For each axis of an output, the axis of an operand that it follows. None if the operand is
# repeated along it.
_Origins = Sequence[int | None]
_MIXED = -1

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type cbrt ceil clamp complex conj convert_element_type copy cos cosh digamma div
    eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igamma_grad_a igammac imag integer_pow
    is_finite le lgamma log log1p log2 logistic lt max min mul ne neg nextafter not one_minus_square
    or polygamma polynomial pow real reduce_precision regularized_incomplete_beta rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square
    stop_gradient sub tan tanh xor zeta acospi asinpi atan2pi atanpi cospi exp2m1 fma fmuladd log2p1
    sinpi tanpi""".split()  # noqa: SIM905
)
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
# The parameter that names the axes which an operation removes.
_REMOVED = dict.fromkeys((*_REDUCTIONS, "argmax", "argmin"), "axes") | {
    "squeeze": "dimensions",
    "unstack": "axis",
}
# The parameter that names the axes along which an operation moves or combines entries.
_ALONG = dict.fromkeys(("split", "cumsum", "cumprod", "cummax", "cummin"), "axis") | {
    "concatenate": "dimension",
    "rev": "dimensions",
}
# The parameter that holds the length of each axis.
_LENGTHS = {
    "broadcast_in_dim": "shape",
    "reshape": "new_sizes",
    "slice": "limit_indices",
    "dynamic_slice": "slice_sizes",
}


class NotPointwise(Exception):
    """An entry of an output may depend on another point than its own."""


def shape_of(atom: Any) -> Shape:
    return tuple(atom.aval.shape)


def resized(shape: Shape, axes: Axes, points: int) -> Shape:
    """The shape with so many points, all along the first of its axes."""
    return tuple(points if (i,) == axes[:1] else 1 if i in axes else k for i, k in enumerate(shape))


def resized_params(eqn: JaxprEqn, axes: Axes, points: int) -> dict[str, object]:
    """The parameters of an equation whose output has these axes, for so many points."""
    name = _LENGTHS.get(eqn.primitive.name)
    if name is None:
        return dict(eqn.params)
    return {**eqn.params, name: resized(eqn.params[name], axes, points)}


def _named(eqn: JaxprEqn, parameter: str) -> Axes:
    axes = eqn.params[parameter]
    return tuple(axes) if isinstance(axes, Sequence) else (axes,)


def _product_origins(eqn: JaxprEqn) -> list[_Origins]:
    """The axes of a `dot_general` are the batch axes, then each operand's free ones."""
    contracted, batch = eqn.params["dimension_numbers"]
    left, right = (
        [i for i in range(len(shape_of(operand))) if i not in (*summed, *paired)]
        for operand, summed, paired in zip(eqn.invars, contracted, batch, strict=True)
    )
    return [[*batch[0], *left, *[None] * len(right)], [*batch[1], *[None] * len(left), *right]]


def _gather_origins(eqn: JaxprEqn, rank: int) -> list[_Origins]:
    """Each point may look an entry up in a table that all share."""
    numbers = eqn.params["dimension_numbers"]
    if numbers.operand_batching_dims:
        raise NotPointwise
    picks = [i for i in range(rank) if i not in numbers.offset_dims]
    table = [None if i in picks else _MIXED for i in range(rank)]
    return [table, [picks.index(i) if i in picks else _MIXED for i in range(rank)]]


def _origins(eqn: JaxprEqn) -> list[_Origins]:
    name, params = eqn.primitive.name, eqn.params
    output, shapes = shape_of(eqn.outvars[0]), [shape_of(operand) for operand in eqn.invars]
    axes, repeated = range(len(output)), [None] * len(output)
    if name in _ELEMENTWISE and all(len(shape) in (0, len(output)) for shape in shapes):
        return [axes if shape else repeated for shape in shapes]
    if name in _REMOVED:
        return [[i for i in range(len(shapes[0])) if i not in _named(eqn, _REMOVED[name])]]
    if name in _ALONG:
        return [[_MIXED if i in _named(eqn, _ALONG[name]) else i for i in axes]] * len(shapes)
    if name in ("slice", "dynamic_slice"):
        whole = [i if output[i] == shapes[0][i] else _MIXED for i in axes]
        return [whole, *[repeated] * (len(shapes) - 1)]
    if name == "stack":
        new = params["axis"]
        return [[_MIXED if i == new else i - (i > new) for i in axes]] * len(shapes)
    if name == "broadcast_in_dim":
        kept = list(params["broadcast_dimensions"])
        return [[kept.index(i) if i in kept else None for i in axes]]
    if name == "transpose":
        return [params["permutation"]]
    if name == "dot_general":
        return _product_origins(eqn)
    if name == "gather":
        return _gather_origins(eqn, len(output))
    raise NotPointwise


def _before_reshape(eqn: JaxprEqn, axes: Axes) -> Axes:
    """The operand's axes that have as many entries before and after them as the output's."""
    old, new = shape_of(eqn.invars[0]), shape_of(eqn.outvars[0])
    before, after = math.prod(new[: axes[0]]), math.prod(new[axes[-1] + 1 :])
    found = tuple(
        i
        for i, length in enumerate(old)
        if length > 1 and math.prod(old[:i]) >= before and math.prod(old[i + 1 :]) >= after
    )
    same = found and (math.prod(old[: found[0]]), math.prod(old[found[-1] + 1 :])) == (
        before,
        after,
    )
    if not same or eqn.params["dimensions"] is not None:
        raise NotPointwise
    return found


def _followed(origins: _Origins, shape: Shape, axes: Axes) -> Axes:
    sources = [origins[i] for i in axes]
    if _MIXED in sources:
        raise NotPointwise
    found = tuple(i for i in sources if i is not None and shape[i] > 1)
    if not found:
        return ()
    # The points must lie in one run of axes, and in their order.
    run = tuple(i for i in range(found[0], found[-1] + 1) if shape[i] > 1)
    if len(found) < len(axes) or found != run:
        raise NotPointwise
    return found


def operand_axes(eqn: JaxprEqn, axes: Axes) -> list[Axes]:
    """The axes of each operand, if those of the outputs are these."""
    if not axes:
        return [()] * len(eqn.invars)
    if eqn.primitive.name == "reshape":
        return [_before_reshape(eqn, axes)]
    pairs = zip(_origins(eqn), eqn.invars, strict=True)
    return [_followed(origins, shape_of(operand), axes) for origins, operand in pairs]
