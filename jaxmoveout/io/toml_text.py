"""A TOML file's tables, each able to say on which line a key stands."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.base.files import PathLike
from jaxmoveout.io.text import parse_number, read_text

MAX_BYTES = 50_000_000
# Slips of hand or word processor that can mean one thing only. They are tried if parsing fails.
_REPAIRS = (
    (r"[\u201c\u201d\u201e]", '"'),
    (r"[\u2018\u2019]", "'"),
    (r"[\u2212\u2013](?=[\d.])", "-"),
    (r"(=\s*[+-]?\d+),(\d+)", r"\1.\2"),
    (r"([=\[,]\s*[+-]?)\.(\d)", r"\g<1>0.\2"),
    (r"([=\[,]\s*[+-]?\d+)\.(?![\d_])", r"\1.0"),
    (r"(?i)(=\s*)(true|false)\b", lambda found: found[1] + found[2].lower()),
    (r"(?im)^([ \t]*\[\[?[ \t]*)(\w+)", lambda found: found[1] + found[2].lower()),
    (r"\A[^=\[]*\n", lambda found: "\n" * found[0].count("\n")),
)


class Section:
    """One table of the file, with keys in lower case."""

    def __init__(
        self, entries: object, source: str, lines: list[tuple[int, str]], label: str = ""
    ) -> None:
        self.source, self.lines, self.label = source, lines, label
        if not isinstance(entries, dict):
            self.fail("", "expected a table such as { depth = 1.0 }")
        self.entries: dict[str, Any] = {}  # as TOML gave them; the methods check their types
        for key, value in entries.items():
            if key.lower().strip() in self.entries:
                self.fail(key, f"{key} is given twice")
            self.entries[key.lower().strip()] = value

    def place(self, key: str = "") -> str:
        """The file and the line of a key, for a message."""
        return f"{self.source}, line {self._line_of(key)}"

    def _line_of(self, key: str) -> int:
        """The number of the first line that has a key, or else of the table's first line."""
        pattern = re.compile(rf"(?i)(?<![\w]){re.escape(key)}(?![\w])")
        found = (n for n, line in self.lines if key and pattern.search(line.partition("#")[0]))
        return next(found, self.lines[0][0] if self.lines else 1)

    def fail(self, key: str, cause: str) -> NoReturn:
        """Raise an `InputError` that names the key's line, this table and the cause."""
        raise InputError(f"{self.place(key)}: {self.label}{': ' * bool(self.label)}{cause}")

    @contextmanager
    def blamed(self, key: str = "") -> Iterator[None]:
        """Put the file and a line before the message of any `InputError` that is raised inside.

        The line is that of ``key``. By default it is that of the first of this table's keys that
        the message names, as in ``vp0 = 0``, or else the table's first line.
        """
        try:
            yield
        except InputError as error:
            named = [word for word in re.findall(r"(\w+) =", str(error)) if word in self.entries]
            raise InputError(f"{self.place(key or (named or [''])[0])}: {error}") from None

    def allow(self, known: Iterable[str]) -> None:
        """Refuse any key that is not ``known``, and suggest the nearest."""
        known = list(known)
        for key in [key for key in self.entries if key not in known][:1]:
            self.fail(key, f"unknown key {key!r}; {suggestion(key, known)}")

    def number(self, key: str) -> float | None:
        """A key's finite number, or None if the key is absent."""
        return None if key not in self.entries else float(self.array(key, ()))

    def array(self, key: str, shape: tuple[int | None, ...], finite: bool = True) -> np.ndarray:
        """A key's numbers, which must have this ``shape``. None in it stands for any length.

        Infinite values are refused, unless ``finite`` is false.
        """

        def convert(value: object) -> float | list:
            if isinstance(value, list):
                return [convert(entry) for entry in value]
            value = parse_number(value.strip()) if isinstance(value, str) else value
            return float(value) if type(value) is int or type(value) is float else np.nan

        what = (
            f"{' x '.join(str(n or 'n') for n in shape)} finite numbers"
            if shape
            else "a finite number"
        )
        try:
            array = np.array(convert(self.entries[key]))
        except (ValueError, OverflowError):
            self.fail(key, f"{key} must be {what}, in rows of equal length")
        fits = array.ndim == len(shape) and all(
            n in (None, m) for n, m in zip(shape, array.shape, strict=True)
        )
        if not (fits and array.size and (np.isfinite(array) if finite else ~np.isnan(array)).all()):
            self.fail(key, f"{key} must be {what}, not {str(self.entries[key])[:60]}")
        return array

    def text(self, key: str) -> str | None:
        """A key's text, or None if the key is absent. A whole number counts as text."""
        value = self.entries.get(key)
        if value is not None and type(value) not in (str, int):
            self.fail(key, f"{key} must be text in quotes")
        return None if value is None else str(value)

    def texts(self, key: str) -> list[str] | None:
        """A key's list of names, or None if the key is absent. One name counts as a list."""
        value = self.entries.get(key)
        values = [value] if isinstance(value, str) else value
        if value is not None and not (
            isinstance(values, list) and all(isinstance(v, str) for v in values)
        ):
            self.fail(key, f"{key} must be a list of names in quotes")
        return values and [name.strip() for name in values]

    def table(self, key: str) -> "Section":
        """The table under a key, which is empty if the key is absent."""
        start = self._line_of(key)
        lines = [(n, line) for n, line in self.lines if n >= start]
        return Section(self.entries.get(key, {}), self.source, lines, f"{self.label} {key}".strip())

    def tables(self, key: str) -> list["Section"]:
        """The tables that are written ``[[key]]``, each with its own lines of the file."""
        entries = self.entries.get(key, [])
        entries = entries if isinstance(entries, list) else [entries]
        starts = [
            i
            for i, (_, line) in enumerate(self.lines)
            if re.match(rf"(?i)\s*\[\[?\s*{key}\s*\]", line)
        ]
        spans = [self.lines[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False)]
        spans = spans if len(spans) == len(entries) else [self.lines] * len(entries)
        return [
            Section(table, self.source, span, f"{key}{n}")
            for n, (table, span) in enumerate(zip(entries, spans, strict=True), 1)
        ]


def read_toml(path: PathLike) -> Section:
    """Read a TOML file as its top table. If it does not parse, `_REPAIRS` are tried."""
    text = read_text(path, MAX_BYTES)
    try:
        try:
            # Table names always go to lower case, since [[Layer]] would parse as another table.
            entries = tomllib.loads(re.sub(*_REPAIRS[-2], text))
        except tomllib.TOMLDecodeError:
            for pattern, replacement in _REPAIRS:
                text = re.sub(pattern, replacement, text)
            entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r" \(at line (\d+).*", str(error))
        line = int(found[1]) if found else text.rstrip().count("\n") + 1
        cause = str(error)[: found.start()] if found else str(error)
        raise InputError(f"{path}, line {line}: this is not TOML ({cause})") from None
    return Section(entries, str(path), list(enumerate(text.split("\n"), 1)))
