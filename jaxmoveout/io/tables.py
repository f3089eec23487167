"""Picks, times, events and borehole tables as CSV.

Events are moveout fits at CMPs, with a two-way ``t0`` and no reflector. Picks belong to a
reflector, and hold the one-way time ``tau0``. An NMO ellipse is the symmetric matrix W (w11, w12,
w22) in s²/km². A file may give its axes instead: ``vfast``, ``vslow`` and the ``azimuth`` of the
fast one. Key columns say where and what is measured, and ``sigma_`` and ``corr_`` columns give the
errors.
"""

import csv
import io
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxmoveout.base.correlations import (
    PREFIX,
    check_pairs,
    correlation_columns,
    correlation_matrices,
    correlation_name,
    stated_pairs,
)
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.horizons import MIGRATED
from jaxmoveout.data.picks import ELLIPSE, with_line_azimuth
from jaxmoveout.data.quantities import VELOCITY
from jaxmoveout.data.registry import KINDS, kind_of
from jaxmoveout.data.times import SHARED
from jaxmoveout.io.columns import FUNCTION_KEYS, MODE_COLUMNS, VALUES, is_events
from jaxmoveout.io.delimited import MAX_LINES
from jaxmoveout.io.las import is_las, parse_las
from jaxmoveout.io.parsing import Parsed, parse_table
from jaxmoveout.io.plausibility import (
    check_duplicates,
    check_ellipses,
    check_keys,
    check_sizes,
    refuse,
)
from jaxmoveout.io.text import parse_number, read_text, write_text
from jaxmoveout.io.velocity_functions import (
    convert_units,
    guessed_units,
    is_velocity_functions,
    parse_units,
    parse_velocity_functions,
)
from jaxmoveout.io.well_tables import WELL_KEYS, is_from_wells, well_table

_AXES = ("vfast", "vslow", "azimuth")
_ALL_KEYS = {name for kind in KINDS for name in (*kind.positions, *kind.depths, *kind.labels)}
_ALL_KEYS |= {"sz", "line_azimuth"}


def read_table(
    path: PathLike,
    *,
    keys_only: bool = False,
    from_north: bool = False,
    units: str | None = None,
    well_head: Sequence[float] | None = None,
) -> Table:
    """Read picks, times, events, VSP times, check shots, wells or stacking-velocity functions.

    The headings say which kind of table it is, and may carry units, as in `t0 (ms)`. Commas,
    semicolons, tabs or aligned spaces may part the columns. Stacking-velocity functions, such as
    Seismic Unix parameters or HANDVEL cards, are read as events. Tops and time-depth tables are
    read as they are delivered, the second also from LAS. What was decided of such a file is in the
    table's `notes`, and a fit reports it.

    Args:
        path: The text file.
        keys_only: Leave the value columns unread.
        from_north: The file's azimuths run clockwise from north (+y), not from +x towards +y.
        units: Those of velocity functions or events that state none, such as `"ms,ft/s"`. By
            default `t0` and `vnmo` are in s and km/s, and the units of another program's file are
            guessed from its values, with a warning.
        well_head: For the file of one well that gives no position, its x and y in km. A third
            number is the height of the rig floor above the datum, from which MD and TVD count.

    Returns:
        The table in km, s and degrees, with NaN for empty cells. Picks come as `tau0` and W,
            however they were written, and their `sigma_` and `corr_` columns are converted too.

    Raises:
        InputError: If the file cannot be used. The message names the line and the cause.
    """
    text = read_text(path, most_lines=MAX_LINES)
    if not keys_only and is_velocity_functions(text):
        parsed = None
    elif is_las(text):
        parsed = parse_las(text, str(path))
    else:
        parsed = parse_table(text, str(path), _ALL_KEYS | WELL_KEYS if keys_only else None)
    if well_head is not None and not (parsed and is_from_wells(parsed.table)):
        raise InputError(f"`well_head` is for tops and time-depth tables, and {path} is neither")
    if parsed is None:
        return parse_velocity_functions(text, str(path), units)
    return _standardized(parsed, from_north, units, well_head)


