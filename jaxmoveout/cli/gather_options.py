"""The options of every command that reads gathers."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import jaxmoveout as jm

Supergather = Annotated[int, Option("--supergather", help="Combine this many CMPs, each way.")]
BinSize = Annotated[float | None, Option("--bin", help="Sort by midpoint into bins this wide, km.")]
Header = Annotated[
    list[str] | None,
    Option("--header", metavar="NAME=BYTE", help="Move a trace header, such as cdp=189."),
]
LengthUnits = Annotated[
    Literal["m", "ft", "km"] | None, Option("--units", help="Of the file's lengths.")
]
SampleInterval = Annotated[
    float | None, Option("--dt", help="The sample interval (s), in place of the file's.")
]
Component = Annotated[
    str | None,
    Option(
        "--component",
        metavar="NAME",
        help="vertical, radial, transverse, inline, crossline or pressure. By default the "
        "vertical, or else pressure.",
    ),
]
Statics = Annotated[
    Literal["add", "subtract"] | None,
    Option("--statics", help="Apply the headers' statics to the traces' times, with this sign."),
]
Wavelet = Annotated[
    Literal["zero-phase", "minimum-phase"],
    Option("--wavelet", help="A minimum-phase wavelet is made zero-phase."),
]
GuideFile = Annotated[
    Path | None,
    Option("--guide", metavar="VELOCITIES", help="Pick along this function of t0 and vnmo."),
]
GuideUnits = Annotated[
    str | None, Option("--guide-units", help="If it states none, such as ms,ft/s.")
]
CorridorWidth = Annotated[
    float, Option("--corridor", help="How far a velocity may lie from the guide's, as a fraction.")
]


def read_guide(file: Path | None, units: str | None) -> jm.Table | None:
    """Read the velocity function of ``--guide``, along which events are picked, if there is one."""
    return jm.read_table(file, units=units) if file else None


def open_gathers(
    file: Path,
    *,
    header: list[str] | None = None,
    units: str | None = None,
    dt: float | None = None,
    bin_size: float | None = None,
    supergather: int = 1,
    component: str | None = None,
    statics: Statics = None,
    wavelet: Wavelet = "zero-phase",
) -> Sequence[jm.Gather]:
    """Call `read_gathers` with a command's options."""
    return jm.read_gathers(
        file,
        headers=moved_headers(header),
        units=units,
        dt=dt,
        bin_size=bin_size,
        supergather=supergather,
        component=component,
        statics=statics,
        wavelet=wavelet,
    )


def moved_headers(options: list[str] | None) -> dict[str, int]:
    """Parse the ``--header`` options into the byte position of each named field."""
    return dict(
        _parse_header_option(item) for option in options or () for item in option.split(",")
    )


def _parse_header_option(item: str) -> tuple[str, int]:
    """Parse one ``NAME=BYTE`` into the field's name and its position."""
    name, _, position = item.partition("=")
    if not position.strip().isdecimal():
        raise jm.InputError(f"--header needs NAME=BYTE, such as cdp=189, not {item!r}")
    return name.strip().lower(), int(position)
