"""From events or velocity functions to a table of unlinked events, for a fit with no horizons."""

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.gathers.statuses import PRIMARY, PRIMARY_IF_STEEP
from jaxmoveout.moveout.coverage import line_azimuth

KEPT_COLUMNS = "cdp", "x", "y", "t0", "p1", "p2", "line_azimuth", "vnmo", "sigma_vnmo"
MOSTLY = 0.75  # of the functions: if so many end at one time, that is the end of the record


def unlinked_events(
    events: Columns, *, coordinates: Columns | None = None, cdp_spacing: float | None = None
) -> Table:
    """Turn stacking velocities into data for a fit, without linking them into horizons.

    Each pick is then a small plane reflector of its own, wherever its zero-offset ray ends. Unless
    `p1` and `p2` give the slope of its one-way time, it lies along the model's layering.

    Picks at t0 = 0, picks that only pad a function, and events that are not sound are left out. A
    velocity is taken along `line_azimuth`, or else along the line of the functions. Over an area
    it is the mean over all azimuths. A fit reports each of these choices.

    Args:
        events: A table from `scan` or `read_table`, with `t0` in s and `vnmo` in km/s.
        coordinates: For functions that have only a `cdp`: a table of `cdp`, `x` and `y`, in km.
            Between its rows, positions are interpolated.
        cdp_spacing: Or else the distance in km from one CDP number to the next, along the x axis.

    Returns:
        A table with the keys `x, y, t0, mode`, and `vnmo`.

    Raises:
        InputError: If there are several functions and nothing says where they lie.

    Examples:
        >>> picks = dict(cdp=[100, 100, 140], t0=[0.0, 1.0, 1.2], vnmo=[1.5, 2.0, 2.1])
        >>> jm.unlinked_events(picks, cdp_spacing=0.0125)["x"].tolist()
        [1.25, 1.75]
    """
    table = placed_functions(usable_events(Table(events)), coordinates, cdp_spacing)
    spread = np.c_[table["x"] - table["x"].mean(), table["y"] - table["y"].mean()]
    along = line_azimuth(spread) if spread.any() else np.nan
    stated = table.get("line_azimuth", np.full(table.rows, np.nan))
    table = Table(table, line_azimuth=np.where(np.isnan(stated), along, stated))
    if spread.any() and np.isnan(table["line_azimuth"]).any():
        table.notes += (f"The velocities of {table.source} are taken as means over azimuth.",)
    return Table(table.select(columns=KEPT_COLUMNS), mode="P")


def has_positions(events: Table) -> bool:
    """Whether every event has an x and a y, or all belong to one function, which needs none."""
    placed = "x" in events and "y" in events and np.isfinite(events["x"] + events["y"]).all()
    return placed or len(np.unique(events.get("cdp", 1))) == 1


def usable_events(table: Table) -> Table:
    """The events that measure a primary's velocity, with a note on those left out.

    Left out are events whose status rules out a primary, picks at t0 = 0, and last picks that only
    pad a function to the end of the record. A missing ``vnmo`` comes from the NMO ellipse.
    """
    if "vnmo" not in table and "w11" in table and "w22" in table:
        table = Table(table, vnmo=((table["w11"] + table["w22"]) / 2) ** -0.5)
    table.require("t0", "vnmo")
    # Whether a layer can lie between two events is for the fit to say.
    status = table.get("status", np.full(table.rows, "ok"))
    is_primary = np.isin(status, PRIMARY + PRIMARY_IF_STEEP) & np.isfinite(
        table["t0"] + table["vnmo"]
    )
    at_zero, padding = is_primary & (table["t0"] <= 0), _padding(table, is_primary)
    causes = {
        "are not ok": ~is_primary & (status != "no-event"),
        "lie at t0 = 0": at_zero,
        "only pad their function": padding,
    }
    kept = table.select(is_primary & ~at_zero & ~padding)
    if not kept.rows:
        raise InputError(f"{table.source} has no sound event after t0 = 0")
    if counts := [f"{rows.sum()} that {cause}" for cause, rows in causes.items() if rows.any()]:
        kept.notes += (f"Picks of {table.source} are left out: {', and '.join(counts)}.",)
    return kept


def _padding(table: Table, is_primary: np.ndarray) -> np.ndarray:
    """A mask of the picks that only pad their velocity function to the end of the record.

    A last pick does so if it repeats the velocity before, which had been changing; or if most
    functions end at its time, though they do not share the time before.
    """
    keys = ["cdp"] if "cdp" in table else [name for name in ("x", "y") if name in table]
    numbered = Table(table, row=np.arange(table.rows)).select(is_primary)
    functions = [
        function["row"][np.argsort(function["t0"])] for _, function in numbered.groups(*keys)
    ]
    functions = [rows for rows in functions if len(rows) > 2]
    padding, time, vnmo = np.zeros(table.rows, bool), table["t0"], table["vnmo"]
    for rows in functions:
        padding[rows[-1]] = vnmo[rows[-1]] == vnmo[rows[-2]] != vnmo[rows[-3]]
    if len(functions) > 2:
        last, before = (np.array([rows[k] for rows in functions]) for k in (-1, -2))
        at_end, shared = (time[rows] == np.median(time[rows]) for rows in (last, before))
        padding[last[at_end]] |= at_end.mean() >= MOSTLY > shared.mean()
    return padding


def placed_functions(table: Table, coordinates: Columns | None, spacing: float | None) -> Table:
    """The table with columns x and y in km: its own, or else from its CDP numbers.

    Those are interpolated in ``coordinates``, or laid ``spacing`` apart along x.
    """
    if coordinates is not None and spacing is not None:
        raise InputError("give `coordinates` or `cdp_spacing`, not both")
    if coordinates is None and spacing is None:
        if not has_positions(table):
            raise InputError(
                f"{table.source} has several functions but no positions; give `coordinates`, a "
                "table of cdp, x and y, or the `cdp_spacing` of a line"
            )
        return Table(table, **{name: np.nan_to_num(table.get(name, 0.0)) for name in "xy"})
    if "x" in table and "y" in table and np.isfinite(table["x"] + table["y"]).all():
        return table
    table.require("cdp")
    if spacing is not None:
        if not 0 < spacing < 1:
            raise InputError(f"`cdp_spacing` is {spacing:g}, but it must be in km, such as 0.0125")
        if "crossline" in table and min(len(set(table[n])) for n in ("inline", "crossline")) > 1:
            raise InputError(f"{table.source} covers an area, so it needs `coordinates`")
        return Table(table, x=spacing * table["cdp"], y=0.0)
    known = Table(coordinates)
    known.require("cdp", "x", "y")
    known = known.select(np.argsort(known["cdp"]))
    is_beyond = (table["cdp"] < known["cdp"][0]) | (table["cdp"] > known["cdp"][-1])
    for row in np.flatnonzero(is_beyond)[:1]:
        raise InputError(f"{table.place(row)}: cdp {table['cdp'][row]} lies beyond {known.source}")
    return Table(table, **{n: np.interp(table["cdp"], known["cdp"], known[n]) for n in "xy"})
