"""One rock parameter or its error, as colours."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.gridding import layering_of, sample_columns
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.properties import PROPERTIES
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.problem import setup_of
from jaxmoveout.posterior.propagation import rock_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def rock_values(
    source: Model | Result, name: str, error: bool, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rock parameter ``name`` on a grid, and the number of each point's layer.

    With ``error`` the values are its standard deviation, for which ``source`` must be a `Result`.
    The grid has the depths ``z`` (nz,) under the points ``x`` and ``y``, which broadcast to two
    axes, all in km. Both results have those two axes, then nz. Values are NaN outside the layers,
    and where the data do not determine them.
    """
    if error and not isinstance(source, Result):
        raise InputError("a picture of errors needs the Result of a fit")
    model = source.model if isinstance(source, Result) else source
    found = sample_columns(layering_of(model), x, y, z)
    if error and isinstance(source, Result):
        values = rock_errors(setup_of(source.problem), source.x, source.feasibility, name, x, y, z)
    elif name in found.values:
        values = np.asarray(found.values[name])
    else:
        raise InputError(f"the model has no {name!r}; {suggestion(name, found.values)}")
    inside = (found.layer > 0) & (found.layer <= len(model.layers)) & np.isfinite(values)
    return np.where(inside, values, np.nan), np.asarray(found.layer)


def shade(
    ax: "Axes",
    across: np.ndarray,
    down: np.ndarray,
    values: np.ndarray,
    name: str,
    error: bool,
    opacity: np.ndarray | None = None,
) -> None:
    """Draw the rock parameter ``name``, or with ``error`` its standard deviation, with a colour
    bar.

    ``across`` and ``down`` are the coordinates along the plot's horizontal and vertical axes, and
    ``values`` and ``opacity`` are (across, down). The colours of errors end at their 98th
    percentile.
    """
    # The errors where no ray goes would take up all the colours.
    highest = np.nanquantile(values, 0.98) if error and np.isfinite(values).any() else None
    colours: dict = dict(cmap="magma_r", vmin=0, vmax=highest) if error else dict(cmap="Spectral_r")
    colours["alpha"] = None if opacity is None else np.where(np.isnan(values), 0, opacity).T
    mesh = ax.pcolormesh(across, down, values.T, rasterized=True, **colours)
    label = f"{'standard deviation of ' * error}{name} ({PROPERTIES[name].unit})"
    ax.figure.colorbar(mesh, ax=ax, label=label)
