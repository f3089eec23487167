"""Horizons as interpretation packages export them."""

import io
import re
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.base.table import Table
from jaxmoveout.data.horizons import MIGRATED
from jaxmoveout.data.quantities import TIME
from jaxmoveout.io.columns import commented_units, parse_horizon_heading, unit_factor
from jaxmoveout.io.delimited import (
    DELIMITERS,
    HEADER_WITHIN,
    MAX_LINES,
    Header,
    as_numbers,
    find_header,
    has_cells,
    read_columns,
    split,
)
from jaxmoveout.io.plausibility import are_nulls, check_sizes, refuse
from jaxmoveout.io.text import parse_number, read_text

MOST_POINTS = 10_000  # by default, a larger horizon is thinned to this
MAX_MISTIE = 0.02  # s: two times this far apart at one place are not of one horizon
_SECOND_HORIZON = "a second horizon begins; export each to a file of its own"
_NAMES = "x", "y", MIGRATED
_NUMBER = r"[-+]?(?:\d*\.\d+|\d+\.?)(?:e[-+]\d\d)?"
# x, y, the numbers of a segment and of a symbol, and the time. Full fields touch.
_IESX_ROW = re.compile(
    rf"(?i)[\s,;]*({_NUMBER})[\s,;]*({_NUMBER})[\s,;]*(?:\d+[\s,;]+\d+|\d{{4,6}})[\s,;]+({_NUMBER})"
    r"(?![^\s,;])"
)


class HorizonExport(NamedTuple):
    """A horizon's x, y and `MIGRATED` time in the units of its file, and any units it states."""

    table: Table
    units: dict[str, str]


def read_horizon(
    path: PathLike,
    reflector: int | str,
    *,
    horizon_units: str | None = None,
    horizon_points: int = MOST_POINTS,
) -> Table:
    """Read one horizon that was picked on a time-migrated volume.

    The format is recognized by content: columns of x, y and two-way time, with or without a header,
    as from OpendTect or Petrel; IESX; CharisMA; or a ZMAP+ grid. Null points are left out, and
    times that are all negative change their sign. The table's `notes` say what was done.

    Args:
        path: The file.
        reflector: The number of the layer whose bottom it is, or that bottom's name.
        horizon_units: Those of positions and times where the file states none, such as `"ft,ms"`.
            By default they are guessed from the values, with a warning. Feet cannot be guessed.
        horizon_points: A larger horizon is thinned evenly to about this many points.

    Returns:
        A table of `x`, `y`, `reflector` and `migrated_t0`, in km and s.

    Raises:
        InputError: If the file cannot be used. The message names the line and the cause.
    """
    return horizon_with_unit(path, reflector, horizon_units, horizon_points)[0]


def horizon_with_unit(
    path: PathLike, reflector: int | str, units: str | None, most_points: int
) -> tuple[Table, str]:
    """Read a time-migrated horizon, and return its table with the unit of its file's x and y.

    The table holds ``x``, ``y``, ``reflector`` and the two-way ``migrated_t0``, in km and s. The
    file may be ZMAP+, IESX or columns. ``units``, such as "ft,ms", apply where it states none. Null
    points are dropped, and the rest are thinned to at most ``most_points``.
    """
    if most_points < 1:
        raise InputError(f"`horizon_points` is {most_points}, but it must be positive")
    text, source = read_text(path, most_lines=MAX_LINES), str(path)
    start = text[:50_000]
    if re.search(r"(?im)^\s*@.*\bGRID\b", start):
        table, stated = _parse_zmap(text, source)
    elif re.search(r"(?im)^\s*PROFILE\b.*TYPE", start):
        table, stated = _parse_iesx(text, source)
    else:
        table, stated = _parse_columns(text, source)
    table = _positive_times(table)
    taken = _choose_units(table, stated, units)
    table = Table(table, **{n: table[n] * unit_factor(n, taken[n]) for n in _NAMES})
    check_sizes(table, "check `horizon_units`")
    _check_single_surface(table)
    table = Table(_thinned(table, most_points), reflector=reflector)
    return table.select(columns=["x", "y", "reflector", *list(table)[2:-1]]), taken["x"]


def _points_table(values: object, source: str, lines: np.ndarray | None) -> Table:
    """A table of x, y and times (3, points), which knows the file and lines they came from."""
    table = Table(dict(zip(_NAMES, np.asarray(values), strict=True)))
    table.source, table.lines = source, lines
    return table


