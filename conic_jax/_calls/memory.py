"""Refusing what cannot fit in memory, before anything is allocated."""

import os

import jax

from conic_jax._inputs.layout import Layout
from conic_jax._run.batches import sharding
from conic_jax._run.batches.members import Members
from conic_jax._run.history import HISTORY_ROWS
from conic_jax._solver.methods import Conic, Method

# Any device has room for this, and to ask it takes time.
_ALWAYS_FITS = 2**28


class MemoryRefusal(MemoryError, ValueError):
    """A size that the device has no room for."""


def _host_bytes() -> float:
    try:
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError):  # Windows.
        return 16 * 2**30
    return physical if cap == resource.RLIM_INFINITY else min(cap, physical)


def require(needed: float, what: str, cure: str) -> None:
    """Raise unless the device has so many bytes. `what` names the argument that asks for them."""
    if needed <= _ALWAYS_FITS:
        return
    room = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or _host_bytes()
    if needed > room:
        raise MemoryRefusal(
            f"{what} needs {needed / 2**30:,.1f} GiB, and this device has {room / 2**30:,.1f} GiB. "
            f"{cure}"
        )


def check_curvature(method: Method, layout: Layout, members: int = 1) -> None:
    n, batch = layout.size, f" in a batch of {members}" if members > 1 else ""
    if method._has_matrix(n):
        # The matrices of each member's result, and as many again while a step is taken.
        matrices = 1 if isinstance(method, Conic) and method.curvature != "exact" else 2
        needed = matrices * (members + 1) * n * n * layout.dtype.itemsize
        cure = "Use method=Conic(curvature='limited')."
        require(needed, f"Dense curvature for n = {n}{batch}", cure)
    elif isinstance(method, Conic) and method.curvature != "exact":
        needed = 2 * method.memory * (members * n + method.memory) * layout.dtype.itemsize
        require(needed, f"memory={method.memory} for n = {n}{batch}", "Lower it.")


def check_covariance(name: str, n: int, itemsize: int, members: int = 1) -> None:
    """Refuse a covariance too large to hold, with six more matrices to decompose it."""
    what = f"The covariance of the {n:,} parameters of {name}"
    what += f" in a batch of {members}" if members > 1 else ""
    require((members + 6) * n * n * itemsize, what, "Ask for fewer, and pass the others as data.")


def check_results(members: Members, entries: int, history: bool | str) -> None:
    """Refuse a batch of sums of squares whose results, of so many entries each, are too large."""
    x0 = members.data.x0
    entries += HISTORY_ROWS * (6 + x0.shape[-1] * (history == "x")) * bool(history)
    if not sharding.placement(members):
        what = f"The result of {members.size:,} members" + " with history" * bool(history)
        require(members.size * entries * x0.dtype.itemsize, what, "Solve them in parts.")
