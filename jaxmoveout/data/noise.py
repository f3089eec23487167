"""Standard deviations of data: from a statement such as ``tau0=1%,w=2%``, or by default."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.data.kind import Column, Values
from jaxmoveout.data.registry import KINDS

CORRELATED = ("linear", "sine")
FLOOR = 1e-3  # for a relative error, a value counts as at least this fraction of `Column.size`


class Noise(NamedTuple):
    """A parsed statement of noise, such as ``time=0.002,sine=0.003``."""

    levels: dict[str, tuple[float, bool]]  # by column: the size, and whether it is relative
    correlated: dict[str, tuple[float, ...]]  # the numbers that follow ``linear`` or ``sine``
    text: str

    def sigma(self, column: Column, values: Values) -> np.ndarray:
        """The standard deviation of a column in each row: as stated, or else its default.

        ``values`` are the table's measured columns. A relative error is a fraction of the value's
        magnitude, which counts as at least `FLOOR` times the column's typical size.
        """
        if column.name not in self.levels:
            return column.default_sigma(values)
        size, relative = self.levels[column.name]
        if not relative:
            return np.full(len(values[column.name]), size)
        return size * np.maximum(np.abs(values[column.name]), FLOOR * column.size(values))


def parse_noise(noise: str | Mapping[str, float | str] | None) -> Noise:
    """The `Noise` of a statement such as ``tau0=1%,w=2%``, or of a mapping with those entries.

    Each entry names a column or a group of columns. Its standard deviation is in the column's unit,
    or is relative if it ends in %. ``linear=A`` and ``sine=A:n:m`` add systematic time errors that
    vary with offset, of amplitude A in s; n and m are optional. These two need an entry for
    ``time``.
    """
    if not isinstance(noise, str):
        noise = ",".join(f"{name}={level}" for name, level in (noise or {}).items())
    columns = [column for kind in KINDS for column in kind.columns]
    names = [
        *dict.fromkeys(group for column in columns for group in column.groups),
        *dict.fromkeys(column.name for column in columns),
    ]
    levels: dict[str, tuple[float, bool]] = {}
    correlated = {}
    for item in filter(None, map(str.strip, re.split("[,;]", noise))):
        name, _, level = (word.strip() for word in item.lower().partition("="))
        known = [*names, *CORRELATED]
        if name not in known:
            raise InputError(f"noise: unknown quantity {name!r}; {suggestion(name, known)}")
        try:
            numbers = tuple(float(word) for word in level.removesuffix("%").split(":"))
        except ValueError:
            numbers = ()
        relative = level.endswith("%")
        most_numbers = 3 if name == "sine" else 1
        if (
            not 0 < len(numbers) <= most_numbers
            or not np.isfinite(numbers).all()
            or numbers[0] <= 0
        ):
            raise InputError(
                f"noise: {item!r} needs a positive size, as in {name}=0.002 or {name}=1%"
            )
        if name in CORRELATED and relative:
            raise InputError(f"noise: {item!r} needs an amplitude in seconds")
        if name in CORRELATED:
            correlated[name] = numbers
        else:
            size = numbers[0] / 100 if relative else numbers[0]
            named = [column.name for column in columns if name in (column.name, *column.groups)]
            levels |= dict.fromkeys(named, (size, relative))
    if correlated and "time" not in levels:
        raise InputError("noise: linear and sine errors go on top of random ones; add time=0.001")
    return Noise(levels, correlated, noise)
