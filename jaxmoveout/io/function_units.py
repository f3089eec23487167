"""The units of stacking-velocity functions, whose files seldom state them."""

from collections.abc import Mapping

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.io.columns import FUNCTION_KEYS, unit_factor

_VELOCITIES = ("vnmo", "vfast", "vslow")


def parse_units(units: str | None, source: str) -> dict[str, str]:
    """The units of ``t0`` and ``vnmo``, from text such as ``ms,ft/s``. Either may be left out."""
    words = [word.strip() for word in (units or "").split(",") if word.strip()]
    given = {"vnmo" if "/" in word else "t0": word for word in words}
    try:
        if len(given) < len(words):
            raise InputError(f"{units!r} names two units for one quantity")
        for name, unit in given.items():
            unit_factor(name, unit)
    except InputError as error:
        raise InputError(f"{source}: {error}; give the units like ms,ft/s") from None
    return given


def guessed_units(table: Table, known: Mapping[str, str]) -> dict[str, str]:
    """The units of ``t0`` and ``vnmo``. Any that is not ``known`` is guessed, with a warning."""
    if "t0" in known and "vnmo" in known:
        return dict(known)
    time = "ms" if (table["t0"] >= 40).any() else "s"
    found = dict(t0=time, vnmo=_velocity_unit(table)) | dict(known)
    names = found["t0"], found["vnmo"]
    warn(
        f"{table.source} states no units; from its values they are taken as {' and '.join(names)}. "
        f'Say `units="{",".join(names)}"` to confirm, or give others'
    )
    return found


def convert_units(table: Table, units: Mapping[str, str], stated: Mapping[str, str]) -> Table:
    """Convert a table's times and velocities, and their errors, from ``units`` to s and km/s.

    Columns whose headings ``stated`` a unit are converted already, and are left alone.
    """
    columns = {}
    for name, values in table.items():
        base = name.removeprefix("sigma_")
        unit = units.get("vnmo" if base in _VELOCITIES else base)
        headed = stated.get(name) or stated.get(base)
        if unit and not headed:
            columns[name] = values * unit_factor(name, unit)
        elif (
            unit
            and headed
            and name == base
            and unit_factor(name, headed) != unit_factor(name, unit)
        ):
            warn(
                f'{table.source}: {name} is headed as {headed}, which counts over `units="{unit}"`'
            )
    return Table(table, **columns)


def _velocity_unit(table: Table) -> str:
    """Guess from their size whether stacking velocities are in km/s, m/s or ft/s."""
    table = table.select(np.isfinite(table["t0"] + table["vnmo"]))
    if not (table["vnmo"] >= 20).any():
        return "km/s"
    # No stacking velocity reaches 8 km/s, and nearly every function in ft/s passes 8000.
    if table["vnmo"].max() > 8000:
        return "ft/s"
    # Shallow ones do not. As m/s, they would be hard rock over layers faster than any.
    keys = [name for name in (*FUNCTION_KEYS, "x", "y") if name in table]
    keys = ["cdp"] if "cdp" in keys else keys
    too_fast = [_fastest_interval_velocity(function) > 7500 for _, function in table.groups(*keys)]
    return "ft/s" if np.median(table["vnmo"]) > 4500 and np.mean(too_fast) >= 0.5 else "m/s"


def _fastest_interval_velocity(function: Table) -> float:
    """The largest Dix interval velocity √(Δ(vnmo²·t0)/Δt0) of a function, in the unit of vnmo."""
    time, first = np.unique(function["t0"], return_index=True)
    squares = np.diff(function["vnmo"][first] ** 2 * time) / np.diff(time)
    return float(np.sqrt(squares.max(initial=0)))
