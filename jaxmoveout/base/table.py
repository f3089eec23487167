"""Named columns of equal length."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from jaxmoveout.base.display import Printable, TextTable
from jaxmoveout.base.errors import InputError, suggestion

Columns: TypeAlias = Mapping[str, npt.ArrayLike]  # a `Table`, or what one can be made from
Cell: TypeAlias = float | str
Row: TypeAlias = dict[str, Cell]


class Table(Printable, Mapping[str, np.ndarray]):
    """Picks, times, events or any other table: a mapping from column names to NumPy arrays.

    Columns broadcast against each other and are then flattened, so a single value fills its column.
    NaN means not measured, and so does the mask of a NumPy masked array. As for any mapping,
    `len(table)` counts the columns; `rows` counts the rows. Any function that takes a table also
    takes a plain `dict` of columns.

    Args:
        columns: A table or any other mapping of columns to start from.
        **more: Further columns. One with the name of an earlier column replaces it.

    Raises:
        InputError: If the columns do not broadcast.

    Examples:
        Two reflectors and two modes make four rows.

        >>> keys = jm.Table(x=0.0, y=0.0, reflector=[[1], [2]], mode=["P", "SV"])
        >>> keys["reflector"].tolist(), keys["mode"].tolist()
        ([1, 1, 2, 2], ['P', 'SV', 'P', 'SV'])
        >>> keys.select(keys["mode"] == "P").rows
        2
    """

    def __init__(self, columns: Columns | None = None, /, **more: npt.ArrayLike) -> None:
        given = {name: unmasked(value) for name, value in {**(columns or {}), **more}.items()}
        try:
            arrays = np.broadcast_arrays(*given.values())
        except ValueError:
            shapes = {name: value.shape for name, value in given.items()}
            raise InputError(f"the columns differ in length: {shapes}") from None
        self._columns = {name: array.flatten() for name, array in zip(given, arrays, strict=True)}
        self.source: str = getattr(columns, "source", "the table")
        self.lines: np.ndarray | None = getattr(columns, "lines", None)
        # The headings of a file's numeric columns that were not recognized.
        self.unread: tuple[str, ...] = getattr(columns, "unread", ())
        # Sentences on how the table was read, which a fit reports.
        self.notes: tuple[str, ...] = getattr(columns, "notes", ())

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(next(iter(self.values()), ()))

    def select(
        self,
        rows: np.ndarray | list[int] | slice = slice(None),
        columns: Iterable[str] | None = None,
    ) -> "Table":
        """A table of some of the rows and columns.

        Args:
            rows: A boolean mask, indices or a slice. By default all rows.
            columns: Names, in the order wanted. Any that the table lacks are passed over. By
                default all columns.

        Returns:
            A new table.
        """
        names = self if columns is None else [name for name in columns if name in self]
        table = Table({name: self[name][rows] for name in names})
        table.source = self.source
        table.lines = None if self.lines is None else self.lines[rows]
        table.unread, table.notes = self.unread, self.notes
        return table

    def groups(self, *names: str) -> Iterator[tuple[tuple, "Table"]]:
        """Split the table into the rows that share their values in some columns.

        Args:
            *names: The columns to group by, such as `"reflector", "mode"`.

        Yields:
            A pair for each group, in sorted order. It holds a tuple of the shared values, and a
                table of the group's rows.
        """
        codes = np.zeros(self.rows, int)
        for name in names:
            ranks = np.unique(self[name], return_inverse=True)[1]
            codes = np.unique(codes * self.rows + ranks, return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if self.rows else ():
            yield tuple(self[name][rows[0]].item() for name in names), self.select(rows)

    def row(self, index: int) -> Row:
        """One row's measured values.

        Args:
            index: The row's place, counted from 0.

        Returns:
            The values by column name, without those that are NaN.
        """
        values = {name: column[index].item() for name, column in self.items()}
        return {name: value for name, value in values.items() if value == value}

    def place(self, row: int) -> str:
        """The file and line of a row, or else its table and its number from 1, for messages."""
        if self.lines is None:
            return f"{self.source}, row {row + 1}"
        return f"{self.source}, line {self.lines[row]}"

    def require(self, *names: str) -> None:
        """Raise `InputError` unless the table has all the named columns."""
        for name in names:
            if name not in self:
                raise InputError(f"{self.source} has no column {name!r}; {suggestion(name, self)}")

    def _sheet(self) -> TextTable:
        """The printed form of the table: its first 20 rows, and its notes."""
        shown = min(self.rows, 20)
        rows = [[self[name][row] for name in self] for row in range(shown)]
        more = [f"... {self.rows} rows"] * (shown < self.rows)
        return TextTable(list(self), rows, notes=[*more, *self.notes])


def unmasked(values: npt.ArrayLike) -> np.ndarray:
    """The values as a plain NumPy array, in which masked cells are NaN, or "" in text."""
    if not isinstance(values, np.ma.MaskedArray) or not np.ma.is_masked(values):
        return np.asarray(values)
    return np.where(values.mask, "" if values.dtype.kind in "US" else np.nan, values.data)


def concatenate(tables: list[Table]) -> Table:
    """Join tables one under another. A column is NaN in the rows of a table that lacks it."""
    names = dict.fromkeys(name for table in tables for name in table)
    return Table(
        {n: np.concatenate([t.get(n, np.full(t.rows, np.nan)) for t in tables]) for n in names}
    )


def from_rows(rows: Sequence[Mapping[str, Cell]]) -> Table:
    """Build a table from one mapping for each row. A value that a row lacks is NaN."""
    names = dict.fromkeys(name for row in rows for name in row)
    return Table({name: [row.get(name, np.nan) for row in rows] for name in names})