def _parse_zmap(text: str, source: str) -> HorizonExport:
    """Read a ZMAP+ grid as points. Its header gives the positions of the outer nodes."""
    from zmapio import ZMAPGrid

    head, *parts = re.split(r"(?m)^\s*@", text, maxsplit=2)
    fields = [line.rstrip(", \t") for line in parts[0].split("\n") if has_cells(line)]
    if len(parts) < 2 or len(fields) < 3:
        raise InputError(f"{source} is cut short: a ZMAP+ header has four lines between two @")
    header = re.sub(r"[;\t]", ",", "\n".join(fields))
    # A negative number that fills its field touches the one before.
    values = re.sub(
        r"(?<=\d)-|[,;]",
        lambda match: " " + match[0].strip(",;"),
        re.sub(r"(?m)^\s*!.*", "", parts[1]),
    )
    # Either of two fields may hold the null value.
    header = re.sub(r"(?m)^(\s*\d+\s*),\s*,([^,]*),", r"\1,\2,,", header, count=1)
    header = re.sub(r"(?m)^(\s*\d+\s*),\s*,", r"\1,1e30,", header, count=1)
    try:
        grid = ZMAPGrid(io.StringIO(f"@{header}\n@\n{values.partition(chr(10))[2]}"))
    except (ValueError, IndexError) as error:
        cause = "its values do not fill its rows and columns" if "reshape" in str(error) else error
        raise InputError(f"{source} cannot be read as a ZMAP+ grid: {cause}") from None
    points = [grid.x_values.ravel(), grid.y_values.ravel(), grid.z_values.T.ravel()]
    return HorizonExport(_points_table(points, source, None), _commented_units(head))


def _parse_iesx(text: str, source: str) -> HorizonExport:
    """Read an IESX export: rows of points, under PROFILE lines that name the horizon and units."""
    points, numbers = [], []
    units = dict[str, str]()
    names = set()
    for number, line in enumerate(text.split("\n"), 1):
        if units and (found := _IESX_ROW.match(line)):
            points.append(found.groups())
            numbers.append(number)
        elif re.match(r"(?i)\s*PROFILE", line):
            names.add(re.split("TYPE", line.upper())[0].strip(" \t,;"))
            if len(names) > 1:
                raise InputError(f"{source}, line {number}: {_SECOND_HORIZON}")
            stated = re.search(r"(?i)\b(m|ft)[\s,;]+(ms|s|m|ft)[\s,;]*$", line)
            length, time = map(str.lower, stated.groups()) if stated else ("", "")
            units = dict(zip(_NAMES, (length, length, time), strict=True))
        elif units and has_cells(line) and not re.match(r"(?i)\s*(SNAPPING|EOD)", line):
            raise InputError(
                f"{source}, line {number}: an IESX row needs x, y, a segment, a symbol and a time"
            )
    if not points:
        raise InputError(f"{source} has a header but no rows")
    return HorizonExport(_points_table(np.array(points, float).T, source, np.array(numbers)), units)


def _parse_columns(text: str, source: str) -> HorizonExport:
    """Read a horizon from delimited columns, with or without a header, or in CharisMA's form.

    Returns x, y and the time in the file's own units, with any units that its headings or comments
    state. With no header the three columns are guessed. A column of errors is converted to s. A
    file that names a second horizon is refused.
    """
    if is_charisma := bool(re.search(r"(?im)^\s*INLINE[\s,;]*[:-]", text[:50_000])):
        text = re.sub(r"(?i)(?:IN|X)LINE[ \t,;]*[:-][ \t,;]*", "", text)
    lowered = text.lower()
    lines = (re.sub(r"(?i)\bnan\b", "1e30", text) if "nan" in lowered else text).split("\n")
    first, delimiter, cells = _first_row(lines, source)
    numeric = [k for k, cell in enumerate(cells) if parse_number(cell.strip()) is not None]
    units = _commented_units("\n".join(lines[:first]))
    header = find_header(lines[: first + 1], _count_known)
    headed = _named_columns(header, lines[:first], cells, numeric, source) if header else {}
    rows = Header(first - 1, delimiter, [f"column {k + 1}" for k in range(len(cells))])
    numbers, columns = read_columns(
        lines, rows, {*numeric, *(k for n, (k, _) in headed.items() if n != "horizon")}, source
    )

    def column(k: int) -> np.ndarray:
        return as_numbers(columns[k], rows.cells[k], numbers, source)

    if headed:
        chosen = [headed[name][0] for name in _NAMES]
        units |= {name: unit for name, (_, unit) in headed.items() if unit and name in _NAMES}
    elif is_charisma and len(numeric) > 4:
        chosen = numeric[2:5]
    else:
        chosen = [numeric[k] for k in _guess_columns([column(k) for k in numeric[:5]])]
        if len(numeric) > 3:
            listed = ", ".join(str(k + 1) for k in chosen)
            warn(
                f"{source}: x, y and the time are taken from columns {listed}, as it has no header"
            )
    table = _points_table(list(map(column, chosen)), source, numbers)
    if header and header.cells[chosen[2]].strip().lower() == MIGRATED:  # our own heading
        units = {
            name: units[name] or ours for name, ours in zip(_NAMES, ("km", "km", "s"), strict=True)
        }
    if "horizon" in headed:
        names = columns[headed["horizon"][0]]
        if len(set(names)) > 1:
            first_other = [label != names[0] for label in names].index(True)
            raise InputError(f"{table.place(first_other)}: {_SECOND_HORIZON}")
    if (name := f"sigma_{MIGRATED}") in headed:
        k, unit = headed[name]
        table = Table(
            table, **{name: unit_factor(name, unit or units.get(MIGRATED, "")) * column(k)}
        )
    return HorizonExport(table, units)


