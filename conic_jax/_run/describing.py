"""A result in words."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from conic_jax._core.aliases import Numbers
from conic_jax._core.status import Cause, Status
from conic_jax._core.trees import is_concrete
from conic_jax._inputs.layout import Layout


def message(status: Numbers, cause: Array | None) -> str | np.ndarray:
    """The status in words, and for a stall its likely cause."""
    if not is_concrete(status):
        raise TypeError("message is text, so read it outside jit and vmap. Inside, use status.")
    texts = [Status(code).message for code in range(-1, len(Status) - 1)]
    index = np.asarray(status) + 1
    if cause is not None:
        stalled = index == Status.STALLED + 1
        index = np.where(stalled, len(texts) + np.asarray(cause), index)
    return np.array(texts + [cause.message for cause in Cause], object)[index]


def describe_one(
    result: Any, layout: Layout, leaves: list[Array], values: dict[str, Array], counts: tuple
) -> str:
    """The text of one solve.

    `values` names the least value and the free gradient. `counts` are nit, steps and nfev.
    """
    with np.printoptions(threshold=10, edgeitems=3):
        x = str(layout.assemble([_Shown(np.asarray(v)) for v in leaves], others=False))
    (f_name, f), (g_name, g) = values.items()
    return (
        f"Result: {Status(int(result.status)).name}. {result.message}\n"
        f"  x      {x if len(x) <= 400 else x[:400] + ' ...'}\n"
        f"  {f_name:7}{float(f):.10g}\n"
        f"  {g_name:7}{np.hypot.reduce(np.asarray(g, float), initial=0.0):.3g}\n"
        + (f"  violation {float(result.violation):.3g}\n" if result.violation is not None else "")
        + "  steps  {} ({} accepted), {} evaluations".format(*map(int, counts))
    )


def describe(result: Any, one: Callable[[], str]) -> str:
    """The text of any result with a `status` and `nit`. `one` gives that of a single solve."""
    status = result.status
    if not isinstance(status, Array | np.ndarray | np.generic) or not is_concrete(status):
        return f"Result(status={status})"
    if not getattr(status, "is_fully_addressable", True):
        return f"Result of {status.size} solves, sharded over several processes"
    if status.ndim == 0:
        return one()
    status, nit = np.asarray(status), np.asarray(result.nit)
    lines = [f"Result of {status.size} solves"]
    for code, members in zip(*np.unique(status, return_counts=True), strict=True):
        lines.append(f"  {Status(code).name:<20}{members:>8}  ({members / status.size:.1%})")
    if status.size:
        least, median, most, worst = np.percentile(nit, [0, 50, 99, 100], method="lower")
        lines.append(f"  steps: min {least}, median {median}, 99% {most}, max {worst}")
    return "\n".join(lines)


class _Shown:
    """Prints an array inside a container without its dtype."""

    def __init__(self, array: np.ndarray) -> None:
        self.text = str(array)

    def __repr__(self) -> str:
        return self.text
