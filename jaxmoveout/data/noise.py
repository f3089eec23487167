"""Standard deviations of data: from a statement such as ``tau0=1%,w=2%``, or by default."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.base.table import Table
from jaxmoveout.data.kinds import ELLIPSE, KINDS, POINT, SLOPES
from jaxmoveout.traveltimes.time_errors import linear_error, sine_error

GROUPS = {"p": ("p1", "p2"), "w": ELLIPSE, "slope": SLOPES, "dt": SLOPES, "point": POINT}
CORRELATED = ("linear", "sine")
FLOOR = 1e-3  # a number counts as at least this fraction of its pick's scale
TYPICAL_SLOWNESS = 0.3  # s/km, for slopes picked without a velocity
Columns = Mapping[str, np.ndarray]


class Noise(NamedTuple):
    levels: dict[str, tuple[float, bool]]  # by column: the size, and whether it is relative
    correlated: dict[str, tuple[float, ...]]
    text: str

    def sigma(self, column: str, values: Columns) -> np.ndarray:
        if column not in self.levels:
            return _default_sigma(column, values)
        size, relative = self.levels[column]
        if not relative:
            return np.full(len(values[column]), size)
        return size * np.maximum(np.abs(values[column]), FLOOR * _scale(column, values))

    def time_patterns(self, table: Table) -> np.ndarray:
        """Errors (patterns, rows) in s, each of one event of a times table."""
        offset = np.stack([table["rx"] - table["sx"], table["ry"] - table["sy"]], -1)
        labels = np.stack([table[name].astype(str) for name in ("reflector", "down", "up")], 1)
        event = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        patterns = []
        for name, numbers in self.correlated.items():
            for rows in event == np.arange(event.max() + 1)[:, None]:
                patterns.append(np.zeros(table.rows))
                error = linear_error if name == "linear" else sine_error
                patterns[-1][rows] = error(offset[rows], *numbers)
        return np.reshape(patterns, (-1, table.rows))


def parse_noise(noise: str | Mapping[str, float | str] | None) -> Noise:
    if not isinstance(noise, str):
        noise = ",".join(f"{name}={level}" for name, level in (noise or {}).items())
    columns = [column for kind in KINDS for column in kind.values]
    levels: dict[str, tuple[float, bool]] = {}
    correlated = {}
    for item in filter(None, map(str.strip, re.split("[,;]", noise))):
        name, _, level = (word.strip() for word in item.lower().partition("="))
        if name not in (known := [*GROUPS, *columns, *CORRELATED]):
            raise InputError(f"noise: unknown quantity {name!r}; {suggestion(name, known)}")
        try:
            numbers = tuple(float(word) for word in level.removesuffix("%").split(":"))
        except ValueError:
            numbers = ()
        relative, most = level.endswith("%"), 3 if name == "sine" else 1
        if not 0 < len(numbers) <= most or not np.isfinite(numbers).all() or numbers[0] <= 0:
            raise InputError(
                f"noise: {item!r} needs a positive size, as in {name}=0.002 or {name}=1%"
            )
        if name in CORRELATED and relative:
            raise InputError(f"noise: {item!r} needs an amplitude in seconds")
        if name in CORRELATED:
            correlated[name] = numbers
        else:
            size = numbers[0] / 100 if relative else numbers[0]
            levels |= dict.fromkeys(GROUPS.get(name, (name,)), (size, relative))
    if correlated and "time" not in levels:
        raise InputError("noise: linear and sine errors go on top of random ones; add time=0.001")
    return Noise(levels, correlated, noise)


def _default_sigma(column: str, values: Columns) -> np.ndarray:
    """None of these depends on the direction of the survey's axes."""
    scale = _scale(column, values)
    if column in ELLIPSE:
        return 0.02 * scale / (np.sqrt(2) if column == "w12" else 1)
    if column in ("p1", "p2", "p_line"):
        return 0.01 * np.maximum(_norm(values, ("p1", "p2", "p_line")), 0.1 * scale)
    if column == "time":
        return np.full(len(scale), 0.002)
    return (0.02 if column == "vrtm" else 0.01) * scale


def _scale(column: str, values: Columns) -> np.ndarray:
    """The size of the whole ellipse, slowness or position that a number is part of."""
    if column in (*ELLIPSE, "p1", "p2", "p_line"):
        size = _norm(values, ("w11", "w12", "w12", "w22"))
        size = size / np.sqrt(np.maximum(_count(values, ("w11", "w22")), 1))
        speed = _norm(values, ("vnmo",))
        other = np.where(speed > 0, 1 / np.maximum(speed, 1e-9), TYPICAL_SLOWNESS) ** 2
        size = np.where(size > 0, size, other)
        return size if column in ELLIPSE else np.sqrt(size)
    if column in SLOPES:
        return np.maximum(_norm(values, SLOPES) / np.sqrt(2), 0.1 * TYPICAL_SLOWNESS)
    size = _norm(values, ("point_z" if column in POINT else column,))
    return np.where(size > 0, size, 1.0)


def _norm(values: Columns, names: tuple[str, ...]) -> np.ndarray:
    zero = np.zeros(len(next(iter(values.values()))))
    return np.sqrt(sum((np.nan_to_num(values[n]) ** 2 for n in names if n in values), zero))


def _count(values: Columns, names: tuple[str, ...]) -> np.ndarray | int:
    return sum(np.isfinite(values[name]).astype(int) for name in names if name in values)
