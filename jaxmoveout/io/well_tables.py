"""Well tops, time-depth tables and VSPs as they are delivered.

A choice that follows from the file itself is recorded in the table's notes. One that is only likely
gives a warning. A "foreign" column is one under another program's heading, such as TVDSS or
Easting.
"""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.data.quantities import DEPTH, POSITION, TIME
from jaxmoveout.data.wells import connected_groups, parent_names
from jaxmoveout.io.columns import QUANTITIES, WELL_DEPTHS, unit_factor
from jaxmoveout.io.parsing import Parsed
from jaxmoveout.io.plausibility import are_nulls, check_sizes, refuse

WELL_KEYS = {*WELL_DEPTHS, "kb", "well"}  # what the key columns of such a file may follow from
NO_POSITION = "{} gives no position, so its well is put at x = y = 0."
MIN_MEAN_VELOCITY = 1.3  # km/s: the mean velocity down a well is no less
MAX_HEIGHT = 0.5  # km: few tops lie so far above the datum where others lie under it
SAME_TOP_DISTANCE = 1e-4  # km: tops this close are one
_TIMES = "time", "owt", "twt"


def is_from_wells(table: Table) -> bool:
    """Whether a table holds well tops, a time-depth table or a VSP.

    It does if it has a receiver's depth or a well's, such as TVDSS or MD. A plain ``depth`` or a
    ``well_x`` counts only beside a reflector and with no ``x``, ``sx`` or ``mode``, since other
    tables may have a depth column of the user's own.
    """
    are_tops = "reflector" in table and not any(name in table for name in ("x", "sx", "mode"))
    has_depth = any(name in table for name in ("rz", *WELL_DEPTHS, *["depth"] * are_tops))
    return has_depth or (are_tops and "well_x" in table)


def well_table(parsed: Parsed, head: Sequence[float] | None) -> Table:
    """Turn a file from wells into a wells table or a VSP table, under the standard headings.

    A file that names reflectors holds tops, and gets ``well_x``, ``well_y`` and ``depth``. Any
    other gets ``rx``, ``ry``, ``rz`` and a one-way ``time``. Units become km and s, depths count
    down from the datum, and null values become NaN. ``head`` is the well's x and y, and perhaps the
    rig floor's height above the datum, in km.
    """
    table = parsed.table
    is_tops = "reflector" in table
    depth, x, y = ("depth", "well_x", "well_y") if is_tops else ("rz", "rx", "ry")
    table = _in_km_and_s(parsed._replace(table=_without_nulls(parsed)), (x, y))
    table = _with_position(table, head, (x, y))
    if any(name in table for name in (depth, *WELL_DEPTHS)):
        table = _with_depth(table, depth)
    check_sizes(table.select(columns=[depth]))
    is_standard = "rx" in parsed.table and "rx" not in parsed.foreign  # whose time is one-way
    if "time" in table and not is_standard and set(WELL_DEPTHS) & set(parsed.table):
        raise InputError(
            f"{parsed.header}: the file does not say whether its time is one-way or two-way; head "
            "that column OWT or TWT"
        )
    table = _as_tops(table) if is_tops else _as_vsp(table, bool(parsed.foreign))
    consumed = (*WELL_DEPTHS, "kb", "owt", "twt", "qualifier")
    return table.select(columns=[n for n in table if n.removeprefix("sigma_") not in consumed])


def _with_note(table: Table, note: str) -> Table:
    table = Table(table)
    table.notes += (note,)
    return table


def _without_rows(table: Table, rows: np.ndarray, what: str) -> Table:
    """Drop the marked rows, with a note that calls them ``what``. Dropping all is refused."""
    if rows.all():
        raise InputError(f"{table.source} has only {what}")
    for row in np.flatnonzero(rows)[:1]:
        note = f"Left out are {rows.sum()} {what}; the first is {table.place(row)}."
        return _with_note(table.select(~rows), note)
    return table


def _without_nulls(parsed: Parsed) -> Table:
    """The table with NaN in place of null values such as −999.25, and a note of how many."""
    table, count = parsed.table, 0
    for name in [name for name in table if table[name].dtype.kind == "f"]:
        if QUANTITIES.get(name) is POSITION and name not in parsed.foreign:
            continue  # in local coordinates, −999 m is a place
        written = table[name] / unit_factor(name, parsed.units.get(name, ""))
        if (nulls := are_nulls(written)).any():
            table = Table(table, **{name: np.where(nulls, np.nan, table[name])})
            count += nulls.sum()
    note = f"{count} null value(s) of {table.source}, such as −999.25, count as not measured."
    return _with_note(table, note) if count else table


