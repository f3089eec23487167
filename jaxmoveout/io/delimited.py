"""From delimited text to named columns in km, s and degrees."""

import csv
import difflib
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.correlations import PREFIX
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.io.columns import (
    COMMON,
    QUANTITIES,
    TEXT_COLUMNS,
    Headings,
    is_events,
    parse_heading,
    parse_headings,
    unit_factor,
)
from jaxmoveout.io.text import parse_number

MAX_ROWS = 5_000_000
HEADER_WITHIN = 500  # lines
DELIMITERS = (",", ";", "\t", "|", " ")
COMMENTS = ("#", "%", "//", "!", '"#')
NOT_MEASURED = ("", "-", "na", "n/a", "#n/a", "null", "none")

_SPREADSHEET_ERROR = re.compile(r'[\s"]*#(N/A|[A-Z/0]+[!?])["\s,;|]')


class Parsed(NamedTuple):
    table: Table
    units: dict[str, str]  # of the columns that state one
    is_foreign: bool  # whether its time or velocity has another program's heading
    header: str  # the file and line of the headings, for messages


def parse_table(
    text: str,
    source: str,
    wanted: Collection[str] | None = None,
    may_be_faulty: Callable[[str], bool] = lambda name: False,
) -> Parsed:
    """Columns that are not ours, or not ``wanted``, are skipped unread.

    If a column that ``may_be_faulty`` cannot be read, its filled cells become infinite. That does
    not hold for events, whose values also say where they lie.
    """
    if text.count("\n") > MAX_ROWS + HEADER_WITHIN:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows")
    lines = text.split("\n")
    first, delimiter, header = _find_header(lines, source)
    headings, place = parse_headings(header), f"{source}, line {first + 1}"
    _check_headings(header, headings, place)
    rows = list(_rows(lines, first, delimiter, header, source))
    if rows and (units := _units_row(rows[0][1], headings)):
        headings, rows = units, rows[1:]
    if not rows:
        raise InputError(f"{source} has a header but no rows")
    numbers = np.array([number for number, _ in rows])
    cells = {
        name: [row[index] for _, row in rows]
        for index, (name, _) in enumerate(headings)
        if name and (wanted is None or name in wanted)
    }
    numeric = {name: column for name, column in cells.items() if name not in TEXT_COLUMNS}
    strict = {n: c for n, c in numeric.items() if is_events(cells) or not may_be_faulty(n)}
    _check_decimal_marks(strict, numbers, source)
    for name in sorted(strict.keys() & {"t0", "vnmo"}):
        _check_thousands(cells[name], name, numbers, source)

    def read(name: str, column: list[str]) -> np.ndarray:
        if name in TEXT_COLUMNS:
            return np.array([_as_typed(cell) for cell in column])
        try:
            return _numbers(column, name, numbers, source) * _factor(name, dict(headings), place)
        except InputError:
            if name in strict:
                raise
            return np.array([np.nan if cell.lower() in NOT_MEASURED else np.inf for cell in column])

    table = Table({name: read(name, column) for name, column in cells.items()})
    table.source, table.lines = source, numbers
    unknown = [k for k, (name, _) in enumerate(headings) if not name and header[k].strip()]
    numeric_unknown = [k for k in unknown if any(re.match(r"[-+.]*\d", row[k]) for _, row in rows)]
    table.unread = tuple(header[k].strip() for k in numeric_unknown if wanted is None)
    is_foreign = any(
        name in ("t0", "vnmo") and parse_heading(cell)[0] != name
        for cell, (name, _) in zip(header, headings, strict=False)
    )
    stated = {name: unit for name, unit in headings if name and unit}
    return Parsed(table, stated, is_foreign, place)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter != " ":
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = re.findall(r'"[^"]*"|\S+(?: ?[(\[][^)\]]*[)\]])?', line)
    return [cell.strip('"') for cell in cells]


