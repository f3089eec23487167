"""Picks, times, events and borehole tables as CSV."""

import csv
import io
import re

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.picks import ELLIPSE
from jaxmoveout.data.registry import KINDS, kind_of
from jaxmoveout.io.columns import FUNCTION_KEYS, MODE_COLUMNS
from jaxmoveout.io.delimited import Parsed, parse_table
from jaxmoveout.io.function_units import converted, guessed_units, parse_units
from jaxmoveout.io.plausibility import (
    check_duplicates,
    check_ellipses,
    check_keys,
    check_sizes,
    refuse,
)
from jaxmoveout.io.text import parse_number, read_text, write_text
from jaxmoveout.io.velocity_functions import is_velocity_functions, parse_velocity_functions
from jaxmoveout.io.vsp_tables import completed_vsp

_AXES = ("vfast", "vslow", "azimuth")
_ALL_KEYS = {name for kind in KINDS for name in kind.keys} | {"sz"}


def read_table(
    path: PathLike, *, keys_only: bool = False, from_north: bool = False, units: str | None = None
) -> Table:
    """Read picks, times, events, VSP times, check shots, wells or stacking-velocity functions.

    The headings say which kind of table it is, and may carry units, as in `t0 (ms)`. Commas,
    semicolons, tabs or aligned spaces may part the columns. Stacking-velocity functions, such as
    Seismic Unix parameters or HANDVEL cards, are read as events.

    Args:
        path: The text file.
        keys_only: Leave the value columns unread.
        from_north: The file's azimuths run clockwise from north (+y), not from +x towards +y.
        units: Those of velocity functions or events that state none, such as `"ms,ft/s"`. By
            default `t0` and `vnmo` are in s and km/s, and the units of another program's file are
            guessed from its values, with a warning.

    Returns:
        The table in km, s and degrees, with NaN for empty cells. Picks come as `tau0` and W,
            however they were written.

    Raises:
        InputError: If the file cannot be used. The message names the line and the cause.
    """
    text = read_text(path)
    if not keys_only and is_velocity_functions(text):
        return parse_velocity_functions(text, str(path), units)
    parsed = parse_table(text, str(path), _ALL_KEYS if keys_only else None)
    table = _tidy_labels(_in_units(parsed, units))
    check_sizes(table)
    if from_north:
        table = Table(
            table, **{n: 90 - table[n] for n in table if re.fullmatch("(line_|eta_)?azimuth", n)}
        )
    table = completed_vsp(table) if "rz" in table else _with_ellipse(table)
    if is_events(table):
        table = _with_cdp(table)
        keys = [
            name
            for name in (*FUNCTION_KEYS, "x", "y", "t0")
            if name in table and not _is_blank(table[name]).all()
        ]
    else:
        table = _with_defaults(_one_way(table))
        keys = [name for name in kind_of(table).keys if name in table]
    # A scan gives a CMP with no event one row, which is empty.
    filled = table.select(table["status"] != "no-event") if "status" in table else table
    check_keys(filled, [name for name in keys if name != "line_azimuth"])
    check_ellipses(filled)
    check_duplicates(filled, keys)
    return table


def read_points(path: PathLike) -> Table:
    """``x`` and ``y`` of a table, or else ``well_x`` and ``well_y``; and any ``reflector``."""
    table = _tidy_labels(parse_table(read_text(path), str(path), _ALL_KEYS).table)
    check_sizes(table)
    x, y = ("well_x", "well_y") if "well_x" in table else ("x", "y")
    table.require(x, y)
    if not table.rows:
        raise InputError(f"{table.source} has no rows")
    check_keys(table, [name for name in (x, y, "reflector") if name in table])
    return Table(table.select(columns=["reflector"]), x=table[x], y=table[y])


def write_table(path: PathLike, table: Columns) -> None:
    """Write a table as CSV at full precision. The file appears whole or not at all.

    Args:
        path: The file to write.
        table: A `Table`, or any mapping of columns. NaN is written as an empty cell.
    """
    write_text(path, table_text(table))


def table_text(table: Columns) -> str:
    table = Table(table)
    columns = [
        ["" if value != value else repr(value) for value in column.tolist()]
        if column.dtype.kind in "fiu"
        else [_inert(str(value)) for value in column.tolist()]
        for column in table.values()
    ]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([map(_inert, table), *zip(*columns, strict=True)])
    return text.getvalue()


def is_events(table: Columns) -> bool:
    """Whether rows are moveout fits at CMPs, not yet assigned to reflectors."""
    return "t0" in table and "reflector" not in table and "mode" not in table


def _in_units(parsed: Parsed, units: str | None) -> Table:
    """Under our own headings, numbers are in s and km/s. Under another program's, they may not."""
    table, given = parsed.table, parse_units(units, parsed.table.source)
    if given and "t0" not in table:
        message = f"{table.source} has no t0, so --units is not used; put units in its headings"
        warn(message)
        return table
    if parsed.is_foreign and "t0" in table and "vnmo" in table:
        known = guessed_units(table, parsed.units | given)
        given |= {name: known[name] for name in ("t0", "vnmo") if name not in parsed.units}
    return converted(table, given, parsed.units)