def _in_km_and_s(parsed: Parsed, position: tuple[str, str]) -> Table:
    """Convert the depths, times and positions that state no unit into km and s.

    Under the standard headings they are so already. Other programs write metres and ms, so under
    their headings the units are guessed from the sizes, with a warning. An error takes the unit of
    its value. ``position`` names the columns of x and y.
    """
    table, stated = parsed.table, parsed.units
    if not parsed.foreign:
        return table
    lengths = [name for name in ("depth", "rz", *WELL_DEPTHS, "kb") if name in table]
    size = {
        n: np.abs(np.nan_to_num(table[n], posinf=0)).max()
        for n in table
        if n in (*lengths, *_TIMES, *position)
    }
    unit = next((stated[name] for name in lengths if name in stated), None)
    unit = unit or ("m" if any(size[name] > DEPTH.largest for name in lengths) else "km")
    taken = dict.fromkeys(lengths, unit)
    taken |= {n: "ms" for n in _TIMES if size.get(n, 0) > TIME.largest}
    for name in [name for name in position if name in table and name in parsed.foreign]:
        taken[name] = (
            "m"
            if unit == "km" and max(size.get(n, 0) for n in position) > POSITION.largest
            else unit
        )
    taken = {n: unit for n, unit in taken.items() if n not in stated and unit_factor(n, unit) != 1}
    if taken:
        listed = ", ".join(f"{name} in {unit}" for name, unit in taken.items())
        warn(
            f"{table.source} states no unit for some columns, so it is taken to have {listed}; "
            "a heading such as 'TVDSS (ft)' gives another"
        )
    # An error has the unit of its value, and that of a depth the unit of whichever depth is used.
    for name in [n for n in table if n.startswith("sigma_") and n not in stated]:
        if (value := name.removeprefix("sigma_")) in taken or value in ("depth", "rz"):
            taken |= {} if value in stated else {name: taken.get(value, unit)}
    return Table(table, **{name: table[name] * unit_factor(name, u) for name, u in taken.items()})


def _with_position(table: Table, head: Sequence[float] | None, position: tuple[str, str]) -> Table:
    """The table with its well's position, and any rig floor, filled in from ``head`` as needed.

    ``head`` is x, y and perhaps the rig floor's height, in km. It does not replace a position that
    the table has. ``position`` names the columns of x and y. With no position from either, a
    time-depth table is put at x = y = 0, while tops, and a VSP that gives its sources, are refused.
    """
    has_position = any(name in table for name in position)
    if head is not None:
        if len(head) not in (2, 3) or not np.isfinite(head).all():
            raise InputError(
                "`well_head` must be x and y, and perhaps the rig floor's height, in km"
            )
        if len(set(parent_names(table.get("well", np.array([""]))))) > 1:
            raise InputError(f"{table.source} has several wells, so one `well_head` cannot serve")
        table = Table(table, **dict(zip(("kb",), head[2:], strict=False)))
        return table if has_position else Table(table, **dict(zip(position, head, strict=False)))
    if has_position:
        return table
    if position[0] == "well_x" or "sx" in table:
        raise InputError(
            f"{table.source} gives no position; add the columns {' and '.join(position)} (or "
            "Easting and Northing), or for a single well give its x and y as `well_head`"
        )
    return _with_note(Table(table, rx=0.0, ry=0.0), NO_POSITION.format(table.source))


