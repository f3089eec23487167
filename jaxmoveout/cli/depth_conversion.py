"""The options of ``invert`` for an interpreter's files, and its report on blind wells."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

import jaxmoveout as jm
from jaxmoveout.base.display import TextTable
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.horizon_files import horizon_with_unit
from jaxmoveout.io.text import parse_number

Horizons = Annotated[
    list[str] | None,
    Option(metavar="REFLECTOR=FILE", help="A horizon from a time-migrated volume. Repeat it."),
]
HorizonUnits = Annotated[
    str | None, Option(help="Those of horizon files that state none, such as ft,ms.")
]
HorizonPoints = Annotated[int, Option(min=1, help="Thin each horizon to about so many points.")]
WellHeads = Annotated[
    list[str] | None,
    Option(metavar="FILE=X,Y[,KB]", help="A well's position and rig floor: in km, or like 25m."),
]
BlindWells = Annotated[
    bool, Option("--blind-wells", help="Predict each well from the others; --plot shows that.")
]
Misties = Annotated[
    Path | None, Option(metavar="MISTIES.csv", help="Write the misties of --blind-wells.")
]
DepthGrids = Annotated[
    Path | None, Option(metavar="OUT.zmap|OUT.xyz", help="Write map grids of depth and its error.")
]
GridStep = Annotated[float | None, Option(help="The km between the nodes of --depth-grids.")]


def horizon_files(given: list[str] | None) -> list[tuple[str, Path]]:
    """Parse each ``--horizon REFLECTOR=FILE`` into the reflector's name and the path."""
    pairs = [option.partition("=")[::2] for option in given or ()]
    for name, _ in [pair for pair in pairs if not (pair[0].strip() and pair[1])][:1]:
        raise jm.InputError(f"--horizon needs REFLECTOR=FILE, such as 1=top.dat, not {name!r}")
    return [(name.strip(), Path(file).expanduser()) for name, file in pairs]


def read_horizons(
    files: list[tuple[str, Path]], units: str | None, points: int
) -> tuple[list[jm.Table], str]:
    """Read the horizons, and return them with the unit of the first one's x and y, or metres.

    ``files`` pairs each reflector with its file. ``units`` apply where a file states none, and each
    horizon is thinned to at most so many ``points``.
    """
    found = [horizon_with_unit(path, name, units, points) for name, path in files]
    unit = found[0][1] if found else "m"
    return [table for table, _ in found], unit


def well_heads(given: list[str] | None, tables: list[Path]) -> dict[Path, list[float]]:
    """Parse each ``--well-head FILE=X,Y[,KB]`` into numbers in km, by the file's resolved path.

    KB is the rig floor's height. A number may end in m, km or ft, and is otherwise in km. Each file
    must be among the ``tables``.
    """
    heads = {}
    for file, _, numbers in (option.rpartition("=") for option in given or ()):
        parts = [re.split(r"(?i)\s*(k?m|ft)$", word.strip()) + [""] for word in numbers.split(",")]
        values = [parse_number(number_and_unit[0]) for number_and_unit in parts]
        if not file or None in values:
            raise jm.InputError(
                "--well-head needs FILE=X,Y or FILE=X,Y,KB, such as td.las=1.2,3,25m"
            )
        if (path := Path(file).expanduser().resolve()) not in map(Path.resolve, tables):
            raise jm.InputError(f"--well-head names {file}, which is not among the tables")
        heads[path] = [
            (v or 0) * unit_factor("x", number_and_unit[1])
            for v, number_and_unit in zip(values, parts, strict=True)
        ]
    return heads


def mistie_sheet(table: jm.Table) -> TextTable:
    """The printed table of the blind wells' misties, in metres.

    A blind well's tops are predicted from a fit that leaves that well out. The mistie is the
    predicted depth less the observed one.
    """
    lengths = "depth", "predicted", "mistie", "sigma_mistie"
    rows = [
        [
            row["well"],
            row["reflector"],
            *(f"{1000 * float(row[n]):.1f}" if n in row else "" for n in lengths),
            row["status"],
        ]
        for row in map(table.row, range(table.rows))
    ]
    header = ["well", "reflector", "depth (m)", "predicted (m)", "mistie (m)", "± (m)", "status"]
    return TextTable(header, rows, "Blind wells", table.notes)
