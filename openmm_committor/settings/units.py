"""Quantities as people write them, converted once to nm, ps, kJ/mol, K, amu, bar and radians."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

GAS_CONSTANT = 0.00831446261815324  # kJ/mol/K

#: kJ/mol, or an OpenMM Quantity.
Energy = Any

#: A product of powers of the base units, such as `{"kJ/mol": 1, "nm": -2}`.
Dimension = dict[str, int]

_SPELLINGS: dict[str, list[tuple[float, str]]] = {
    "nm": [(1, "nm nanometer nanometre"), (0.1, "Å A angstrom ångström ang"), (1e-3, "pm")],
    "ps": [
        (1e-3, "fs femtosecond"),
        (1, "ps picosecond"),
        (1e3, "ns nanosecond"),
        (1e6, "us μs microsecond"),
        (1e9, "ms millisecond"),
    ],
    "kJ/mol": [(1, "kJmol"), (4.184, "kcalmol"), (96.48533212331, "eV")],
    "K": [(1, "K °K kelvin")],
    "amu": [(1, "amu Da dalton u")],
    "bar": [(1, "bar"), (1.01325, "atm atmosphere"), (10, "MPa"), (0.01, "kPa")],
    "rad": [(1, "rad radian"), (math.pi / 180, "deg degree °")],
    "M": [(1, "M molar"), (1e-3, "mM millimolar")],
}
_UNITS = {
    name.lower(): (factor, base)
    for base, entries in _SPELLINGS.items()
    for factor, names in entries
    for name in names.split()
}
_CASE_MATTERS = {"m": "M", "mm": "mM"}
_NAMES = {
    "nm": "a length",
    "ps": "a time",
    "kJ/mol": "an energy",
    "K": "a temperature",
    "amu": "a mass",
    "bar": "a pressure",
    "rad": "an angle",
    "M": "a concentration",
    "/ps": "an inverse time",
    "": "a plain number",
}
_NUMBER = re.compile(r"[-+]?(?:\d+(?:_\d{3})*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_MOLAR_ENERGY = re.compile(
    r"(kj|kcal|kilojoule|kilocalorie)s?(?:\s*/\s*mole?|[ _]per[ _]mole?|[ *·]*mol\^?-1)", re.I
)
_FACTOR = re.compile(r"\s*([/*·]?)\s*((?:[^\W\d]|°)+)(?:(?:\^|\*\*)?(-?\d))?\s*")


@dataclass(frozen=True)
class Scales:
    """What `kT` and `steps` mean. On a model surface, numbers need no units."""

    kt: float | None = None
    timestep: float | None = None
    reduced: bool = False


def in_md_units(value: Any) -> float:
    """A float from a float or an OpenMM Quantity."""
    if hasattr(value, "value_in_unit_system"):
        from openmm.unit import md_unit_system

        return float(value.value_in_unit_system(md_unit_system))
    return float(value)


def symbol(dimension: Dimension) -> str:
    def power(base: str, n: int) -> str:
        return base if n == 1 else f"{base}^{n}"

    above = " ".join(power(base, n) for base, n in dimension.items() if n > 0)
    return above + "".join(f"/{power(base, -n)}" for base, n in dimension.items() if n < 0)


def describe(dimension: Dimension) -> str:
    return _NAMES.get(symbol(dimension), f"in {symbol(dimension)}")


def parse(text: str, scales: Scales) -> tuple[float, Dimension]:
    """The value in base units, and its dimension.

    >>> parse("2 ns", Scales())
    (2000.0, {'ps': 1})
    """
    clean = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if re.match(r"[-+]?\d*,\d", clean):
        raise ValueError(
            f"{text!r} has a comma: write decimals with a point, and thousands with no separator"
        )
    if not (number := _NUMBER.match(clean)):
        raise ValueError(f"{text!r} is not a number")
    value, dimension = float(number[0]), {}  # type: ignore[var-annotated]
    rest = _MOLAR_ENERGY.sub(
        lambda m: "kJmol" if "j" in m[1].lower() else "kcalmol", clean[number.end() :].strip()
    )
    rest = re.sub(r"^1\s*/|\bper\s", "/", rest)
    while rest:
        if not (factor := _FACTOR.match(rest)):
            raise ValueError(f"cannot read the unit of {text!r}")
        size, base = _unit(factor[2], scales)
        power = int(factor[3] or 1) * (-1 if factor[1] == "/" else 1)
        value *= size**power
        dimension[base] = dimension.get(base, 0) + power
        rest = rest[factor.end() :]
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is too large")
    # Twelve digits, so that 3 Å and 0.3 nm are the same number and give the same run.
    return float(f"{value:.12g}"), {base: n for base, n in dimension.items() if n}


def _unit(name: str, scales: Scales) -> tuple[float, str]:
    lower = name.lower()
    if lower in ("kt", "kbt", "k_bt") and scales.kt:
        return scales.kt, "kJ/mol"
    if lower in ("step", "steps") and scales.timestep:
        return scales.timestep, "ps"
    if scales.reduced:
        raise ValueError(f"a model surface has reduced units: drop {name!r}, or use kT or steps")
    known = _UNITS.get(lower) or (_UNITS.get(lower.removesuffix("s")) if len(lower) > 3 else None)
    if known is None or _CASE_MATTERS.get(lower, name) != name:
        raise ValueError(f"unknown unit {name!r}")
    return known


def convert(text: str, wanted: Dimension, scales: Scales) -> float:
    """The value of `text`, which must have the dimension `wanted`."""
    value, found = parse(text, scales)
    if found == wanted:
        return value
    # Zero is the same in every unit, and a bare temperature can only be in kelvin.
    if scales.reduced and (not found or found == {"kJ/mol": wanted.get("kJ/mol")}):
        return value
    if not found and (value == 0 or wanted == {"K": 1}):
        return value
    if not found:
        raise ValueError(f"{text!r} needs a unit, as in '{text} {symbol(wanted)}'")
    raise ValueError(f"{text!r} is {describe(found)}, but this must be {describe(wanted)}")