def _with_depth(table: Table, depth: str) -> Table:
    """Fill the column that ``depth`` names with the depth below the datum (km), and any error.

    The source is the best column there is: TVDSS, then an elevation, the plain depth, TVD and MD.
    Elevations change their sign, and any rig-floor height ``kb`` is subtracted from the last three.
    MD alone is refused without that height, and with it the well is taken to be vertical.
    """
    given = [
        name for name in (depth, *WELL_DEPTHS) if name in table and np.isfinite(table[name]).any()
    ]
    if not given:
        return Table(table, **{depth: table.get(depth, np.nan)})
    # A "depth" beside the TVD, and no less than that, is measured along the hole.
    is_md = {depth, "tvd"} <= set(given) and not (table[depth] < table["tvd"]).any()
    others = [name for name in given if name not in ("z", "elevation")]
    usable_elevations = [
        n for n in given if n not in others and (not others or _is_a_depth(table, n, others[0]))
    ]
    order = ["tvdss", *usable_elevations, *[depth] * (not is_md), "tvd", "md"]
    name = next(one for one in order if one in given)
    values, source = table[name], table.source
    if _are_elevations(table, name):
        values = 0 - values
        note = f"The {name} of {source} is negative downwards, so its sign is changed."
        table = _with_note(table, note)
    if (values < 0).any() and (values > 0).any() and np.nanmin(values) < -MAX_HEIGHT:
        row = int(np.nanargmin(values))
        warn(f"{table.place(row)}: this lies {-values[row]:.3g} km above the datum; check its sign")
    if name == "md" and "kb" not in table:
        raise InputError(
            f"{source} has only measured depths (MD); add a column TVDSS, or for a vertical well "
            "give the rig floor's height in a column KB or as the third number of `well_head`"
        )
    if name in ("tvd", "md", depth) and "kb" in table:
        values = values - table["kb"]
        note = f"The depths of {source} are its {name.upper()} less the rig floor's height."
        table = _with_note(table, note)
        if name != "tvd":
            warn(f"{source} has only depths along the hole, so its wells are taken to be vertical")
    elif name == "tvd":
        warn(
            f"{source}: TVD is taken as the depth below z = 0. If it is from the rig floor, add a "
            "column TVDSS or KB, or give that height as the third number of `well_head`"
        )
    if name == "tvdss" and len(given) > 1:
        table = _with_note(table, f"Of the depths in {source}, TVDSS is used.")
    errors = {f"sigma_{depth}": table[f"sigma_{name}"]} if f"sigma_{name}" in table else {}
    return Table(table, **{depth: values}, **errors)


def _is_a_depth(table: Table, name: str, other: str) -> bool:
    """Whether an elevation column is that of the points down the well, given another depth.

    It may as well be that of the ground or the rig floor. It counts if it is mostly negative, or if
    it changes down the well by more than a third as much as the ``other`` does.
    """
    spread = [np.nanmax(table[n]) - np.nanmin(table[n]) for n in (name, other)]
    return bool(
        np.nanmedian(table[name]) < 0
        or (_downhole_trend(table, name) and spread[0] > spread[1] / 3)
    )


def _are_elevations(table: Table, name: str) -> bool:
    """Whether a column is positive upwards, so that its sign must change to give depths.

    It is if it falls down the well. If nothing shows the way down, it is if it is mostly negative,
    or is headed ``elevation``. A plain ``depth`` or ``rz`` may truly be negative on land, so it
    must be mostly negative and also fall; or, with no trend, belong to named tops of named wells.
    """
    negative = np.nanmedian(table[name]) < 0
    if name in ("depth", "rz"):
        is_delivered = (
            "reflector" in table and table["reflector"].dtype.kind == "U" and "well" in table
        )
        return bool(negative and (_downhole_trend(table, name) or -is_delivered) < 0)
    return bool(
        (_downhole_trend(table, name) or (-1 if negative or name == "elevation" else 1)) < 0
    )


def _downhole_trend(table: Table, name: str) -> float:
    """The sign of a column's change down each well, or zero if nothing shows the way down.

    The way down is the growth in size of the first other numeric column among MD, TVD, the times,
    the reflector's number and the depth. The result is the majority sign of the steps between
    neighbouring rows of one well.
    """
    guides = [
        n for n in ("md", "tvd", *_TIMES, "reflector", "depth", "rz") if n in table and n != name
    ]
    guides = [n for n in guides if table[n].dtype.kind in "fi"]
    if not guides:
        return 0.0
    keys = (
        ["well"] if "well" in table else [n for n in ("well_x", "well_y", "rx", "ry") if n in table]
    )
    down = np.abs(table[guides[0]])
    codes = [np.unique(table[n], return_inverse=True)[1] for n in keys]
    order = np.lexsort((down, *codes))
    within = np.all([np.diff(code[order]) == 0 for code in codes], 0) & (np.diff(down[order]) > 0)
    with np.errstate(invalid="ignore"):
        return float(np.sign(np.nansum(np.sign(np.diff(table[name][order]))[within])))


