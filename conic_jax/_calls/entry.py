"""What surrounds every call of a public function."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ParamSpec, TypeVar

from conic_jax._core.context import NeedsFloat32, setting, widened, without_checks
from conic_jax._inputs.labels import check_same_order
from conic_jax._inputs.precision import for_caller, needs_double
from conic_jax._numpy.agreement import on_the_host_if_need_be
from conic_jax._numpy.hosting import hosting

from .constraints import own_constraints

P = ParamSpec("P")
T = TypeVar("T")
# JAX's errors for a function that mixes the two precisions name both.
_MIXED_DTYPES = re.compile(r"(?s)(?=.*(float|f|int|i)32)(?=.*(float|f|int|i)64)")


def _in_float64(call: Callable[[], T]) -> T:
    """Make the call in float64, unless the user's function runs only in float32."""
    try:
        with widened():
            return for_caller(call())
    except (TypeError, ValueError, NeedsFloat32) as error:
        if not (isinstance(error, NeedsFloat32) or _MIXED_DTYPES.match(str(error))):
            raise
    return call()


def public(
    data: Sequence[str] = (), start: Sequence[str] = (), renamed: Mapping[str, str] = {}
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator. The arguments that are named in `data` and `start` decide the precision.

    `renamed` maps SciPy's keywords to the function's own.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def entered(*args: P.args, **kwargs: P.kwargs) -> T:
            for theirs in renamed.keys() & kwargs.keys():
                if renamed[theirs] in kwargs:
                    raise TypeError(f"Give only one of {renamed[theirs]} and {theirs}.")
                kwargs[renamed[theirs]] = kwargs.pop(theirs)
            if isinstance(once := kwargs.get("constraints"), Iterator):
                kwargs["constraints"] = list(once)  # They are read more than once.

            given = dict(zip(names, args, strict=False)) | kwargs
            check_same_order(given.get("x0"), "x0", given.get("bounds"), "bounds")
            limits = own_constraints(given.get("constraints"))
            check_same_order(given.get("x0"), "x0", limits, "A constraint's limit")
            inputs = ([given.get(name) for name in part] for part in (data, start))
            double = bool(start) and not setting("enable_x64") and needs_double(*inputs)

            def attempt() -> T:
                with without_checks(), hosting() as finished:
                    return finished(function(*args, **kwargs))

            call = functools.partial(on_the_host_if_need_be, attempt)
            return _in_float64(call) if double else call()

        return entered

    return decorate
