"""``grid``."""

from fractions import Fraction
from math import isfinite
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

import jaxmoveout as jm
from jaxmoveout.cli.common import ModelFile, check_outputs
from jaxmoveout.earth.gridding import layer_media
from jaxmoveout.io.grids import plan_files, shape_text
from jaxmoveout.io.text import parse_number

MOST_POINTS_ON_AN_AXIS = 10_000_000  # the axes alone are held whole
_AXIS = "A range first:last:step, or one number, in km."


class _Range(NamedTuple):
    """An axis whose size is known before it takes any memory."""

    first: float
    step: float
    size: int

    def points(self) -> np.ndarray:
        """The axis's values, in km."""
        # Rounded to the decimals that were typed, 3 · 0.1 is the 0.3 that a user will select.
        places = max(len(np.format_float_positional(n).partition(".")[2]) for n in self[:2])
        points = self.first + self.step * np.arange(self.size)
        return np.round(points, places) if places <= 9 and abs(points).max() < 1e6 else points


def grid(
    file: ModelFile,
    x: Annotated[str, Option(metavar="A:B:STEP", help=_AXIS)],
    y: Annotated[str, Option(metavar="A:B:STEP", help=_AXIS)],
    z: Annotated[str, Option(metavar="A:B:STEP", help=f"Depth. {_AXIS}")],
    output: Annotated[
        Path, Option("--output", "-o", help="OUT.nc; or OUT.sgy, for OUT.vp0.sgy and so on.")
    ],
    blend: Annotated[float, Option(help="Make each interface a smooth ramp this thick, km.")] = 0.0,
) -> None:
    """A model on a regular grid, for migration and waveform inversion."""
    ranges = _parse_range(x, "--x"), _parse_range(y, "--y"), _parse_range(z, "--z")
    earth = jm.read_model(file)
    shape = [axis.size for axis in ranges]
    try:
        layer_media(earth)
    except jm.InputError as error:
        raise jm.InputError(f"{file}: {error}") from None
    check_outputs([file], *plan_files(output, earth, shape))
    if max(shape) > MOST_POINTS_ON_AN_AXIS:
        raise jm.InputError(
            f"a grid of {shape_text(shape)} points passes the limit of "
            f"{MOST_POINTS_ON_AN_AXIS:,} along one axis"
        )
    east, north, down = (axis.points() for axis in ranges)
    paths = jm.write_grid(output, earth, east, north, down, blend, progress=True)
    print(*paths, f"{shape_text(shape)} points in x, y and z", sep="\n")


def _parse_range(text: str, option: str) -> _Range:
    """Parse an axis that is given as ``first:last:step`` or as one number, in km."""
    words = text.split(":")
    values = [n for word in words if (n := parse_number(word.strip())) is not None]
    # Other commands read 0,5 as a list, so it must not pass for 0.5 here.
    if len(words) not in (1, 3) or len(values) < len(words) or "," in text:
        raise jm.InputError(f"{option} needs first:last:step or one number, in km, not {text!r}")
    first, last, step = values if len(values) == 3 else (values[0], values[0], 1.0)
    if not (all(map(isfinite, values)) and step > 0 and last >= first):
        raise jm.InputError(f"{option} must run upwards in positive steps, not {text!r}")
    # Fractions count the steps as they were typed, however many there are.
    steps = (Fraction(str(last)) - Fraction(str(first))) / Fraction(str(step))
    return _Range(first, step, int(steps + Fraction(1, 10**6)) + 1)
