"""From the text of a table to named columns in km, s and degrees."""

import difflib
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.correlations import PREFIX
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.io.columns import (
    COMMON_COLUMNS,
    QUANTITIES,
    TEXT_COLUMNS,
    WELL_DEPTHS,
    Headings,
    commented_units,
    is_events,
    parse_heading,
    parse_headings,
    unit_factor,
)
from jaxmoveout.io.delimited import (
    NOT_MEASURED,
    Cells,
    Header,
    as_numbers,
    find_header,
    read_columns,
    rows,
)

_DEPTHS = "depth", "rz", "kb", *WELL_DEPTHS


class Parsed(NamedTuple):
    """A table as it was read, with what its headings said."""

    table: Table
    units: dict[str, str]  # of the columns that state one
    foreign: Collection[str]  # the columns that have another program's heading
    header: str  # the file and line of the headings, for messages


def parse_table(
    text: str,
    source: str,
    wanted: Collection[str] | None = None,
    may_be_faulty: Callable[[str], bool] = lambda name: False,
) -> Parsed:
    """Read delimited text into a table with standard column names, converting stated units.

    Units may stand in the headings, in a row under them or, for wells, in comments. Columns that
    are unknown, or not ``wanted``, are skipped unread. ``source`` names the file in messages.

    A column that cannot be read is refused, unless ``may_be_faulty`` is true of its name: its
    filled cells then become infinite. Events (moveout fits with no reflector) are always read
    strictly, since their values also say where they lie.
    """
    lines = text.split("\n")
    if (header := table_header(lines)) is None:
        raise InputError(
            f"{source} has no header that names its columns, such as x,y,reflector,mode or, "
            "for velocity functions, cdp,t0,vnmo"
        )
    headings = parse_headings(header.cells)
    place = f"{source}, line {header.last + 1}"
    _check_headings(header.cells, headings, place)
    first = next(rows(lines, header, source), None)
    if first and (units := _units_row(first[1], headings)):
        headings, header = units, header._replace(last=first[0] - 1)
    if any(name in WELL_DEPTHS for name, _ in headings):
        commented = commented_units("\n".join(lines[: header.last]))
        of_wells = dict.fromkeys(("well_x", "well_y", "rx", "ry"), commented.get("x", ""))
        of_wells |= dict.fromkeys(_DEPTHS, commented.get("depth", ""))
        headings = [(name, unit or of_wells.get(name or "", "")) for name, unit in headings]
    chosen = {n: k for k, (n, _) in enumerate(headings) if n and (wanted is None or n in wanted)}
    numeric = {name: k for name, k in chosen.items() if name not in TEXT_COLUMNS}
    numbers, columns = read_columns(lines, header, set(numeric.values()), source)
    strict = {
        n: columns[k] for n, k in numeric.items() if is_events(chosen) or not may_be_faulty(n)
    }
    _check_decimal_marks({n: c for n, c in strict.items() if isinstance(c, list)}, numbers, source)
    for name in sorted(strict.keys() & {"t0", "vnmo", "owt", "twt", *_DEPTHS}):
        if _may_group_thousands(strict[name]):
            written = [cells[chosen[name]] for _, cells in rows(lines, header, source)]
            is_large = name in _DEPTHS and dict(headings)[name].strip("()[] ") in ("m", "ft")
            _check_thousands(written, name, is_large, numbers, source)

    def read(name: str, column: Cells) -> np.ndarray:
        """One column as text, or as numbers in km, s and degrees.

        If it cannot be read and may be faulty, its filled cells become infinite.
        """
        if name in TEXT_COLUMNS:
            # Labels repeat, so each distinct one is converted once.
            codes = {cell: code for code, cell in enumerate(set(column))}
            return np.array(list(map(_as_typed, codes)))[list(map(codes.__getitem__, column))]
        try:
            return as_numbers(column, name, numbers, source) * _column_factor(
                name, dict(headings), place
            )
        except InputError:
            if name in strict:
                raise
            if isinstance(column, np.ndarray):
                return np.where(np.isnan(column), np.nan, np.inf)
            return np.array([np.nan if cell.lower() in NOT_MEASURED else np.inf for cell in column])

    table = Table({name: read(name, columns[k]) for name, k in chosen.items()})
    table.source, table.lines = source, numbers
    written = [cell.strip() for cell in header.cells]
    unknown = [k for k, (name, _) in enumerate(headings) if not name and written[k] and not wanted]
    table.unread = tuple(
        written[k] for k in unknown if any(re.match(r"[-+.]*\d", cell) for cell in set(columns[k]))
    )
    is_vsp = "rz" in chosen or "rx" in chosen
    usual = {name: parse_heading(written[k], is_vsp)[0] for name, k in chosen.items()}
    foreign = [name for name in chosen if usual[name] != name.replace("owt", "time")]
    return Parsed(table, {name: unit for name, unit in headings if name and unit}, foreign, place)


