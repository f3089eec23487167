"""Tables for a terminal and for Jupyter."""

import dataclasses
import io
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import NamedTuple

import jax
import numpy as np
import rich.box
import rich.console
import rich.progress
import rich.table
from rich.text import Text

PATIENCE = 10.0  # s before the first line of progress
PAUSE = 2.0  # s between lines of progress


def round_step(largest: float) -> float:
    """The longest step of 1, 2 or 5 times a power of ten that is at most ``largest``."""
    power = 10 ** np.floor(np.log10(largest))
    return max(digit * power for digit in (1, 2, 5) if digit * power <= largest * 1.001)


class TextTable(NamedTuple):
    """A table to be shown, as text in a terminal or as HTML in Jupyter."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    notes: Sequence[str] = ()
    left: bool = False  # whether all columns are aligned left, and not only the first

    def __str__(self) -> str:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="right" if index and not self.left else "left")
        for row in self.rows:
            table.add_row(*(Text(cell(value)) for value in row))
        text = io.StringIO()
        console = rich.console.Console(
            file=text, width=1000, force_jupyter=False, color_system=None
        )
        console.print(table)
        lines = [self.title, *map(str.rstrip, text.getvalue().splitlines()), *self.notes]
        return "\n".join(line for line in lines if line)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def row(values: Sequence[object], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell(v))}</{tag}>" for v in values) + "</tr>"

        body = row(self.header, "th") + "".join(row(values, "td") for values in self.rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<p><b>{escape(self.title)}</b></p><table>{body}</table>{notes}"


class Printable:
    """The base of objects that print as a table, which a subclass builds in `_sheet`."""

    def _sheet(self) -> TextTable:
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self._sheet())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self._sheet()._repr_html_()


def cell(value: object) -> str:
    """The text of a table's cell. Floats get five significant digits; None and NaN are blank."""
    if value is None or isinstance(value, str):
        return value or ""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind != "f":
        return str(value)
    return "" if np.isnan(array) else f"{float(array):.5g}"


def describe(value: object) -> str:
    """A value as one line of text, for printing.

    A dataclass gives its type and each attribute that is not None. Numbers get seven significant
    digits, and an array of more than nine is shown by its shape alone.
    """
    if dataclasses.is_dataclass(value):
        written = {name: item for name, item in vars(value).items() if item is not None}
        return (
            type(value).__name__
            + " "
            + ", ".join(f"{key}={describe(item)}" for key, item in written.items())
        )
    if not all(
        isinstance(leaf, int | float | np.number | np.ndarray | jax.Array)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(value)
    ):
        return str(value)
    array = np.asarray(value, float)
    if array.size > 9:
        return f"[{' x '.join(map(str, array.shape))}]"
    return f"[{', '.join(map(describe, array))}]" if array.ndim else f"{array:.7g}"


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a bar on standard error by a count."""
    columns = *rich.progress.Progress.get_default_columns(), rich.progress.MofNCompleteColumn()
    console = rich.console.Console(stderr=True)
    with rich.progress.Progress(
        *columns, console=console, disable=not shown, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)


def slow_progress(shown: bool) -> Callable[..., None]:
    """Make a function that prints lines of progress on standard error, if they are ``shown``.

    It prints nothing for the first `PATIENCE` seconds. After that it drops any line that comes
    within `PAUSE` seconds of the last, unless that line is marked ``always``.
    """
    start = time.monotonic()
    quiet_until = start + PATIENCE

    def say(line: str, always: bool = False) -> None:
        nonlocal quiet_until
        now = time.monotonic()
        if shown and now > (start + PATIENCE if always else quiet_until):
            print(f"[{now - start:4.0f} s] {line}", file=sys.stderr, flush=True)
            quiet_until = now + PAUSE

    return say