def _is_blank(column: np.ndarray) -> np.ndarray:
    return column == "" if column.dtype.kind == "U" else np.isnan(column)


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return "'" + text if re.match(r"[-=+@#%!/'\t\r]", text) else text


def _tidy_labels(table: Table) -> Table:
    tidy = {name: np.char.upper(table[name]) for name in MODE_COLUMNS if name in table}
    tidy = {
        name: np.where(np.isin(modes, ("PP", "QP")), "P", modes) for name, modes in tidy.items()
    }
    if "status" in table:
        tidy["status"] = np.char.lower(table["status"])
    for name in {"reflector", "layer", "inline", "crossline"} & set(table):
        labels, which = np.unique(table[name], return_inverse=True)
        numbers = [parse_number(label) for label in labels]
        whole = [n is not None and n.is_integer() and abs(n) < 1e9 for n in numbers]
        labels = [int(n) if w else text for text, n, w in zip(labels, numbers, whole, strict=True)]  # type: ignore[arg-type, assignment]
        tidy[name] = np.array(labels)[which]
    if "cdp" in table and (table["cdp"] == np.round(table["cdp"])).all():
        tidy["cdp"] = table["cdp"].astype(int)
    return Table(table, **tidy)


def _with_cdp(table: Table) -> Table:
    """Functions that are known by inline and crossline are numbered in the order of those."""
    keys = [name for name in FUNCTION_KEYS if name in table]
    if not keys or "cdp" in keys:
        return table
    ranks = np.stack([np.unique(table[name], return_inverse=True)[1] for name in keys], 1)
    return Table(table, cdp=np.unique(ranks, axis=0, return_inverse=True)[1].ravel() + 1)


def _with_defaults(table: Table) -> Table:
    is_vsp = "rz" in table
    modes = ("mode",) if is_vsp else ("down", "up") if "sx" in table else ("mode",) * ("x" in table)
    missing = dict.fromkeys([name for name in modes if name not in table], "P")
    if missing and {"x", "reflector", "depth"} <= set(table):
        message = f"{table.source} is taken for P picks; a table of wells needs well_x and well_y"
        warn(message)
    elif missing and (is_vsp or "reflector" in table):
        message = (
            f"{table.source} has no column {' or '.join(missing)}, so its waves are taken as P"
        )
        warn(message)
    return Table(table, **missing)


def _one_way(table: Table) -> Table:
    if "t0" not in table:
        return table
    blank = np.full(table.rows, np.nan)
    differs = np.abs(table.get("tau0", blank) * 2 - table["t0"]) > 1e-3
    refuse(table, differs, "t0 is not twice tau0; keep one of the two columns")
    halves = {
        f"{prefix}tau0": np.where(np.isnan(given), table[f"{prefix}t0"] / 2, given)
        for prefix in ("", "sigma_")
        if f"{prefix}t0" in table
        for given in [table.get(f"{prefix}tau0", blank)]
    }
    return Table(table.select(columns=[n for n in table if n not in ("t0", "sigma_t0")]), **halves)


def _with_ellipse(table: Table) -> Table:
    """W from ``vfast``, ``vslow`` and the fast ``azimuth``, where the table gives no W."""
    if any(name in table for name in ELLIPSE):
        return table
    if "vfast" not in table and "vslow" not in table:
        if "azimuth" in table and "vnmo" in table and "line_azimuth" not in table:
            return Table(table, line_azimuth=table["azimuth"])
        return table
    if not all(name in table for name in _AXES):
        raise InputError(f"{table.source}: an ellipse needs all of vfast, vslow and azimuth")
    fast, slow, azimuth = (table[name] for name in _AXES)
    azimuth = np.where(np.isnan(azimuth) & (fast == slow), 0, azimuth)
    refuse(table, fast < slow, "vfast is less than vslow")
    missing = np.isnan([fast, slow, azimuth])
    refuse(
        table, missing.any(0) & ~missing.all(0), "an ellipse needs all of vfast, vslow and azimuth"
    )
    cos, sin = np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))
    along, across = np.array([cos**2, sin * cos, sin**2]), np.array([sin**2, -sin * cos, cos**2])
    columns = dict(zip(ELLIPSE, along / fast**2 + across / slow**2, strict=True))
    if any(f"sigma_{name}" in table for name in _AXES):
        table.require("sigma_vfast", "sigma_vslow")
        turn = np.array([-2 * sin * cos, cos**2 - sin**2, 2 * sin * cos])
        errors = [2 * table[f"sigma_{name}"] / table[name] ** 3 for name in _AXES[:2]]
        # Even a circle, or an azimuth with no stated error, leaves the axes this uncertain.
        least = np.hypot(*errors) / 2
        twist = np.fmax(np.radians(table.get("sigma_azimuth", 0)) * (slow**-2 - fast**-2), least)
        sigma = np.sqrt((along * errors[0]) ** 2 + (across * errors[1]) ** 2 + (turn * twist) ** 2)
        columns |= {f"sigma_{name}": error for name, error in zip(ELLIPSE, sigma, strict=True)}
    kept = [name for name in table if name.removeprefix("sigma_") not in _AXES]
    return Table(table.select(columns=kept), **columns)
