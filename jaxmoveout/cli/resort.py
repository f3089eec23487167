"""``resort``: converted-wave traces into gathers of another kind.

They are resorted to a traveltime minimum (RTM) about given source-receiver pairs, or binned by
common conversion point (CCP).
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import jaxmoveout as jm
from jaxmoveout.cli.common import SERIES, FromNorth, check_outputs, series
from jaxmoveout.cli.gather_options import (
    Header,
    LengthUnits,
    SampleInterval,
    Statics,
    Wavelet,
    moved_headers,
)
from jaxmoveout.gathers.resorting.pairs import pairs_on_line
from jaxmoveout.gathers.resorting.trace_index import index_of
from jaxmoveout.io.gather_reader import converted_wave_component, read_unsorted
from jaxmoveout.io.parsing import parse_table
from jaxmoveout.io.text import read_text

MOST_PAIRS = 100_000


def resort(
    file: Annotated[Path, Argument(metavar="PS.sgy", help="Prestack SEG-Y or SU, in any order.")],
    to: Annotated[
        Literal["rtm", "ccp"],
        Option(help="rtm: to a traveltime minimum, with no model. ccp: by conversion point."),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The SEG-Y file to write.")],
    at: Annotated[
        Path | None,
        Option(metavar="PAIRS.csv", help="rtm: pairs as sx, sy, rx, ry, with their rough time."),
    ] = None,
    x: Annotated[
        str | None,
        Option(
            help="rtm on a 2-D line, in place of --at: the x of the pairs' midpoints, or their y "
            f"if the line runs nearer that axis. {SERIES}, in km."
        ),
    ] = None,
    offsets: Annotated[
        str | None, Option(help="rtm: signed offsets at each --x, positive as --x grows; km.")
    ] = None,
    time: Annotated[
        float | None,
        Option(help="rtm: the event's rough time (s) at the first --x and its shortest offset."),
    ] = None,
    follow: Annotated[
        float | None, Option(help="rtm: how far off a rough time may be. By default 0.1 s.")
    ] = None,
    spread: Annotated[
        float | None,
        Option(help="rtm: how far source and receiver move, km. By default a third of the time."),
    ] = None,
    width: Annotated[
        float | None,
        Option(help="rtm: how far they may lie to the side of the line. By default 0.025 km."),
    ] = None,
    model: Annotated[
        Path | None, Option(metavar="MODEL.toml", help="ccp: gives the conversion points.")
    ] = None,
    bin_size: Annotated[float | None, Option("--bin", help="ccp: the bins' width, km.")] = None,
    reflector: Annotated[
        str | None, Option(help="The event's number or name. For rtm, by default 1.")
    ] = None,
    down: Annotated[str | None, Option(help="The mode on the way down. By default P.")] = None,
    up: Annotated[str | None, Option(help="The mode on the way up. By default SV.")] = None,
    component: Annotated[
        str | None,
        Option(metavar="NAME", help="By default the radial, or else the inline, if it is marked."),
    ] = None,
    header: Header = None,
    units: LengthUnits = None,
    dt: SampleInterval = None,
    from_north: FromNorth = False,
    statics: Statics = None,
    wavelet: Wavelet = "zero-phase",
) -> None:
    """Resort converted-wave traces into RTM or CCP gathers."""
    check_outputs([file, at, model], output)
    search = _given(follow=follow, spread=spread, width=width)
    on_line = _given(x=x, offsets=offsets, time=time)
    binning = _given(model=model, bin=bin_size)
    for name in binning if to == "rtm" else _given(at=at) | on_line | search:
        raise jm.InputError(f"--{name} is not used with --to {to}")
    if to == "rtm" and len(on_line) != (0 if at else 3):
        raise jm.InputError("--to rtm needs either --at PAIRS.csv, or --x, --offsets and --time")
    if to == "ccp" and (len(binning) < 2 or reflector is None):
        raise jm.InputError("--to ccp needs --model, --reflector and --bin")
    name = int(reflector) if reflector and reflector.isdecimal() else reflector
    event = _given(reflector=name, down=down and down.upper(), up=up and up.upper())
    component = component or converted_wave_component(file, moved_headers(header))
    traces = read_unsorted(file, moved_headers(header), units, dt, component, statics, wavelet)
    gathers: Sequence[jm.Gather]
    if model and bin_size is not None:
        gathers = jm.resort_ccp(traces, jm.read_model(model), size=bin_size, **event)
    else:
        pairs = _read_pairs(at, from_north) if at else _pairs_from_options(traces, **on_line)
        for column in event.keys() & pairs.keys():
            raise jm.InputError(f"{at} has a column {column}, so --{column} would not be used")
        gathers = jm.resort_rtm(traces, jm.Table(pairs, **event), **search)
    jm.write_gathers(output, gathers)
    print(f"{len(gathers)} {to.upper()} gather(s) in {output}")


def _given(**options: object) -> dict:
    """Keep the options that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def _read_pairs(path: Path, from_north: bool) -> jm.Table:
    """Read the source-receiver pairs of ``--at``. They may leave out the reflector and modes.

    With ``from_north``, the file's ``line_azimuth`` runs clockwise from north, and is converted.
    """
    table = parse_table(read_text(path), str(path)).table
    if from_north and "line_azimuth" in table:
        return jm.Table(table, line_azimuth=90 - table["line_azimuth"])
    return table


def _pairs_from_options(traces: Sequence[jm.Gather], x: str, offsets: str, time: float) -> jm.Table:
    """The source-receiver pairs along a 2-D line, for each midpoint ``--x`` and each offset.

    The line is that of the ``traces``. ``x`` and ``offsets`` are lists or ranges in km, as they
    were typed. ``time`` is the event's rough time (s) at the first midpoint's shortest offset.
    """
    places, distances = series(x, "--x"), series(offsets, "--offsets")
    if len(places) * len(distances) > MOST_PAIRS:
        raise jm.InputError(f"--x and --offsets make more than the limit of {MOST_PAIRS:,} pairs")
    pairs = pairs_on_line(index_of(traces).ends, places, distances, time)
    pairs.source = "the pairs of --x and --offsets"
    return pairs
