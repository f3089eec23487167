"""From delimited text to its headings and columns, whatever those mean."""

import csv
import re
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.io.text import parse_number

MAX_ROWS = 5_000_000
HEADER_WITHIN = 500  # lines at the top of a file, in which its header is sought
MAX_LINES = MAX_ROWS + HEADER_WITHIN
DELIMITERS = (",", ";", "\t", "|", " ")
COMMENTS = ("#", "%", "//", "!", '"#')
NOT_MEASURED = ("", "-", "na", "n/a", "#n/a", "null", "none")

_SPREADSHEET_ERROR = re.compile(r'[\s"]*#(N/A|[A-Z/0]+[!?])["\s,;|]')

Cells = np.ndarray | list[str]  # a column of numbers that are read already, or else its text


class Header(NamedTuple):
    """Where a table's header ends, what separates its columns, and its headings as written."""

    last: int  # the index of the line after which the rows begin
    delimiter: str
    cells: list[str]


def find_header(lines: list[str], count_known: Callable[[list[str]], int]) -> Header | None:
    """Find the line that names the most known columns, and at least two, before any data.

    ``count_known`` says how many different known columns a list of headings names. The header may
    be written as a comment, or as a block with one heading to a line. Returns None if there is
    none.
    """
    if (block := _block_header(lines)) and count_known(block.cells) > 1:
        return block
    # A line ranks by its known columns, then by being no comment, then by fitting the next row.
    best, found = (1, True, True), None
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        bare = line[:100_000].strip(" ").lstrip("#%!/ ")
        splits = [(delimiter, split(bare, delimiter)) for delimiter in DELIMITERS]
        row = next(filter(has_cells, lines[index + 1 : index + 9]), "")[:100_000]
        for delimiter, cells in *splits, (" ", _split_aligned(bare)):
            fits = len(cells) == len(split(row, delimiter))
            if (rank := (count_known(cells), not is_comment(line), fits)) > best:
                best, found = rank, Header(index, delimiter, cells)
        if found and found.last < index and re.match(r'[\s"]*[-+]?\d', line):
            break
    return found


def _block_header(lines: list[str]) -> Header | None:
    """Read headings that stand one to a line between BEGIN HEADER and END HEADER, if any do.

    This is Petrel's form, in which a type may stand before a heading, as in ``FLOAT,TWT``.
    """
    words = [line.strip(' \t,;"') for line in lines[:HEADER_WITHIN]]
    marks = [re.sub(r"\W+", " ", word).upper() for word in words]
    if "BEGIN HEADER" not in marks or "END HEADER" not in marks:
        return None
    first, last = marks.index("BEGIN HEADER") + 1, marks.index("END HEADER")
    cells = [re.sub(r"(?i)^(float|double|int|string)\W", "", w) for w in words[first:last] if w]
    row = next(filter(has_cells, lines[last + 1 :]), "")
    fitting = [delimiter for delimiter in DELIMITERS if len(split(row, delimiter)) == len(cells)]
    return Header(last, [*fitting, " "][0], cells)


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells. Between spaces, a unit in brackets stays with its heading."""
    if delimiter != " ":
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = re.findall(r'"[^"]*"|\S+(?: ?[(\[][^)\]]*[)\]])?', line)
    return [cell.strip('"') for cell in cells]


def _split_aligned(line: str) -> list[str]:
    """Split a line at runs of two or more spaces, so that a cell may hold single ones."""
    return re.split(r"\s{2,}", line.strip())


def is_comment(line: str) -> bool:
    """Whether a line is a comment. A row that starts with an error such as #N/A is not."""
    return line.lstrip().startswith(COMMENTS) and not _SPREADSHEET_ERROR.match(line)


def has_cells(line: str) -> bool:
    """Whether a line holds data, and is not blank, a rule or a comment."""
    return bool(line.strip(' \t,;|-=+:"')) and not is_comment(line)


def read_columns(
    lines: list[str], header: Header, numeric: Collection[int], source: str
) -> tuple[np.ndarray, list[Cells]]:
    """Read the rows under a header, and return their line numbers and the columns.

    ``numeric`` holds the indices of the columns of numbers. In a clean file NumPy reads those as
    floats, and the rest are lists of text. Any other file is split line by line, and all its
    columns are text. ``source`` names the file in messages.
    """
    if (first := next(rows(lines, header, source), None)) is None:
        raise InputError(f"{source} has a header but no rows")
    first_line, first_cells = first
    clean = _clean_columns(lines[first_line - 1 :], header, len(first_cells), numeric)
    if clean is not None:
        return first_line + np.arange(len(clean[0])), clean
    numbers, cells = zip(*rows(lines, header, source), strict=True)
    return np.array(numbers), list(map(list, zip(*cells, strict=False)))


