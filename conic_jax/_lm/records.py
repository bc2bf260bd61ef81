"""What the engine is asked, what it is told at each pass, and what it finds.

    cost       χ²: the sum of squares, or twice another loss
    gradient   Jᵀr, which is half the gradient of the cost
    columns    the squared lengths of the columns of J
    Z          the basis in which a pass adds up JᵀJ
    mu         the damping of Levenberg and Marquardt, as a fraction of the columns
    promise    the fall in the cost that the linear model predicts for a step

J is taken in the variables x / size, so that its squares stay in range whatever the units. Every
array may have one more axis, its last, over the *lanes*: independent fits that run side by side.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax

from conic_jax._core.aliases import Numbers, PyTree


class Sums(NamedTuple):
    """One pass over the points.

    Attributes:
        gram: ZᵀJᵀJZ. None if there are too many parameters to form it.
        error_gram: The same with the weights for the errors, where a loss gives other weights.
        precision: The relative error of each column, where that is more than rounding.
        notes: Whatever the driver wants kept with the point.
    """

    cost: Numbers
    gradient: Numbers
    columns: Numbers
    gram: Numbers
    error_gram: Numbers = None
    precision: Numbers = None
    notes: PyTree = None


class SummedPoint(NamedTuple):
    x: Numbers
    Z: Numbers
    sums: Sums


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rules:
    """What is known of a fit before any number is.

    Attributes:
        eps: The rounding unit of the residuals.
        scaled: Whether the scatter of the residuals is their error. Otherwise that is 1.
        doubts_slopes: Whether J was given, and so may not be that of the residuals.
        wide: Whether there are many parameters, and fewer residuals.
        has_gtol: Whether success is a short gradient.
        needs_gtol: Whether nothing else is.
        overstates: Whether JᵀJ may be many times the true curvature, as in a fit to events.
    """

    eps: float
    scaled: bool = True
    doubts_slopes: bool = False
    wide: bool = False
    has_gtol: bool = False
    needs_gtol: bool = False
    overstates: bool = False


class Descent(NamedTuple):
    """A run of steps to take from x. All its entries have the dtype of x.

    Attributes:
        size: A typical size of each parameter.
        points: The number of residuals that count.
        height: The sum of the squared data, whose rounding limits the cost.
        tolerance: The fraction of the cost that a step must promise. Or else it is the `gtol`.
        nit, last: The count of steps before the first pass, and that at which to give up.
        target: Infinite, unless x is known to be near its end. The steps then set out boldly, and
            stop once they cannot get below this cost.
    """

    x: Numbers
    lower: Numbers
    upper: Numbers
    size: Numbers
    points: Numbers
    height: Numbers
    tolerance: Numbers
    nit: Numbers
    last: Numbers
    target: Numbers


class End(NamedTuple):
    """Where a descent stands. Its status is a success if it has settled, and a stall if the cost
    has only levelled off.

    Attributes:
        following, Z: The next trial, and the basis for its sums.
        decrement: The fall that the step to there promises. At a stall that step is undamped.
        damped: The sum of its `Solution.shares`. If that is nothing, ZZᵀ is the inverse of JᵀJ.
        anchor: Where x was when the cost last fell by a fraction that counts.
        jitter: By how much the last refused trial missed the best cost.
        opening: The cost at the start.
        products: The count of those with JᵀJ, if it is not formed.
    """

    best: SummedPoint
    following: Numbers
    Z: Numbers
    decrement: Numbers
    damped: Numbers
    anchor: Numbers
    jitter: Numbers
    opening: Numbers
    status: Numbers
    nit: Numbers
    accepted_steps: Numbers
    products: Numbers


class Solution(NamedTuple):
    """A damped step, and the basis for the next pass.

    Attributes:
        decrement: −gradientᵀmove.
        shares: For each pivot of the damped matrix, the fraction that is damping or rounding.
    """

    move: Numbers
    decrement: Numbers
    shares: Numbers
    Z: Numbers
    products: Numbers = None


# From the decrement of a step to a move aside, in whitened variables.
Push = Callable[[Numbers], Numbers]
# The linear algebra, which is the one part of the engine that comes in kinds. From a point, a
# damping d, the squared errors of the gradient and a push, it gives the step for JᵀJ + diag(d²).
Solve = Callable[[SummedPoint, Numbers, Numbers, Push], Solution]