def _find_header(lines: list[str], source: str) -> tuple[int, str, list[str]]:
    """The line that names the most columns, before any data. It may be written as a comment."""
    best: tuple = (1, False)
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        bare = line[:100_000].strip(" ").lstrip("#%!/ ")
        for delimiter in DELIMITERS:
            cells = _split(bare, delimiter)
            known = {name for name, _ in parse_headings(cells)} - {None}
            if len(known) > 1 and (len(known), not _is_comment(line)) > best[:2]:
                best = len(known), not _is_comment(line), index, delimiter, cells
        if len(best) > 2 and best[2] < index and re.match(r'[\s"]*[-+]?\d', line):
            break
    if len(best) == 2:
        raise InputError(
            f"{source} has no header that names its columns, such as x,y,reflector,mode or, "
            "for velocity functions, cdp,t0,vnmo"
        )
    return best[2:]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENTS) and not _SPREADSHEET_ERROR.match(line)


def _check_headings(header: list[str], headings: Headings, place: str) -> None:
    names = [name for name, _ in headings]
    ours = [*COMMON, *(f"sigma_{name}" for name in COMMON if name in QUANTITIES)]
    for cell, name in zip(header, names, strict=True):
        if name and names.count(name) > 1:
            raise InputError(f"{place}: there are two columns for {name}")
        near = difflib.get_close_matches(cell.strip().lower(), set(ours) - set(names), 1, 0.74)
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


def _rows(
    lines: list[str], first: int, delimiter: str, header: list[str], source: str
) -> Iterator[tuple[int, list[str]]]:
    header = [cell.strip() for cell in header]
    needed = max(index + 1 for index, cell in enumerate(header) if cell)
    numbered = iter(enumerate(lines[first + 1 :], first + 2))
    for number, line in numbered:
        if _is_comment(line) or not line.strip(' \t,;|-=+:"'):
            continue
        while _ends_inside_quotes(line, delimiter):
            if (following := next(numbered, None)) is None or following[0] > number + 100:
                raise InputError(f"{source}, line {number}: a quotation mark is never closed")
            line += " " + following[1]
        try:
            cells = [cell.strip() for cell in _split(re.sub(r"\s+#\s[^\"]*$", "", line), delimiter)]
            if len(cells) < needed:
                cells = [cell.strip() for cell in _split(line, delimiter)]
        except csv.Error as error:
            raise InputError(f"{source}, line {number}: {error}") from None
        if cells == header:
            continue
        if len(cells) < needed or any(cells[needed:]):
            raise InputError(
                f"{source}, line {number}: {len(cells)} cells under a header of {needed}; keep a "
                "separator for each empty cell, and use no decimal commas between commas"
            )
        yield number, cells


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    if '"' not in line:
        return False
    start = rf"(?:^|(?<={re.escape(delimiter)})) *"
    return bool(re.search(start + '"', re.sub(start + r'"(?:[^"]|"")*"(?!")', "x", line)))


def _units_row(cells: list[str], headings: Headings) -> Headings | None:
    """The headings with the units of a row that holds nothing else."""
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


def _factor(name: str, units: dict, place: str) -> float:
    unit = units[name]
    try:
        if not unit and unit_factor(name, unit := units.get(name.removeprefix("sigma_"), "")) != 1:
            warn(f"{place}: {name} is taken to be in {unit}")
        return unit_factor(name, unit)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_decimal_marks(cells: dict[str, list[str]], lines: np.ndarray, source: str) -> None:
    """Beside decimal points, the comma of 1,234 may as well group thousands."""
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


def _check_thousands(cells: list[str], name: str, lines: np.ndarray, source: str) -> None:
    """Beside a time of 500, one of 1.250 is a thousand times what it reads as."""
    if not any(re.fullmatch(r"[1-9]\d\d", cell) for cell in cells):
        return
    marked = [row for row, cell in enumerate(cells) if "." in cell or "," in cell]
    if marked and all(re.fullmatch(r"[1-9]\d?[,.]\d{3}", cells[row]) for row in marked):
        raise InputError(
            f"{source}, line {lines[marked[0]]}: {name} = {cells[marked[0]]} seems to have a "
            "thousands separator; write none"
        )


def _numbers(cells: list[str], name: str, lines: np.ndarray, source: str) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() in NOT_MEASURED:
            continue
        value = parse_number(cell)
        if value is None or not np.isfinite(value):
            raise InputError(
                f"{source}, line {lines[row]}: {name} = {cell[:40]!r} is not a finite number; "
                "write no units or thousands separators, and leave it empty if not measured"
            )
        values[row] = value
    return values


def _as_typed(cell: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running text as a formula."""
    return cell[1:] if re.match(r"'[-=+@#%!/'\d]", cell) else cell