def _clean_columns(
    lines: list[str], header: Header, count: int, numeric: Collection[int]
) -> list[Cells] | None:
    """Read the rows in ``lines`` at once with NumPy, which is the fast way.

    Returns ``count`` columns: floats for the indices in ``numeric``, with NaN for an empty cell,
    and lists of text for the others. Returns None unless every line is a plain row, whose numbers
    are finite or left empty.
    """
    body, delimiter = "\n".join(lines).rstrip("\n"), header.delimiter
    if any(sign in body for sign in '"#%/!(['):  # of quotations, comments and units
        return None
    types = [(str(k), float if k in numeric else object) for k in range(count)]

    def loaded(lines: list[str]) -> np.ndarray | None:
        try:
            return np.loadtxt(
                lines,
                types,
                comments=None,
                delimiter=None if delimiter == " " else delimiter,
                ndmin=1,
            )
        except ValueError:
            return None

    found = loaded(lines)
    line_count = body.count("\n") + 1
    # NumPy refuses empty cells, so try again with "nan" written into them.
    fills_gaps = found is None and delimiter != " " and "nan" not in body.lower()
    if fills_gaps:
        body = f"\n{body}\n"
        if f"\n{delimiter * (count - 1)}\n" in body:
            return None
        for left, right in (
            (delimiter, delimiter),
            (delimiter, delimiter),
            (delimiter, "\n"),
            ("\n", delimiter),
        ):
            body = body.replace(left + right, f"{left}nan{right}")
        found = loaded(body.split("\n"))
    if found is None or len(found) != line_count:
        return None
    columns: list[Cells] = []
    for name, kind in types:
        if kind is object:
            cells = found[name].tolist()
            tidy = {
                cell: "" if fills_gaps and cell == "nan" else cell.strip() for cell in set(cells)
            }
            columns.append(list(map(tidy.__getitem__, cells)))
        elif np.isinf(found[name]).any() or (not fills_gaps and np.isnan(found[name]).any()):
            return None
        else:
            columns.append(found[name].copy())
    return columns


def rows(lines: list[str], found: Header, source: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row under the header ``found``.

    Comments and repeated headers are skipped, and a quoted cell may run over several lines. A row
    with too few or too many cells is refused. ``source`` names the file in messages.
    """
    header, delimiter = [cell.strip() for cell in found.cells], found.delimiter
    needed = max(index + 1 for index, cell in enumerate(header) if cell)
    numbered = iter(enumerate(lines[found.last + 1 :], found.last + 2))
    for number, line in numbered:
        if not has_cells(line):
            continue
        while _ends_inside_quotes(line, delimiter):
            if (following := next(numbered, None)) is None or following[0] > number + 100:
                raise InputError(f"{source}, line {number}: a quotation mark is never closed")
            line += " " + following[1]
        try:
            cells = [cell.strip() for cell in split(re.sub(r"\s+#\s[^\"]*$", "", line), delimiter)]
            if len(cells) < needed:
                cells = [cell.strip() for cell in split(line, delimiter)]
        except csv.Error as error:
            raise InputError(f"{source}, line {number}: {error}") from None
        if delimiter == " " and len(cells) > needed == len(_split_aligned(line)):
            cells = _split_aligned(line)
        if cells == header:
            continue
        if len(cells) < needed or any(cells[needed:]):
            raise InputError(
                f"{source}, line {number}: {len(cells)} cells under a header of {needed}; keep a "
                "separator for each empty cell, and use no decimal commas between commas"
            )
        yield number, cells


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    """Whether a line ends within a quoted cell, which then runs on into the next line."""
    if '"' not in line:
        return False
    start = rf"(?:^|(?<={re.escape(delimiter)})) *"
    return bool(re.search(start + '"', re.sub(start + r'"(?:[^"]|"")*"(?!")', "x", line)))


def as_numbers(cells: Cells, name: str, lines: np.ndarray, source: str) -> np.ndarray:
    """Turn a column into floats, with NaN where a cell is empty or marked as not measured.

    Any other cell that is no finite number is refused. For that message, ``name`` is the column's,
    ``lines`` holds each row's line number, and ``source`` names the file.
    """
    if isinstance(cells, np.ndarray):
        return cells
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
