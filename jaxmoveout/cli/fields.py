"""``fields``, and what ``invert`` writes of fitted fields.

A field is a smooth change of one rock parameter within a layer: a spline in x, y and z.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Argument, Option

import jaxmoveout as jm
from jaxmoveout.cli.common import check_outputs, numbers
from jaxmoveout.earth.gridding import Samples, layering_of, sample_columns
from jaxmoveout.earth.model import is_open, named_fields_of
from jaxmoveout.inverse.survey import survey_area
from jaxmoveout.io.grid_netcdf import write_netcdf
from jaxmoveout.plot.canvas import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = 61  # along each axis of a grid of errors


def fields(
    grids: Annotated[
        list[Path],
        Argument(metavar="GRID.nc|CUBE.sgy...", help="Rock properties over x, y and depth."),
    ],
    spacing: Annotated[
        str, Option(metavar="DX,DY,DZ", help="Between nodes, in km; or one number.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The model to write.")],
    model: Annotated[
        Path | None, Option(metavar="MODEL.toml", help="Layers that divide the grid.")
    ] = None,
) -> None:
    """Fit smooth fields to a velocity grid, and say how well they fit."""
    check_outputs([*grids, model], output)
    steps = numbers(spacing, "--spacing")
    layers, constraints = (
        (jm.read_model(model), jm.read_constraints(model)) if model else (None, None)
    )
    fit = jm.fit_fields(grids, steps[0] if len(steps) == 1 else steps, model=layers)
    jm.write_model(output, fit.model, constraints)
    print(fit)


def write_errors(path: Path, result: jm.Result) -> None:
    """Write the standard deviation of each rock parameter on a grid, as netCDF.

    The grid lies under the survey's midpoints, down to the deepest bottom or node.
    """
    model = result.model
    area = survey_area(result.residuals)
    x, y = (np.unique(np.linspace(axis.min(), axis.max(), POINTS).round(6)) for axis in area[:2])
    bottoms = 1 + np.arange(len(model.layers) - is_open(model))
    deepest = [result.depth(int(n), area.x, area.y)[0].max() for n in bottoms[-1:]]
    deepest += [field.z_range[1] for field in named_fields_of(model).values() if is_open(model)]
    z = np.linspace(0, max(deepest), POINTS)
    errors = result.grid_std(x, y, z)
    layer = sample_columns(layering_of(model), x[:, None], y[None], z).layer
    samples = Samples({**errors}, layer, too_deep=np.array(False))
    write_netcdf(
        path,
        list(errors),
        (x, y, z),
        blend=0.0,
        pieces=[samples],
        prefix="standard deviation of the ",
    )


def section_with_errors(result: jm.Result) -> "Figure":
    """Draw two sections along the survey: the fitted vp0, and its standard deviation."""
    azimuth = survey_area(result.residuals).azimuth
    figure, axes = panels(2, 1, (8, 6.4))
    for ax, error in zip(axes, (False, True), strict=True):
        jm.plot.section(result, azimuth=azimuth, ax=ax, parameter="vp0", error=error)
    return figure