def _as_tops(table: Table) -> Table:
    """Clean a table of tops, and put sidetracks under their parent wells.

    It drops tops that are doubtful or have no position, those that a sidetrack shares with its
    parent, and deeper crossings of a top at the same x and y.
    """
    if "qualifier" in table:
        flagged = ~np.isin(np.char.lower(table["qualifier"]), ("", "ok", "good", "none", "-"))
        table = _without_rows(
            table, flagged, "top(s) with a qualifier, which marks a doubtful pick"
        )
    if "well" not in table or not {"depth", "well_x", "well_y", "reflector"} <= set(table):
        return table
    lost = np.isnan(table["well_x"] + table["well_y"])
    table = _without_rows(table, lost, "top(s) with no position")
    place = [np.round(table[name] / SAME_TOP_DISTANCE) for name in ("well_x", "well_y")]
    same_top = _row_codes(table["reflector"], *place, np.round(table["depth"] / SAME_TOP_DISTANCE))
    same_top = np.where(np.isnan(table["depth"]), -1 - np.arange(table.rows), same_top)
    parents = parent_names(table["well"])
    table = Table(table, bore=table["well"], well=parents[connected_groups(parents, same_top)])
    bores, wells = (len(set(table[name].tolist())) for name in ("bore", "well"))
    if wells < bores:
        note = f"With sidetracks under their parents, {table.source} has {wells} well(s)."
        table = _with_note(table, note)
    # A copied row within one wellbore is left for the check of duplicates.
    shared = _repeats(same_top) & ~_repeats(_row_codes(same_top, table["bore"]))
    table = _without_rows(table, shared, "top(s) that a sidetrack shares with its parent well")
    if "md" in table:
        crossing = _row_codes(*(table[name] for name in ("bore", "reflector", "well_x", "well_y")))
        order = np.argsort(table["md"], kind="stable")
        is_repeat = _repeats(crossing[order])
        is_copy = _repeats(_row_codes(crossing, table["md"])[order])
        later = (is_repeat & ~is_copy)[np.argsort(order)]
        table = _without_rows(
            table, later, "later crossing(s) of a top with no position of their own"
        )
    return table.select(columns=[name for name in table if name != "bore"])


def _row_codes(*columns: np.ndarray) -> np.ndarray:
    """An integer for each row, which is the same for rows that are equal in all these columns."""
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in columns], 1)
    return np.unique(ranks, axis=0, return_inverse=True)[1].ravel()


def _repeats(codes: np.ndarray) -> np.ndarray:
    """Which entries repeat an earlier one."""
    return ~np.isin(np.arange(len(codes)), np.unique(codes, return_index=True)[1])


def _as_vsp(table: Table, is_foreign: bool) -> Table:
    """Give a VSP table one-way times, and a source above each receiver if it names no sources.

    Rows at time zero are dropped. So are rows with no depth, if the file ``is_foreign``. A source
    that is not at the surface is refused.
    """
    if "t0" in table:
        raise InputError(f"{table.source}: head a VSP's times OWT or TWT, not t0")
    table.require("rx", "ry")
    if "sz" in table:
        cause = "cannot be used: correct the times to a source on the surface, and leave sz out"
        refuse(table, np.nan_to_num(table["sz"]) != 0, cause, "sz")
    timed = sorted(
        set(_TIMES) & set(table), key=lambda n: (np.isnan(table[n]).all(), _TIMES.index(n))
    )
    for name in timed[:1]:
        table = _one_way(table, name)
        table = _without_rows(table, table["time"] == 0, "row(s) at time zero")
        table = _without_rows(table, np.isnan(table["rz"]) & is_foreign, "row(s) with no depth")
    if "sx" in table or "sy" in table:
        return table
    warn(f"{table.source} has no sx and sy, so each source is taken to be above its receiver")
    return Table(table, sx=table["rx"], sy=table["ry"])


def _one_way(table: Table, name: str) -> Table:
    """Fill ``time`` and its error with positive one-way times, from the column ``name``.

    A ``twt`` is halved, and times that are all negative change their sign. A plain ``time`` that
    gives a mean velocity under `MIN_MEAN_VELOCITY` may be two-way, and gives a warning.
    """
    values = table[name]
    to_one_way = 0.5 if name == "twt" else 1.0
    if (values < 0).any() and not (values > 0).any():
        values = -values
        table = _with_note(
            table, f"The times of {table.source} are negative, so their sign is changed."
        )
    if name == "twt":
        table = _with_note(table, f"The times of {table.source} are two-way, and are halved.")
    timed = np.isfinite(values + table["rz"]) & (values > 0) & (table.get("mode", "P") == "P")
    if name == "time" and "sx" not in table and timed.any():
        speed = table["rz"][timed].sum() / values[timed].sum()
        if speed < MIN_MEAN_VELOCITY:
            warn(
                f"{table.source}: its times are taken as one-way, which makes the mean velocity "
                f"{speed:.2g} km/s; if they are two-way, head them TWT"
            )
    errors = {"sigma_time": to_one_way * table[f"sigma_{name}"]} if f"sigma_{name}" in table else {}
    return Table(table, time=to_one_way * values, **errors)
