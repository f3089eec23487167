"""A ground-radar sounding in the DT1 format of Sensors & Software, with its HD header file."""

import re
from pathlib import Path

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.text import parse_number

# Each trace starts with 25 little-endian floats and a comment. These are places among the floats.
_POSITION, _SAMPLES, _BYTES = 1, 2, 5
_HEADER_BYTES = 128


def read_dt1(path: Path, units: str | None, dt: float | None) -> Gather:
    """Read a DT1 sounding as one gather, in km and s.

    The traces' positions are their offsets, of which the first is the `STARTING POSITION`. Time
    zero is at the sample that the header names. ``units`` of length and the sample interval ``dt``
    (s) replace the header's, if they are given.
    """
    header, names = _read_header(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None

    def number(name: str, default: float | None = None) -> float:
        line, text = names.get(name, (0, ""))
        if (value := parse_number(text) if line else default) is None:
            cause = f", line {line}: {text!r} is no number for" if line else " does not state"
            raise InputError(f"{header}{cause} {name}")
        return value

    samples = int(number("NUMBER OF PTS/TRC"))
    first = np.frombuffer(content[:100].ljust(100, b"\0"), "<f4")
    if samples < 2 or first[_SAMPLES] != samples:
        raise InputError(f"{path}: its first trace does not have the {samples} samples of {header}")
    kind = "<f4" if first[_BYTES] == 4 else "<i2"
    layout = np.dtype([("head", "<f4", _HEADER_BYTES // 4), ("data", kind, samples)])
    count, rest = divmod(len(content), layout.itemsize)
    if rest or count != number("NUMBER OF TRACES", count):
        raise InputError(
            f"{path} is truncated, or {header} is not its header: it holds {count} whole trace(s) "
            f"and {rest} more bytes"
        )
    traces = np.frombuffer(content, layout)
    position = traces["head"][:, _POSITION].astype(float)
    position += number("STARTING POSITION", position[0]) - position[0]
    if not units and "POSITION UNITS" not in names:
        warn(f"{header} does not state POSITION UNITS, so they are taken as m")
    unit = units or names.get("POSITION UNITS", (0, "m"))[1]
    dt = dt or 1e-9 * number("TOTAL TIME WINDOW") / samples
    try:
        offset = position * unit_factor("x", unit)
        return Gather(traces["data"], offset, dt, -dt * number("TIMEZERO AT POINT", 0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_header(path: Path) -> tuple[Path, dict[str, tuple[int, str]]]:
    """Read the HD file beside a DT1 file. Returns its path, and each entry's line and text."""
    beside = [path.with_suffix(suffix) for suffix in (".HD", ".hd", ".Hd")]
    header = next((candidate for candidate in beside if candidate.exists()), beside[0])
    try:
        lines = re.split(r"\r*\n|\r", header.read_bytes().decode("latin-1"))
    except OSError as error:
        missing = header if path.exists() else path
        raise InputError(f"cannot read {missing}: {error.strerror}") from None
    parts = [line.partition("=") for line in lines]
    return header, {
        " ".join(name.upper().split()): (n, text.strip())
        for n, (name, _, text) in enumerate(parts, 1)
    }
