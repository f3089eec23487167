"""The columns that tables may have: their spellings, units and plausible sizes."""

import re
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError


class Quantity(NamedTuple):
    unit: str
    powers: tuple[int, int] | None  # of length and time
    largest: float = np.inf
    smallest: float | None = None  # where it has to be positive
    mistaken: str = ""  # the unit that an implausible value is probably in


POSITION = Quantity("km", (1, 0), 40_000, None, "m")
DEPTH = Quantity("km", (1, 0), 100, None, "m")
TIME = Quantity("s", (0, 1), 40, 0, "ms")
VELOCITY = Quantity("km/s", (1, -1), 100, 0.02, "m/s")
SLOWNESS = Quantity("s/km", (-1, 1), 20, None, "ms/km")
SQUARED_SLOWNESS = Quantity("s2/km2", (-2, 2), 1e4, None, "s2/m2")
ANGLE = Quantity("deg", None)
NUMBER = Quantity("", (0, 0))

QUANTITIES = {
    name: quantity
    for quantity, names in (
        (POSITION, "x y sx sy rx ry point_x point_y well_x well_y"),
        (DEPTH, "point_z depth max_offset"),
        (TIME, "tau0 t0 time"),
        (VELOCITY, "vnmo vfast vslow vrtm vertical_velocity"),
        (SLOWNESS, "p1 p2 p_line dt_dsx dt_dsy dt_drx dt_dry"),
        (SQUARED_SLOWNESS, "w11 w12 w22"),
        (ANGLE, "azimuth line_azimuth eta_azimuth"),
        (NUMBER, "cdp semblance eta eta1 eta2 eta3"),
    )
    for name in names.split()
}
MODE_COLUMNS = ("mode", "down", "up")
TEXT_COLUMNS = ("reflector", "layer", *MODE_COLUMNS, "status")
_ALIASES = {
    "twt": "t0", "cmp": "cdp", "cmpx": "x", "cmpy": "y", "cdpx": "x", "cdpy": "y",
    "fastazimuth": "azimuth", "horizon": "reflector", "τ0": "tau0", "η": "eta",
}  # fmt: skip
_SPELLINGS = {name.replace("_", ""): name for name in (*QUANTITIES, *TEXT_COLUMNS)} | _ALIASES
_LENGTHS = {"km": 1.0, "m": 1e-3, "ft": 3.048e-4, "kft": 0.3048, "feet": 3.048e-4}
_LENGTHS |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1e-3)
_TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6}
_ANGLES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / np.pi}


def parse_heading(heading: str) -> tuple[str | None, str]:
    """The standard name, or None for a column that is not ours, and the unit as written."""
    heading = heading.strip().strip("\"'").strip().lower()
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", heading)
    splits = [(heading, ""), *([bracketed.groups()] if bracketed else [])]
    if suffixed := re.fullmatch(r"(.+?)[_ ,]+(?:in )?([^_ ]+)", heading):
        splits += [suffixed.groups()] * (suffixed[2] in _ANGLES or bool(_parse_unit(suffixed[2])))
    for name, unit in splits:
        name = re.sub(r"[\s_.-]", "", name)
        prefix = "sigma_" if name.startswith("sigma") else ""
        found = _SPELLINGS.get(name.removeprefix("sigma"))
        if found and (found in QUANTITIES or not prefix):
            return prefix + found, unit.strip()
    return None, ""


def unit_factor(column: str, unit: str) -> float:
    """What turns values in ``unit`` into km, s and degrees."""
    quantity = QUANTITIES[column.removeprefix("sigma_")]
    unit = unit.strip("()[] ").lower()
    if unit in ("", "-", "1"):
        return 1.0
    if quantity is ANGLE and unit in _ANGLES:
        return _ANGLES[unit]
    parsed = _parse_unit(unit)
    if not parsed or parsed[1] != quantity.powers:
        like = f"one like {quantity.unit}" if quantity.unit else "none"
        raise InputError(f"{unit!r} is no unit for {column}, which takes {like}")
    return parsed[0]


def _parse_unit(unit: str) -> tuple[float, tuple[int, int]] | None:
    unit = re.sub(r"[\s^*]", "", unit).replace("²", "2").replace("µ", "u").replace("μ", "u")
    factor, powers = 1.0, [0, 0]
    for sign, part in zip((1, -1), unit.split("/", 1), strict=False):
        power = sign * (2 if part.endswith("2") else 1)
        axis = part.removesuffix("2") in _TIMES
        size = (_TIMES if axis else _LENGTHS).get(part.removesuffix("2"))
        if size is None:
            return None
        factor, powers[axis] = factor * size**power, powers[axis] + power
    return factor, (powers[0], powers[1])