def _named_columns(
    header: Header, above: list[str], row: list[str], numeric: list[int], source: str
) -> dict[str, tuple[int, str]]:
    """The index and the unit of each column that a header names.

    ``row`` is the first row of data, ``numeric`` lists its cells that are numbers, and ``above``
    holds the lines before it. If no heading names the time, it is the one numeric column left over.
    """
    place = f"{source}, line {header.last + 1}"
    headings = list(map(parse_horizon_heading, header.cells))
    while headings and not header.cells[len(headings) - 1].strip():
        headings.pop()
    found = {name: (k, unit) for k, (name, unit) in reversed(list(enumerate(headings))) if name}
    if "x" not in found or "y" not in found:
        raise InputError(f"{place}: it needs map coordinates, x and y")
    if MIGRATED not in found:
        if wrong := found.keys() & {"depth", "owt"}:
            held = "depths" if "depth" in wrong else "one-way times"
            raise InputError(f"{place}: it holds {held}, and a horizon needs two-way times")
        spare = [k for k in numeric if k not in dict(found.values())]
        if len(spare) != 1:
            raise InputError(f"{place}: head the column of two-way times TWT")
        found[MIGRATED] = spare[0], ""
    # Only after the last column that is used may headings with spaces upset the count.
    used = [found[name][0] for name in _NAMES]
    if len(headings) != len(row) and sorted(used) != [0, 1, 2] or max(used) >= len(row):
        raise InputError(
            f"{place}: {len(headings)} headings over {len(row)} cells; quote those that have spaces"
        )
    # A row of units may stand between the header and the data.
    for line in list(filter(has_cells, above[header.last + 1 :]))[:1]:
        units = split(line.lower(), header.delimiter)
        if len(units) == len(row) and not re.search(r"\d", line):
            found = {
                name: (k, unit or units[k].strip("()[] ")) for name, (k, unit) in found.items()
            }
    return found


def _count_known(cells: list[str]) -> int:
    """How many different columns of a horizon these headings name."""
    return len({parse_horizon_heading(cell)[0] for cell in cells} - {None})


def _first_row(lines: list[str], source: str) -> tuple[int, str, list[str]]:
    """Find the first row of data, and return its index, its delimiter and its cells.

    It has three numbers or more. If it also has text, the next row has its numbers in the same
    cells.
    """

    def numbers(line: str, delimiter: str) -> list[bool]:
        return [parse_number(cell.strip()) is not None for cell in split(line[:10_000], delimiter)]

    filled = [(k, line) for k, line in enumerate(lines[: HEADER_WITHIN + 50]) if has_cells(line)]
    for (index, line), (_, following) in zip(filled, filled[1:] + filled[-1:], strict=True):
        for delimiter in sorted(DELIMITERS, key=lambda separator: separator == ","):
            found, found_next = numbers(line, delimiter), numbers(following, delimiter)
            is_title = not all(found) and found != found_next
            if sum(found) > 2 and not is_title and (delimiter != " " or ", " not in line):
                return index, delimiter, split(line, delimiter)
    raise InputError(
        f"{source} is no horizon: it must have columns of x, y and two-way time, or be an IESX, "
        "CharisMA or ZMAP+ file"
    )


def _guess_columns(columns: list[np.ndarray]) -> tuple[int, int, int]:
    """The indices of x, y and the time, among the numeric columns of a file with no header.

    Inline and crossline numbers may stand before or after x and y. Those are whole, they fix the
    position by a linear map, and they span less than it does.
    """
    if len(columns) < 5:
        return 0, 1, 2
    pairs = np.nan_to_num(np.array(columns[:4])).reshape(2, 2, -1)
    pairs = pairs - pairs[..., :1]
    narrow = int(np.ptp(pairs, axis=2).max(1).argmin())
    labels, places = pairs[narrow].T, pairs[1 - narrow].T
    miss = labels @ np.linalg.lstsq(labels, places)[0] - places
    if (labels % 1).any() or np.abs(miss).max() > 0.01 * np.ptp(places):
        return 0, 1, 2
    return (2, 3, 4) if narrow == 0 else (0, 1, 4)


def _commented_units(comments: str) -> dict[str, str]:
    """The units of x, y and the time that a file's comments state, with "" for any they do not."""
    said = commented_units(comments)
    return dict(zip(_NAMES, (said.get(name, "") for name in "xxz"), strict=True))