def table_header(lines: list[str]) -> Header | None:
    """Find the header of a table among its lines, or None if no line names two known columns."""
    return find_header(lines, lambda cells: len({n for n, _ in parse_headings(cells)} - {None}))


def _check_headings(header: list[str], headings: Headings, place: str) -> None:
    """Refuse two columns with one meaning, and warn of unread ones that look like a mistake.

    ``header`` holds the headings as written, and ``headings`` the standard name (or None) and the
    unit of each. ``place`` is their file and line, for messages.
    """
    names = [name for name, _ in headings]
    standard = [
        *COMMON_COLUMNS,
        *(f"sigma_{name}" for name in COMMON_COLUMNS if name in QUANTITIES),
    ]
    for cell, name in zip(header, names, strict=True):
        if name and names.count(name) > 1:
            raise InputError(f"{place}: there are two columns for {name}")
        near = difflib.get_close_matches(
            cell.strip().lower(), set(standard) - set(names), n=1, cutoff=0.74
        )
        if not name and "sx" in names and parse_heading(cell, vsp=True)[0] in ("sz", "rz"):
            cause = "a reflection's source and receiver are on the model's surface"
            message = f"{place}: the column {cell.strip()!r} is not used: {cause}"
            warn(message)
        elif not name and re.match(r"corr([\s_.-]+\w+){2}", cell.strip().lower()):
            cause = f"a correlation is headed {PREFIX}<a>_<b>, with two value columns"
            warn(f"{place}: the column {cell.strip()!r} is not used: {cause}")
        elif not name and near:
            message = f"{place}: the column {cell.strip()!r} is not used; did you mean {near[0]!r}?"
            warn(message)


def _units_row(cells: list[str], headings: Headings) -> Headings | None:
    """The headings with units taken from a row, or None unless that row holds only units."""
    numeric = [
        (n, c) for (n, _), c in zip(headings, cells, strict=False) if n and n not in TEXT_COLUMNS
    ]
    try:
        [unit_factor(name, cell) for name, cell in numeric]
    except InputError:
        return None
    if not any(re.search("[a-z°]", cell, re.IGNORECASE) for _, cell in numeric):
        return None
    return [(name, unit or cell) for (name, unit), cell in zip(headings, cells, strict=False)]


def _column_factor(name: str, units: dict, place: str) -> float:
    """The factor that turns the column ``name`` into km, s and degrees.

    ``units`` holds each column's unit as written. A ``sigma_`` column that states none takes that
    of its value, with a warning if that changes its numbers. ``place`` begins any message.
    """
    unit = units[name]
    try:
        if not unit:
            unit = units.get(name.removeprefix("sigma_"), "")
            if unit_factor(name, unit) != 1:
                warn(f"{place}: {name} is taken to be in {unit}")
        return unit_factor(name, unit)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_decimal_marks(cells: dict[str, list[str]], lines: np.ndarray, source: str) -> None:
    """Refuse a number such as 1,234 or 1.234 in a table that has both points and commas.

    Its mark may as well group thousands.
    """
    if not any("." in cell for column in cells.values() for cell in column):
        return
    has_commas = any("," in cell for column in cells.values() for cell in column)
    for name, column in cells.items() if has_commas else ():
        for line, cell in zip(lines, column, strict=True):
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[,.]\d{3}", cell):
                raise InputError(
                    f"{source}, line {line}: {name} = {cell} is ambiguous beside both "
                    "points and commas; use one decimal mark and no thousands separators"
                )


def _may_group_thousands(cells: Cells) -> bool:
    """Whether a column may hold thousands separators, so that `_check_thousands` must look at it.

    It may if it is still text, or if it has numbers both from 1 to 100 and from 100 to 1000. In the
    second case, 1.250 beside 500 may mean 1250.
    """
    if isinstance(cells, list):
        return True
    return bool(((cells >= 100) & (cells < 1000)).any() and ((cells >= 1) & (cells < 100)).any())


def _check_thousands(
    cells: list[str], name: str, in_m_or_ft: bool, lines: np.ndarray, source: str
) -> None:
    """Refuse a column in which every point or comma seems to separate thousands.

    That needs every cell with such a mark to look like 1.250 or 12,500. It also needs a whole
    number of three digits in the column, such as 500, or else a comma in a column of depths
    ``in_m_or_ft``. The column's ``name``, the rows' ``lines`` and the file ``source`` are for the
    message.
    """
    has_commas = in_m_or_ft and any("," in cell for cell in cells)
    if not has_commas and not any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in cells):
        return
    marked = [row for row, cell in enumerate(cells) if "." in cell or "," in cell]
    if marked and all(re.fullmatch(r"-?[1-9]\d?[,.]\d{3}", cells[row]) for row in marked):
        raise InputError(
            f"{source}, line {lines[marked[0]]}: {name} = {cells[marked[0]]} seems to have a "
            "thousands separator; write none"
        )


def _as_typed(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running text as a formula."""
    return cell[1:] if re.match(r"'[-=+@#%!/'\d]", cell) else cell
