"""The entries of a member's arrays inside a kernel, and their arithmetic.

Each array is a NumPy array of *entries*, so moving data costs nothing. An entry is one of:

    a constant     a NumPy scalar
    a vector       a traced array with a number for each member of the block
    a counter      a traced integer that is the same for all of them
    a `Stored`     a place in an input, which is read where it is used
    a `Complex`    two other entries
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array, lax

from .forms import FORMS, integer_power
from .moves import filled

Entry = Any
# Beyond so many operations a kernel compiles for longer than the plain path does.
_MOST_OPERATIONS = 40_000

# Mosaic GPU has these. NumPy's functions work out constants, without compiling anything.
_NATIVE: dict[str, Callable[..., Any] | None] = {
    **dict.fromkeys("atan2 cos erf exp exp2 log rem rsqrt sin sqrt tanh".split()),  # noqa: SIM905
    **{"abs": np.abs, "add": np.add, "mul": np.multiply, "neg": np.negative, "sub": np.subtract},
    **{"div": None, "max": np.maximum, "min": np.minimum, "shift_right_logical": None},
    **{"eq": np.equal, "ge": np.greater_equal, "gt": np.greater, "le": np.less_equal},
    **{"lt": np.less, "ne": np.not_equal, "not": np.invert, "shift_left": np.left_shift},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
}
_COMMUTING = {"add", "mul"}


class Unsupported(Exception):
    """The kernel cannot run this jaxpr."""


class Stored(NamedTuple):
    """`read(place + offset)` gives its vector. The offset is a counter, or zero."""

    read: Callable[[Any], Array]
    place: int
    offset: Any = 0


class Complex:
    def __init__(self, real: Entry, imag: Entry) -> None:
        self.real, self.imag = real, imag


def boxed(array: Any) -> np.ndarray:
    def entry(v: np.generic) -> Entry:
        return Complex(v.real, v.imag) if v.dtype.kind == "c" else v

    return filled(np.shape(array), map(entry, np.asarray(array).flat))


def is_constant(entry: Entry) -> bool:
    return isinstance(entry, np.generic)


def is_counter(entry: Entry) -> bool:
    return isinstance(entry, Array) and entry.ndim == 0


def _identity(entry: Entry) -> object:
    return (entry.dtype, entry.tobytes()) if is_constant(entry) else id(entry)


def each(function: Callable[..., Entry], *boxes: np.ndarray) -> np.ndarray:
    alike = np.broadcast_arrays(*boxes)
    return filled(alike[0].shape, map(function, *(v.flat for v in alike)))


class Arithmetic:
    """`spread` makes a vector of a number. Nothing is worked out twice."""

    def __init__(self, spread: Callable[[Any], Array], counted: Any = None) -> None:
        self._spread, self._counted = spread, counted or itertools.count()
        self._known: dict[object, tuple[Entry, object]] = {}

    def inside_loop(self) -> Self:
        """Its values must not leave the loop, and it reads the inputs again to spare registers."""
        return type(self)(self._spread, self._counted)

    def _once(self, key: object, operands: object, make: Callable[[], Entry]) -> Entry:
        if key not in self._known:
            if next(self._counted) > _MOST_OPERATIONS:
                raise Unsupported("It is too long.")
            self._known[key] = make(), operands  # While they live, no others take their ids.
        return self._known[key][0]

    def vector(self, entry: Entry) -> Array:
        if isinstance(entry, Stored):
            key = id(entry.read), entry.place, id(entry.offset)
            return self._once(key, entry, lambda: entry.read(entry.offset + entry.place))
        if isinstance(entry, Complex):
            raise Unsupported("A loop carries a complex number.")
        if not (is_constant(entry) or is_counter(entry)):
            return entry
        return self._once(_identity(entry), entry, lambda: self._spread(entry))

    def _made(self, name: object, function: Callable[..., Array], *entries: Entry) -> Entry:
        scalar = not all(map(is_constant, entries)) and all(
            (is_constant(v) or is_counter(v)) and v.dtype.kind in "ib" for v in entries
        )
        operands = entries if scalar else list(map(self.vector, entries))
        names = list(map(_identity, operands))
        key = name, *(sorted(names, key=hash) if name in _COMMUTING else names)
        return self._once(key, operands, lambda: function(*operands))

    def operation(self, name: str, *entries: Entry) -> Entry:
        if any(isinstance(v, Complex) for v in entries):
            return self._in_complex(name, *entries)
        if (fold := _NATIVE.get(name)) is not None and all(map(is_constant, entries)):
            with np.errstate(all="ignore"):
                return fold(*entries)
        if name in ("add", "mul", "and", "or"):
            neutral = name in ("mul", "and")
            for one, other in entries, entries[::-1]:
                if is_constant(one) and one == neutral and (name != "and" or one.dtype == bool):
                    return other
        if name in FORMS:
            return self._made(name, FORMS[name], *entries)
        if name not in _NATIVE:
            raise Unsupported(f"It has no {name}.")
        return self._made(
            name, getattr(lax, name, None) or getattr(lax, f"bitwise_{name}"), *entries
        )

    def _in_complex(self, name: str, z: Complex, w: Complex | None = None) -> Entry:
        add, sub, mul, div = (
            functools.partial(self.operation, v) for v in ("add", "sub", "mul", "div")
        )
        if name in ("real", "imag"):
            return getattr(z, name)
        if name in ("neg", "conj"):
            return Complex(
                z.real if name == "conj" else self.operation("neg", z.real),
                self.operation("neg", z.imag),
            )
        if name == "exp":
            size = self.operation("exp", z.real)
            return Complex(*(mul(size, self.operation(v, z.imag)) for v in ("cos", "sin")))
        if w is not None and name in ("eq", "ne"):
            parts = self.operation(name, z.real, w.real), self.operation(name, z.imag, w.imag)
            return self.operation("and" if name == "eq" else "or", *parts)
        if w is None or name not in ("add", "sub", "mul", "div"):
            raise Unsupported(f"It has no complex {name}.")
        if name in ("add", "sub"):
            return Complex(
                self.operation(name, z.real, w.real), self.operation(name, z.imag, w.imag)
            )
        if name == "div":
            size = add(self.operation("abs", w.real), self.operation("abs", w.imag))
            real, imag = div(w.real, size), div(w.imag, size)
            square = add(mul(real, w.real), mul(imag, w.imag))
            w = Complex(div(real, square), self.operation("neg", div(imag, square)))
        real = sub(mul(z.real, w.real), mul(z.imag, w.imag))
        return Complex(real, add(mul(z.real, w.imag), mul(z.imag, w.real)))

    def select(self, which: Entry, *cases: Entry) -> Entry:
        if is_constant(which) or len(set(map(_identity, cases))) == 1:
            return cases[int(which) if is_constant(which) else 0]
        if isinstance(cases[0], Complex):
            parts = ([getattr(v, part) for v in cases] for part in ("real", "imag"))
            return Complex(*(self.select(which, *v) for v in parts))

        def chosen(hit: Array, yes: Array, no: Array) -> Array:
            return (hit & yes) | (~hit & no) if no.dtype == bool else lax.select(hit, yes, no)

        which, found = which if is_counter(which) else self.vector(which), cases[0]
        for k, case in enumerate(cases[1:], 1):
            hit = which if which.dtype == bool else self.operation("eq", which, which.dtype.type(k))
            found = self._made("select", chosen, hit, case, found)
        return found

    def converted(self, entry: Entry, dtype: np.dtype) -> Entry:
        if dtype.kind == "c":
            real = np.finfo(dtype).dtype
            parts = (
                (entry.real, entry.imag) if isinstance(entry, Complex) else (entry, real.type(0))
            )
            return Complex(*(self.converted(v, real) for v in parts))
        if isinstance(entry, Complex) or is_constant(entry):
            with np.errstate(all="ignore"):
                return (
                    entry.astype(dtype) if is_constant(entry) else self.converted(entry.real, dtype)
                )
        entry = entry if is_counter(entry) and dtype.kind == "i" else self.vector(entry)
        if entry.dtype == dtype:
            return entry
        if entry.dtype == bool:
            return self.select(entry, dtype.type(0), dtype.type(1))
        if dtype.kind == "b":
            return self.operation("ne", entry, entry.dtype.type(0))
        return self._made(dtype, lambda v: lax.convert_element_type(v, dtype), entry)

    def _power(self, entry: Entry, exponent: int) -> Entry:
        if isinstance(entry, Complex) and exponent:
            power = functools.reduce(
                functools.partial(self.operation, "mul"), [entry] * abs(exponent)
            )
            real = self.vector(entry.real).dtype.type
            return (
                power if exponent > 0 else self.operation("div", Complex(real(1), real(0)), power)
            )
        return self._made(exponent, functools.partial(integer_power, y=exponent), entry)
