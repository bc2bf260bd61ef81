"""What surrounds every call of a public function."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

from conic_jax._core.context import NeedsFloat32, setting, widened, without_checks
from conic_jax._inputs.precision import for_caller, needs_double
from conic_jax._numpy.agreement import on_the_host_if_need_be
from conic_jax._numpy.hosting import hosting
from conic_jax._trace.copying import Copier

P = ParamSpec("P")
T = TypeVar("T")
# JAX's errors for a function that mixes the two precisions name both.
_MIXED_DTYPES = re.compile(r"(?s)(?=.*(float|f|int|i)32)(?=.*(float|f|int|i)64)")


def _as_views(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_views, value))
    if type(value) is dict and np.ndarray in map(type, value.values()):
        return {key: _as_views(v) for key, v in value.items()}
    if type(value) is list and np.ndarray in map(type, value):
        return list(map(_as_views, value))
    return value.view() if type(value) is np.ndarray else value


def _in_float64(call: Callable[..., T], args: tuple, kwargs: dict) -> T:
    """Make the call in float64, unless the user's function runs only in float32.

    JAX converts a NumPy array only once while any trace holds it, whatever x64 has become. So one
    that the user's own `jit` has read would come as float32. The arguments are therefore new views,
    and a second try gets copies of the arrays that the functions read too.
    """
    for renewed in _as_views, Copier():
        try:
            with widened():
                own = {k: v if k == "callback" else renewed(v) for k, v in kwargs.items()}
                return for_caller(call(renewed(args), own))
        except (TypeError, ValueError, NeedsFloat32) as error:
            if not (isinstance(error, NeedsFloat32) or _MIXED_DTYPES.match(str(error))):
                raise
    return call(args, kwargs)


def public(
    data: Sequence[str] = (), start: Sequence[str] = (), renamed: Mapping[str, str] = {}
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator. The arguments that are named in `data` and `start` decide the precision.

    `renamed` maps SciPy's keywords to the function's own.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(function).parameters)

        def call(args: Any, kwargs: Any) -> T:
            def once() -> T:
                with without_checks(), hosting() as finished:
                    return finished(function(*args, **kwargs))

            return on_the_host_if_need_be(once)

        @functools.wraps(function)
        def entered(*args: P.args, **kwargs: P.kwargs) -> T:
            for theirs in renamed.keys() & kwargs.keys():
                if renamed[theirs] in kwargs:
                    raise TypeError(f"Give only one of {renamed[theirs]} and {theirs}.")
                kwargs[renamed[theirs]] = kwargs.pop(theirs)
            if isinstance(once := kwargs.get("constraints"), Iterator):
                kwargs["constraints"] = list(once)  # They are read more than once.

            given = dict(zip(names, args, strict=False)) | kwargs
            inputs = ([given.get(name) for name in part] for part in (data, start))
            double = bool(start) and not setting("enable_x64") and needs_double(*inputs)
            return _in_float64(call, args, kwargs) if double else call(args, kwargs)

        return entered

    return decorate