def _positive_times(table: Table) -> Table:
    """Drop a horizon's null points, and change the sign of its times if all are negative.

    A time of zero counts as null. Times of both signs are refused.
    """
    values = np.array([table[name] for name in _NAMES])
    null = (np.isnan(values) | (np.abs(values) >= 1e20)).any(0)
    null |= are_nulls(values[2]) | (values[2] == 0)
    if null.all():
        raise InputError(f"{table.source} has only null points")
    table = table.select(~null)
    if null.any():
        table.notes += (f"{null.sum():,} null point(s) of {table.source} are left out.",)
    if (table[MIGRATED] < 0).all():
        table = Table(table, migrated_t0=-table[MIGRATED])
        table.notes += (f"The times of {table.source} are negative, so their sign is changed.",)
    odd = table[MIGRATED] * np.median(table[MIGRATED]) < 0
    refuse(table, odd, "has the other sign from most times; if it is a null, remove it", MIGRATED)
    return table


def _choose_units(table: Table, stated: dict[str, str], given: str | None) -> dict[str, str]:
    """The units of x, y and the time: as the file states, else as given, else as guessed.

    ``given`` is the user's text, such as "ft,ms". A guess gives a warning. It takes times as ms if
    any reaches 40, and lengths as metres unless the horizon would then be implausibly narrow. A
    file that states a length for its times holds depths, and is refused.
    """
    known = {name: unit for name, unit in stated.items() if unit}
    for name in {"x", "y"} & set(known):
        known = dict.fromkeys("xy", known[name]) | known
    if known.get(MIGRATED, "").startswith(("f", "km", "me")) or known.get(MIGRATED) == "m":
        raise InputError(f"{table.source} holds depths in {known[MIGRATED]}, and not times")
    for word in filter(None, map(str.strip, (given or "").lower().split(","))):
        is_time = word in ("s", "sec", "ms", "msec")
        known = dict.fromkeys([MIGRATED] if is_time else ["x", "y"], word) | known
    try:
        for name, unit in known.items():
            unit_factor(name, unit)
    except InputError as error:
        raise InputError(f"{table.source}: {error}; units are given like m,ms") from None
    time = known.get(MIGRATED, "ms" if table[MIGRATED].max() >= TIME.largest else "s")
    # As metres, the horizon would be less than a twentieth as wide as it is deep at 2 km/s.
    width = max(np.ptp(table["x"]), np.ptp(table["y"]))
    is_km = 0 < width < 50 * np.median(table[MIGRATED]) * unit_factor(MIGRATED, time)
    length = known.get("x", known.get("y", "km" if is_km else "m"))
    if len(known) < len(_NAMES):
        warn(
            f"{table.source} states no units; from its values they are taken as {length} and "
            f'{time}. Say `horizon_units="{length},{time}"` to confirm, or give others'
        )
    return {"x": length, "y": known.get("y", length), MIGRATED: time}


def _check_single_surface(table: Table) -> None:
    """Refuse a file in which more than a tenth of the points repeat an x and y with another time.

    Lines that cross may mistie, but only at a few places.
    """
    ordered = table.select(np.lexsort((table["y"], table["x"])))
    steps = [np.abs(np.diff(ordered[name])) for name in _NAMES]
    twice = (steps[0] == 0) & (steps[1] == 0) & (steps[2] > MAX_MISTIE)
    if twice.sum() > table.rows / 10:
        raise InputError(
            f"{ordered.place(twice.argmax() + 1)}: a second time at the same x and y, as at "
            f"{twice.sum() - 1:,} other places; export each horizon to a file of its own"
        )


def _thinned(table: Table, most: int) -> Table:
    """Thin a horizon to at most ``most`` points, one in each square of a grid.

    It keeps the point nearest to the square's centre. Unlike a mean, that lies on the horizon.
    """
    if table.rows <= most:
        return table
    xy = np.array([table[name] - table[name].min() for name in "xy"])

    def cells(size: float) -> np.ndarray:
        """A number for each point's square, in a grid of squares this wide (km)."""
        index = (xy / size).astype(np.int64)
        return index[0] * (index[1].max() + 1) + index[1]

    size = max(xy.max(), 1e-6) / most  # too small even for a line
    while (count := len(np.unique(cells(size)))) > most:
        size *= max(np.sqrt(count / most), 1.02)
    order = np.argsort(((xy / size % 1 - 0.5) ** 2).sum(0))
    kept = table.select(np.sort(order[np.unique(cells(size)[order], return_index=True)[1]]))
    kept.notes += (
        f"The {table.rows:,} points of {table.source} are thinned to {kept.rows:,}: the one "
        f"nearest to the centre of each square of {1000 * size:.3g} m.",
    )
    return kept
