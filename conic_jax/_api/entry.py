"""What surrounds every call of a public function."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .._numerics.context import without_checks
from .._numpy.hosting import hosting

P = ParamSpec("P")
T = TypeVar("T")


def public(**renamed: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator. `renamed` maps SciPy's keywords to the function's own."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def entered(*args: P.args, **kwargs: P.kwargs) -> T:
            for theirs in renamed.keys() & kwargs.keys():
                if renamed[theirs] in kwargs:
                    raise TypeError(f"Give only one of {renamed[theirs]} and {theirs}.")
                kwargs[renamed[theirs]] = kwargs.pop(theirs)
            with without_checks(), hosting() as finished:
                return finished(function(*args, **kwargs))

        return entered

    return decorate
