"""``model`` and ``trace``."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxmoveout as jm
from jaxmoveout.base.errors import warn
from jaxmoveout.cli.common import FromNorth, ModelFile, Output, Plot, check_outputs, emit_table
from jaxmoveout.earth.model import written_bottom

At = Annotated[
    Path, Option(metavar="TABLE.csv", help="A table whose key columns say what to compute.")
]


def model(
    file: ModelFile, at: At, output: Output = None, plot: Plot = None, from_north: FromNorth = False
) -> None:
    """Zero-offset times, slopes and NMO ellipses; also check shots and depths at wells."""
    _predict(file, at, output, plot, from_north)


def trace(
    file: ModelFile, at: At, output: Output = None, plot: Plot = None, from_north: FromNorth = False
) -> None:
    """Two-point reflection times, slopes and reflection points; also VSP times."""
    _predict(file, at, output, plot, from_north)


def _predict(
    file: Path, at: Path, output: Path | None, plot: Path | None, from_north: bool
) -> None:
    """Predict the rows of the table ``at`` from a model file, write them, and draw any section."""
    check_outputs([file, at], output, plot=plot)
    earth = jm.read_model(file)
    for n, layer in enumerate(earth.layers, 1):
        if written_bottom(layer) is None:
            raise jm.InputError(
                f"{file}: layer{n} has no bottom; only the start of an inversion may leave it out"
            )
    table = jm.predict(earth, jm.read_table(at, keys_only=True, from_north=from_north))
    if failed := Counter(status for status in table["status"].tolist() if status != "ok"):
        warn(f"rows with no answer: {dict(failed)}")
    emit_table(table, output)
    if plot:
        jm.plot.save(jm.plot.section(earth, *rays_of(earth, table)), plot)


def rays_of(earth: jm.Model, table: jm.Table) -> list[jm.Picks | jm.Times]:
    """Trace the rays of up to 300 rows of picks or times, to draw. Other tables give none."""
    table = table.select(slice(None, None, table.rows // 300 + 1))
    if "down" in table:
        ends = np.c_[table["sx"], table["sy"]], np.c_[table["rx"], table["ry"]]
        return [jm.two_point(earth, *ends, table["reflector"], table["down"], table["up"])]
    if {"x", "reflector", "mode"} <= set(table):
        return [jm.zero_offset(earth, table["x"], table["y"], table["reflector"], table["mode"])]
    return []
