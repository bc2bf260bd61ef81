"""Quantities with units, as pint, Astropy and unyt have them. No such library is imported."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from conic_jax._core.aliases import PyTree, Unit

_NUMBERS = frozenset({int, float, np.float64})


def _quantity(value: Any) -> Any:
    """The quantity that xarray or pandas may hold inside this value."""
    if hasattr(type(value), "dims"):
        return getattr(value, "data", value)
    if hasattr(type(value), "array") and hasattr(getattr(value, "dtype", None), "units"):
        return value.array.quantity
    return value


def unit_of(value: Any) -> Unit:
    """The unit of a quantity, or the first in a sequence. A plain number has None."""
    if type(value) in (list, tuple):
        items = () if _NUMBERS.issuperset(map(type, value)) else value
        return next((unit for unit in map(unit_of, items) if unit is not None), None)
    value = _quantity(value)
    # A data frame also shows its columns as attributes, but its type does not.
    for name in "units", "unit":
        unit = getattr(value, name) if hasattr(type(value), name) else None
        if unit is not None and not isinstance(unit, str):
            return unit
    return None


def _magnitude(quantity: Any) -> Any:
    if isinstance(quantity, np.ma.MaskedArray):
        return np.ma.array(np.asarray(quantity), mask=quantity.mask)
    return quantity.magnitude if hasattr(quantity, "magnitude") else quantity.value


def _factor(unit: Any, target: Unit) -> float | None:
    """The ratio of two units, or None. With an offset, errors would convert wrongly."""
    try:
        zero, one = _magnitude((np.array([0.0, 1.0]) * unit).to(target))
    except Exception:  # Each library has errors of its own.
        return None
    return float(one) if zero == 0 else None


def in_units(value: Any, name: str, targets: Sequence[Unit] = ()) -> Any:
    """`value`, with each quantity in it as plain numbers in the one of these units that suits."""
    if type(value) in (list, tuple):
        plain = _NUMBERS.issuperset(map(type, value))
        return value if plain else type(value)(in_units(v, name, targets) for v in value)
    if isinstance(value, Mapping) and type(value) is dict:
        return {key: in_units(v, f"{name}[{key!r}]", targets) for key, v in value.items()}
    if (unit := unit_of(value)) is None:
        return value
    numbers, known = _magnitude(_quantity(value)), [v for v in targets if v is not None]
    if str(unit) in ("", "dimensionless") or str(unit) in map(str, known):
        return numbers
    factors = {_factor(unit, target) for target in known} - {None}
    if len(factors) != 1:
        wanted = " or ".join(f"'{target}'" for target in known)
        raise ValueError(
            f"{name} has the unit '{unit}', "
            + (f"which is no plain multiple of {wanted}" if known else "but nothing else has units")
            + ". Convert it yourself, and pass plain numbers."
        )
    return numbers * factors.pop()


def in_own_unit(value: object, name: str) -> tuple[PyTree, Unit]:
    """The plain numbers, and their unit."""
    unit = unit_of(value)
    return value if unit is None else in_units(value, name, [unit]), unit
