"""Values in a file that cannot be what was meant. Each is reported with its line."""

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion, warn
from jaxmoveout.base.table import Table
from jaxmoveout.data.quantities import VELOCITY, time_unit
from jaxmoveout.gathers.gather import LONGEST_OFFSET
from jaxmoveout.io.columns import MODE_COLUMNS, QUANTITIES, TEXT_COLUMNS
from jaxmoveout.media.modes import MODES

MAX_VELOCITY, MAX_DEPTH = 20.0, 100.0  # km/s and km: anything more is in another unit
WIDEST_SURVEY = 300.0  # km: positions that span more are probably in metres
SMALLEST_ELLIPSE = 1e-4  # s²/km², which is 100 km/s


def are_nulls(values: np.ndarray) -> np.ndarray:
    """Which numbers, as they were written, are the usual marks for a missing value."""
    marks = np.array([-999.25, -999, -999.99, -9999, -9999.25, -9999.99, -99999, -999999])
    is_huge = (np.abs(values) >= 1e20) & np.isfinite(values)
    return np.isin(np.round(np.clip(values, -1e7, 1e7), 6), marks) | is_huge


def refuse(
    table: Table, wrong: np.ndarray | np.bool_, cause: str, column: str | None = None
) -> None:
    """Raise an `InputError` for the first row that the mask ``wrong`` marks, if there is one.

    The message gives the row's line, its value in ``column`` if one is named, and the ``cause``.
    """
    for row in np.flatnonzero(wrong)[:1]:
        value = f"{column} = {table[column][row]:g} " if column else ""
        raise InputError(f"{table.place(row)}: {value}{cause}")


def check_sizes(table: Table, advice: str = "") -> None:
    """Refuse values outside the plausible range of their quantity, as from a wrong unit.

    It also refuses errors that are not positive, traveltimes of zero, and offsets that are too
    long. Positions that span more than `WIDEST_SURVEY` give a warning. ``advice`` replaces the
    usual remedy in the message for a value that is too large.
    """
    unit = time_unit(np.nanmax(table["t0"], initial=0)) if "t0" in table else 1.0
    for name, values in table.items():
        if name.startswith("sigma_"):
            refuse(table, values <= 0, "must be positive", name)
        if not (quantity := QUANTITIES.get(name)):
            continue
        remedy = advice or (
            f"if it is not in {quantity.unit}, head the column like '{name} ({quantity.mistaken})'"
        )
        largest = quantity.largest / (unit if quantity is VELOCITY else 1)
        refuse(table, np.abs(values) > largest, f"is too large; {remedy}", name)
        if quantity.smallest is not None:
            refuse(table, values < 0, "must not be negative", name)
            refuse(table, values < quantity.smallest, f"is too small for {quantity.unit}", name)
    for name in ("tau0", "time"):
        refuse(table, table.get(name, np.ones(1)) == 0, "must be positive; leave it empty", name)
    if "w11" in table:
        small = (
            np.fmax(np.abs(table["w11"]), np.abs(table.get("w22", 0))) < SMALLEST_ELLIPSE * unit**2
        )
        refuse(table, small, "is too small for s2/km2; head the column like 'w11 (s2/m2)'", "w11")
    if all(name in table for name in ("sx", "sy", "rx", "ry")):
        offset = np.hypot(table["rx"] - table["sx"], table["ry"] - table["sy"])
        cause = (
            f"the offset is over {LONGEST_OFFSET:g} km; for metres, write headings like 'sx (m)'"
        )
        refuse(table, offset > LONGEST_OFFSET, cause)
    for name in ("x", "y", "well_x", "well_y"):
        if name in table and np.ptp(np.nan_to_num(table[name])) > WIDEST_SURVEY:
            message = f"{name} spans over {WIDEST_SURVEY:g} km; for metres, head it '{name} (m)'"
            warn(f"{table.source}: {message}")


def check_keys(table: Table, keys: list[str]) -> None:
    """Refuse a row in which a key column is empty, or names an unknown mode."""
    for name in keys:
        blank = table[name] == "" if name in TEXT_COLUMNS else np.isnan(table[name])
        refuse(table, blank, f"{name} is empty")
        for row in np.flatnonzero(~np.isin(table[name], MODES))[:1] if name in MODE_COLUMNS else ():
            mode = str(table[name][row])
            raise InputError(
                f"{table.place(row)}: unknown mode {mode!r}; {suggestion(mode, MODES)}"
            )


def check_ellipses(table: Table) -> None:
    """Refuse a row whose matrix W is not positive definite, and so is no NMO ellipse.

    Moveout can truly be reversed, so a row whose status is ok gets only a warning.
    """
    w11, w12, w22 = (table.get(name, np.full(table.rows, np.nan)) for name in ("w11", "w12", "w22"))
    wrong = (w11 <= 0) | (w22 <= 0) | (w11 * w22 <= w12**2)
    cause = "W is no ellipse: w11, w22 and w11·w22 − w12² must be positive"
    marked_ok = table.get("status", np.array("")) == "ok"
    refuse(
        table, wrong & ~marked_ok, f"{cause} (if the moveout is really reversed, give it status ok)"
    )
    for row in np.flatnonzero(wrong)[:1]:
        warn(f"{table.place(row)}: {cause}")


def check_duplicates(table: Table, keys: list[str]) -> None:
    """Refuse a row that copies another, and warn of one that repeats only its keys.

    A copied row would count twice. The same keys with other values may be a second pick.
    """
    values = [name for name in table if name not in keys and name not in ("status", "well")]
    if pair := _first_repeat(table, keys):
        if values and (copy := _first_repeat(table, keys + values)):
            raise InputError(f"{table.place(copy[0])}: duplicate of line {copy[1]}; remove one")
        message = f"{table.place(pair[0])}: duplicate of the {', '.join(keys)} of line {pair[1]}"
        warn(message + "; both rows are used")


def _first_repeat(table: Table, names: list[str]) -> tuple[int, int] | None:
    """The first row that equals an earlier one in these columns, and that one's line; or None.

    Each column narrows down the rows that may be equal, and in most tables none is soon left.
    """
    rows, groups = np.arange(table.rows), np.zeros(table.rows, int)
    for name in names:
        column = table[name][rows]
        if (column == column[:1]).all():
            continue
        ranks = np.unique(column, return_inverse=True)[1]
        groups = np.unique(groups * len(rows) + ranks, return_inverse=True)[1]
        shared = np.bincount(groups)[groups] > 1
        rows, groups = rows[shared], groups[shared]
    groups = np.unique(groups, return_inverse=True)[1]
    original = rows[np.unique(groups, return_index=True)[1]][groups]
    for k in np.flatnonzero(original != rows)[:1]:
        return rows[k], table.lines[original[k]]  # type: ignore[index]
    return None