def read_planned(path: PathLike, from_north: bool, overridden: Collection[str]) -> Table:
    """Read a table as the plan of a survey: only its keys, its errors and which cells are filled.

    Unlike `read_table`, this refuses nothing for its values, or for the errors of the
    ``overridden`` columns, which the user's statement of noise replaces. Those numbers may come
    back as anything but NaN. Events and LAS files are read in full. With ``from_north``, the file's
    azimuths run clockwise from north.
    """
    text = read_text(path, most_lines=MAX_LINES)
    if is_las(text):
        return read_table(path)
    unused = {f"sigma_{name}" for name in (*overridden, *["t0"] * ("tau0" in overridden))}

    def is_needed(name: str) -> bool:
        is_error = name.startswith(("sigma_", PREFIX, SHARED))
        return name in _ALL_KEYS | WELL_KEYS or (is_error and name not in unused)

    parsed = parse_table(text, str(path), may_be_faulty=lambda name: not is_needed(name))
    if is_events(parsed.table):
        return _standardized(parsed, from_north, None)
    table = _tidy_labels(parsed.table.select(columns=[n for n in parsed.table if n != "cdp"]))
    table = well_table(parsed._replace(table=table), None) if is_from_wells(table) else table
    check_sizes(table.select(columns=filter(is_needed, table)))
    _check_correlations(table, parsed.header)
    table = _with_tau0(_from_north(table) if from_north else table)
    table = _with_default_modes(_with_any_ellipse(table))
    keys = table.select(columns=kind_of(table).keys)
    check_keys(keys, [name for name in keys if name != "line_azimuth"])
    check_duplicates(keys, list(keys))
    return table


def _standardized(
    parsed: Parsed, from_north: bool, units: str | None, well_head: Sequence[float] | None = None
) -> Table:
    """Bring a parsed table into the standard form that `read_table` returns, and check its rows.

    Units become km and s, well files get the standard columns, and an ellipse's axes become W.
    Except in events, ``t0`` becomes ``tau0`` and missing modes become P. Implausible values, empty
    keys and copied rows are refused.

    With ``from_north`` the azimuths run clockwise from north. ``units`` are those of times and
    velocities that state none, and ``well_head`` is a well's x, y and any rig-floor height, in km.
    """
    table = _tidy_labels(_in_units(parsed, units))
    table = well_table(parsed._replace(table=table), well_head) if is_from_wells(table) else table
    check_sizes(table)
    _check_correlations(table, parsed.header)
    table = _from_north(table) if from_north else table
    table = _with_ellipse(table)
    if is_events(table):
        table = _with_cdp(table)
        keys = [
            name
            for name in (*FUNCTION_KEYS, "x", "y", "t0")
            if name in table and not _is_blank(table[name]).all()
        ]
    else:
        differs = np.abs(table.get("tau0", np.nan) * 2 - table.get("t0", np.nan)) > 1e-3
        refuse(table, differs, "t0 is not twice tau0; keep one of the two columns")
        table = _with_default_modes(_with_tau0(table))
        keys = [name for name in kind_of(table).keys if name in table]
    # A scan gives a CMP with no event one row, which is empty.
    filled = table.select(table["status"] != "no-event") if "status" in table else table
    check_keys(filled, [name for name in keys if name != "line_azimuth"])
    check_ellipses(filled)
    check_duplicates(filled, keys)
    return table


def read_points(path: PathLike) -> Table:
    """Read a table of ``x`` and ``y`` (km), with any ``reflector``.

    If the file has ``well_x`` and ``well_y``, those are used as x and y.
    """
    table = _tidy_labels(
        parse_table(read_text(path, most_lines=MAX_LINES), str(path), _ALL_KEYS).table
    )
    check_sizes(table)
    x, y = ("well_x", "well_y") if "well_x" in table else ("x", "y")
    table.require(x, y)
    if not table.rows:
        raise InputError(f"{table.source} has no rows")
    check_keys(table, [name for name in (x, y, "reflector") if name in table])
    return Table(table.select(columns=["reflector"]), x=table[x], y=table[y])


def read_coordinates(path: PathLike) -> Table:
    """Read the columns ``cdp``, ``x`` and ``y`` (km) of any table."""
    table = parse_table(read_text(path, most_lines=MAX_LINES), str(path), ("cdp", "x", "y")).table
    table.require("cdp", "x", "y")
    check_sizes(table)
    check_keys(table, list(table))
    return table


def write_table(path: PathLike, table: Columns) -> None:
    """Write a table as CSV at full precision. The file appears whole or not at all.

    Args:
        path: The file to write.
        table: A `Table`, or any mapping of columns. NaN is written as an empty cell.
    """
    write_text(path, table_text(table))


