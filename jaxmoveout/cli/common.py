"""Arguments and output that several commands share."""

import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from typer import Argument, Option

from jaxmoveout import InputError, write_table
from jaxmoveout.base.files import check_writable
from jaxmoveout.base.table import Columns
from jaxmoveout.io.tables import table_text
from jaxmoveout.io.text import marked_unfinished, parse_number, write_text
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.parallel import Client
from jaxmoveout.plot.canvas import check_figure_path

SERIES = "A list a,b,c or a range first:last:step"
LONGEST_SERIES = 500_000  # steps in a range
# Other flags are spelled as their Python arguments are, with hyphens for underscores.
_RENAMED = dict(headers="header", bin_size="bin")
_ARGUMENT = re.compile(r"(?<![^\s(])`([a-z][a-z0-9_]*)(?:=([^`]+))?`")

ModelFile = Annotated[Path, Argument(metavar="MODEL.toml", help="The model.")]
Output = Annotated[Path | None, Option("--output", "-o", help="The file to write.")]
Plot = Annotated[Path | None, Option(help="Save a figure under this name.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
FromNorth = Annotated[
    bool, Option("--from-north", help="Tables' azimuths run clockwise from north.")
]
Noise = Annotated[
    str | None, Option(help="Standard deviations, such as tau0=1%,p=1%,w=2% or time=0.002.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Objective = Annotated[
    Literal["joint", "rebuilt"],
    Option(help="rebuilt: the papers' way, with interfaces from tau0 and p."),
]
Loss = Annotated[
    Literal["squares", "huber", "cauchy"], Option(help="The last two discount bad picks.")
]
Seed = Annotated[int, Option(help="The seed of the noise.")]


def as_flags(message: str) -> str:
    """A message with the commands' flags in place of the Python arguments that it names.

    Messages write an argument in backticks, alone or with a value as it is typed in Python.

    Examples:
        >>> as_flags('raise `max_steps`, or say `units="km"` or `headers={"sx": 0, "sy": 0}`')
        'raise --max-steps, or say --units km or --header sx=0,sy=0'
    """

    def flag(argument: re.Match[str]) -> str:
        name, value = argument.groups("")
        value = re.sub(r"[][{}\"' ]", "", value.replace(": ", "="))
        return f"--{_RENAMED.get(name, name).replace('_', '-')} {value}".rstrip()

    return _ARGUMENT.sub(flag, message)


def check_outputs(
    inputs: list[Path | None],
    *outputs: Path | None,
    plot: Path | None = None,
    maps: Path | None = None,
) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other.

    Commands call this before any long work.
    """
    for figure in filter(None, (plot, maps)):
        check_figure_path(figure)
    names = [path.resolve() for path in (*outputs, plot, maps) if path]
    for name in [name for name in names if names.count(name) > 1][:1]:
        raise InputError(f"{name.name} is named for two outputs, and one would be lost")
    for output in filter(None, outputs):
        check_writable(output)
        if output.exists() and any(
            path and path.exists() and output.samefile(path) for path in inputs
        ):
            raise InputError(f"{output} is also an input, and would be lost; choose another name")


def emit_table(table: Columns, output: Path | None) -> None:
    """Write a table as CSV to a file, or else to standard output."""
    if output:
        write_table(output, table)
    else:
        sys.stdout.write(table_text(table))


def emit_unfinished(text: str, output: Path | None, how_far: str) -> None:
    """Write what an interrupted job had found, marked so that nobody takes it for the whole.

    It never replaces an earlier result: beside fit.toml, it goes to fit.unfinished.toml.
    """
    if output and output.exists():
        output = output.with_name(f"{output.stem}.unfinished{output.suffix}")
    text = marked_unfinished(text, how_far)
    if output:
        write_text(output, text)
    else:
        sys.stdout.write(text)
    print(f"{how_far}; {output or 'the output'} is marked as unfinished", file=sys.stderr)


def emit_json(content: Mapping[str, object]) -> None:
    """Print JSON, with null for what is not finite, such as an unresolved parameter's error."""

    def plain(value: object) -> object:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(content), indent=1))


def by_parameter(names: Iterable[str], **columns: AnyArray) -> dict[str, dict[str, AnyArray]]:
    """Regroup columns as a dict for each parameter, such as ``{name: {"std": ...}}``."""
    return {
        str(name): {key: column[k] for key, column in columns.items()}
        for k, name in enumerate(names)
    }


def numbers(text: str, option: str, separator: str = ",", count: int | None = None) -> list[float]:
    """Parse the list of numbers given to an option. If there is a ``count``, it needs so many."""
    values = [parse_number(word.strip()) for word in text.split(separator)]
    if None in values or len(values) != (count or len(values)):
        raise InputError(
            f"{option} needs {count or 'some'} numbers with '{separator}' between, not {text!r}"
        )
    return values  # type: ignore[return-value]


@contextmanager
def cluster(address: str | None) -> Iterator[Client | None]:
    """Connect to the Dask scheduler at an address. With none, yield None for the local cores."""
    if address is None:
        yield None
        return
    try:
        from dask.distributed import Client as DaskClient
    except ImportError:
        raise InputError("--scheduler needs Dask: install jaxmoveout[dask]") from None
    try:
        client = DaskClient(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"waiting for workers to join {address}", file=sys.stderr)
        yield client


def series(text: str, option: str) -> np.ndarray:
    """Parse an option's list ``a,b,c``, or its range ``first:last:step``.

    The range includes ``last`` if a step lands on it. ``option`` is the flag, for messages.
    """
    if ":" not in text:
        return np.array(numbers(text, option))
    first, last, step = numbers(text, option, ":", 3)
    if not (step > 0 and 0 <= (last - first) / step < LONGEST_SERIES):
        raise InputError(f"{option} must run upwards, in steps that are positive and not tiny")
    return np.round(first + step * np.arange(int((last - first) / step + 1e-9) + 1), 9)
