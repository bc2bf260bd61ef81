"""Optional dependencies, imported only when they are needed."""

import importlib
from types import ModuleType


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