def table_text(table: Columns) -> str:
    """A table as CSV text at full precision, with NaN as an empty cell."""
    table = Table(table)
    columns = [
        ["" if value != value else repr(value) for value in column.tolist()]
        if column.dtype.kind in "fiu"
        else [_spreadsheet_safe(str(value)) for value in column.tolist()]
        for column in table.values()
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([map(_spreadsheet_safe, table), *zip(*columns, strict=True)])
    return text.getvalue()


def _check_correlations(table: Table, header: str) -> None:
    """Refuse ``corr_`` columns that name no pair of values, or give no valid correlation matrix.

    A table with no value columns may name any known values, since `Problem` decides later which of
    them it predicts. ``header`` is the file and line of the headings, for messages.
    """
    values = [name for name in VALUES if name in table]
    names = values or list(VALUES)
    # The `t0` of a pick may have its errors under either name.
    names = names + ["tau0"] * ("t0" in names and "tau0" not in names and not is_events(table))
    check_pairs(table, names, header)
    pairs = stated_pairs(table, names)
    for name, pair in pairs.items():
        if "t0" in pair and ("tau0" in pair or stated_pairs(table, _as_tau0(pair))):
            raise InputError(f"{header}: {name} is given twice, since t0 and tau0 are one value")
    if named := sorted({name for pair in pairs.values() for name in pair}):
        filled = [~np.isnan(table.get(name, np.zeros(table.rows))) for name in named]
        correlation_matrices(table, named, np.array(filled))


def _as_tau0(names: tuple[str, str]) -> list[str]:
    return ["tau0" if name == "t0" else name for name in names]


def _from_north(table: Table) -> Table:
    """Convert azimuths that run clockwise from north into ones from +x towards +y.

    An azimuth α becomes 90° − α, so its correlations with other values change sign.
    """
    azimuths = {"azimuth", "line_azimuth", "eta_azimuth"}
    columns = {name: 90 - table[name] for name in azimuths & set(table)}
    for name, pair in stated_pairs(table, VALUES).items():
        columns[name] = table[name] * (-1) ** len(azimuths.intersection(pair))
    return Table(table, **columns)


def _in_units(parsed: Parsed, units: str | None) -> Table:
    """Convert the times and velocities whose headings state no unit into s and km/s.

    Under the standard headings they are so already, unless ``units`` says otherwise. Under another
    program's headings, their units are guessed.
    """
    table = parsed.table
    given = parse_units(units, table.source)
    if given and "t0" not in table:
        message = f"{table.source} has no t0, so `units` is not used; put units in its headings"
        warn(message)
        return table
    if "t0" in table and "vnmo" in table and {"t0", "vnmo"} & set(parsed.foreign):
        known = guessed_units(table, parsed.units | given)
        given |= {name: known[name] for name in ("t0", "vnmo") if name not in parsed.units}
    return convert_units(table, given, parsed.units)


def _is_blank(column: np.ndarray) -> np.ndarray:
    return column == "" if column.dtype.kind == "U" else np.isnan(column)


def _spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if re.match(r"[-=+@#%!/'\t\r]", text) else text


def _tidy_labels(table: Table) -> Table:
    """Bring labels into one spelling: modes in capitals with PP as P, and whole numbers as int."""

    def mode(label: str) -> str:
        return "P" if label.upper() in ("PP", "QP") else label.upper()

    def whole(label: str) -> int | str:
        number = parse_number(label)
        return (
            int(number) if number is not None and number % 1 == 0 and abs(number) < 1e9 else label
        )

    rules: dict = dict.fromkeys(MODE_COLUMNS, mode) | {"status": str.lower}
    rules |= dict.fromkeys(("reflector", "layer", "inline", "crossline"), whole)
    tidy = {}
    for name in rules.keys() & set(table):
        labels, which = np.unique(table[name], return_inverse=True)
        tidy[name] = np.array(list(map(rules[name], labels.tolist())))[which]
    if "cdp" in table and (table["cdp"] == np.round(table["cdp"])).all():
        tidy["cdp"] = table["cdp"].astype(int)
    return Table(table, **tidy)


def _with_cdp(table: Table) -> Table:
    """Add a ``cdp`` to functions that have only inline and crossline, counting in their order."""
    keys = [name for name in FUNCTION_KEYS if name in table]
    if not keys or "cdp" in keys:
        return table
    ranks = np.stack([np.unique(table[name], return_inverse=True)[1] for name in keys], 1)
    return Table(table, cdp=np.unique(ranks, axis=0, return_inverse=True)[1].ravel() + 1)


def _with_default_modes(table: Table) -> Table:
    """Add the mode columns that a table lacks, as P waves. A horizon needs none."""
    if any(name.endswith(MIGRATED) for name in table):
        return table
    is_vsp = "rz" in table
    modes = ("mode",) if is_vsp else ("down", "up") if "sx" in table else ("mode",) * ("x" in table)
    missing = dict.fromkeys([name for name in modes if name not in table], "P")
    if missing and (is_vsp or "reflector" in table):
        message = (
            f"{table.source} has no column {' or '.join(missing)}, so its waves are taken as P"
        )
        warn(message)
    return Table(table, **missing)


def _with_tau0(table: Table) -> Table:
    """Replace the two-way ``t0`` by the one-way ``tau0``, with its errors and correlations."""
    if "t0" not in table:
        return table
    blank = np.full(table.rows, np.nan)
    halves = {
        f"{prefix}tau0": np.where(np.isnan(given), table[f"{prefix}t0"] / 2, given)
        for prefix in ("", "sigma_")
        if f"{prefix}t0" in table
        for given in [table.get(f"{prefix}tau0", blank)]
    }
    dropped = ["t0", "sigma_t0"]
    for name, pair in stated_pairs(table, VALUES).items():
        if "t0" in pair:
            halves[correlation_name(*_as_tau0(pair))] = table[name]
            dropped.append(name)
    return Table(table.select(columns=[name for name in table if name not in dropped]), **halves)


def _with_any_ellipse(table: Table) -> Table:
    """Convert an ellipse's axes to W as `_with_ellipse` does, but accept faulty axes.

    This serves a planned survey, where it matters only that a cell is filled. So in a row whose
    axes make no ellipse, W is set to infinity and has no errors.
    """
    stated = [name for name in table if name.removeprefix("sigma_") in _AXES[:2]]
    if not stated or not _lacks(table, ELLIPSE).any():
        return _with_ellipse(table)
    blank = np.full(table.rows, np.nan)
    valid = _has_valid_axes(table)
    cells = [table.get(name, table.get(f"sigma_{name}", blank)) for name in _AXES[:2]]
    faulty = ~valid & ~np.isnan(cells).all(0) & _lacks(table, ELLIPSE)
    for row in np.flatnonzero(faulty & ~np.isnan(table.get("sigma_vfast", blank)))[:1]:
        warn(
            f"{table.place(row)}: vfast, vslow and azimuth give no ellipse, so their errors cannot "
            "be turned into those of W, and are not used"
        )
    table = _with_ellipse(_with_axes_in(table, valid))
    marked = ELLIPSE if faulty.any() else ()
    return Table(table, **{n: np.where(faulty, np.inf, table.get(n, blank)) for n in marked})


def _lacks(table: Table, names: Collection[str]) -> np.ndarray:
    """Which rows have none of these values."""
    blank = np.full(table.rows, np.nan)
    return np.logical_and.reduce([np.isnan(table.get(name, blank)) for name in names])


def _has_valid_axes(table: Table) -> np.ndarray:
    """Which rows have a plausible 0 < vslow ≤ vfast, and an azimuth unless those are equal."""
    fast, slow, azimuth = (table.get(name, np.full(table.rows, np.nan)) for name in _AXES)
    valid = (slow > 0) & (slow <= fast) & (fast <= VELOCITY.largest)
    return valid & (np.isfinite(azimuth) | (np.isnan(azimuth) & (fast == slow)))


def _with_axes_in(table: Table, rows: np.ndarray) -> Table:
    """The table with an ellipse's axes and azimuth kept in these rows, and NaN in the rest."""
    return Table(table, **{name: np.where(rows, table.get(name, np.nan), np.nan) for name in _AXES})


def _with_ellipse(table: Table) -> Table:
    """Fill in W from ``vfast``, ``vslow`` and the fast ``azimuth``, in each row that gives no W.

    The axes' errors are converted too. In a table that also has columns of W, axes that make no
    ellipse are passed over with a warning; in any other they are refused. In a table with no axes,
    an ``azimuth`` beside ``vnmo`` is copied to ``line_azimuth``.
    """
    if "vfast" not in table and "vslow" not in table:
        return with_line_azimuth(table)
    if not any(name in table for name in ELLIPSE):
        return _ellipse_from_axes(table)
    wanted = _lacks(table, ELLIPSE) & ~_lacks(table, _AXES[:2])
    valid = _has_valid_axes(table)
    for row in np.flatnonzero(wanted & ~valid)[:1]:
        warn(f"{table.place(row)}: vfast, vslow and azimuth give no ellipse, so they are not used")
    if not (rows := wanted & valid).any():
        return table
    pairs = {n: pair for n, pair in stated_pairs(table, VALUES).items() if set(pair) & set(ELLIPSE)}
    others = [n for n in table if n.removeprefix("sigma_") not in ELLIPSE and n not in pairs]
    converted = _ellipse_from_axes(_with_axes_in(table.select(columns=others), rows))
    # The table may name the two values of a correlation in the other order.
    stated_names = {correlation_name(*pair[::-1]): name for name, pair in pairs.items()}
    new = {stated_names.get(n, n): column for n, column in converted.items() if n not in others}
    filled = {
        name: np.where(rows & ~np.isnan(column), column, table.get(name, np.nan))
        for name, column in new.items()
    }
    return Table(table, **filled)


def _ellipse_from_axes(table: Table) -> Table:
    """Replace an NMO ellipse's axes and their errors by W (s²/km²) and its errors.

    For the fast azimuth α,

        (w11, w12, w22) = (cos²α, sin α·cos α, sin²α)/vfast² + (sin²α, −sin α·cos α, cos²α)/vslow²

    The errors are propagated to first order, and give W's ``sigma_`` and ``corr_`` columns. The
    part that turns the ellipse is raised to at least half the root sum of squares of the errors in
    1/vfast² and 1/vslow². A row with an incomplete ellipse, or with vfast < vslow, is refused.
    """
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
    replaced = [n for n, pair in stated_pairs(table, VALUES).items() if set(pair) & set(_AXES)]
    if replaced or any(f"sigma_{name}" in table for name in _AXES):
        table.require("sigma_vfast", "sigma_vslow")
        # ∂W/∂α = turn·(1/vfast² − 1/vslow²), and ∂(1/v²)/∂v = −2/v³ for each axis.
        turn = np.array([-2 * sin * cos, cos**2 - sin**2, 2 * sin * cos])
        errors = [2 * table[f"sigma_{name}"] / table[name] ** 3 for name in _AXES[:2]]
        azimuth_error = np.nan_to_num(
            np.radians(table.get("sigma_azimuth", 0)) * (slow**-2 - fast**-2)
        )
        changes = -np.array([along * errors[0], across * errors[1], turn * azimuth_error])
        # Even a circle, or an azimuth with no stated error, leaves the axes this uncertain.
        least = np.hypot(*errors) / 2
        added = turn * np.sqrt(np.maximum(least**2 - azimuth_error**2, 0))
        columns |= _ellipse_errors(table, changes, added)
    kept = [n for n in table if n.removeprefix("sigma_") not in _AXES and n not in replaced]
    return Table(table.select(columns=kept), **columns)


def _ellipse_errors(table: Table, changes: np.ndarray, added: np.ndarray) -> dict[str, np.ndarray]:
    """W's ``sigma_`` columns, and its correlations within itself and with the row's other values.

        C = G·R·Gᵀ + a·aᵀ

    C is the covariance of w11, w12 and w22, and R holds the stated correlations. G holds the
    ``changes`` (3 axes, 3 elements, rows) that one standard deviation of vfast, vslow or azimuth
    makes in W. The vector a is an independent error, ``added`` (3 elements, rows).
    """
    linked = {name for pair in stated_pairs(table, VALUES).values() for name in pair}
    others = [name for name in VALUES if name in linked and name not in _AXES]
    names = [*_AXES, *others]
    filled = np.array([~np.isnan(table.get(name, np.zeros(table.rows))) for name in names])
    gain = np.tile(np.eye(len(names)), (table.rows, 1, 1))
    gain[:, :3, :3] = np.nan_to_num(changes.T)
    covariance = gain @ correlation_matrices(table, names, filled) @ gain.swapaxes(1, 2)
    covariance[:, :3, :3] += added.T[:, :, None] * added.T[:, None, :]
    columns = {f"sigma_{name}": np.sqrt(covariance[:, k, k]) for k, name in enumerate(ELLIPSE)}
    correlations = correlation_columns([*ELLIPSE, *others], covariance)
    among_others = stated_pairs(correlations, others)
    return columns | {
        name: column for name, column in correlations.items() if name not in among_others
    }
