"""Messages for the user: a missing extra, and warnings that point to the user's call."""

import importlib
import os
import sys
import warnings
from types import ModuleType

_PACKAGE = os.path.join(os.path.dirname(os.path.dirname(__file__)), "")


def warn(message: str, category: type[Warning]) -> None:
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, from the extra conic_jax[{extra}]. Run `pip install "
            f"{package}`, or `pip install '.[{extra}]'` in a checkout of conic_jax."
        ) from error
