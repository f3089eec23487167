"""What all figures share. matplotlib is imported only when one is drawn."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.files import PathLike, check_writable, replacing
from jaxmoveout.earth.interfaces import COEFFICIENTS, DEPTH
from jaxmoveout.parameters.naming import role_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = (".png", ".pdf", ".svg", ".jpg")


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple["Figure", np.ndarray]:
    """A figure and its array of axes. ``options`` go to ``pyplot.subplots``."""
    from matplotlib import pyplot

    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)


def one_panel(ax: "Axes | None", size: tuple[float, float]) -> tuple["Figure", "Axes"]:
    """The given axes with their figure, or else a new figure of this size (inches) and its axes."""
    if ax is not None:
        return cast("Figure", ax.figure), ax  # or the subfigure, if the caller drew in one
    figure, axes = panels(1, 1, size, squeeze=False)
    return figure, axes.item()


def save(figure: "Figure", path: PathLike) -> None:
    """Write a figure to a file, and close it. The file appears whole or not at all.

    Args:
        figure: Any matplotlib figure.
        path: The file to write. Its name gives the format: `.png`, `.pdf`, `.svg` or `.jpg`.
    """
    from matplotlib import pyplot

    check_figure_path(path)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=130)
    pyplot.close(figure)


def check_figure_path(path: PathLike) -> None:
    """Refuse a figure's name that has no known format, or that cannot be written."""
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"cannot write {path}: a figure's name must end in {', '.join(FORMATS)}")
    check_writable(path)


def literal(text: object) -> str:
    """Escape the dollar signs in a user's text, so that matplotlib reads no formula in it."""
    return str(text).replace("$", r"\$")


def unit_of(name: str) -> str:
    """The unit of a named parameter. A polynomial's constant term has that of a depth."""
    role = role_of(name)
    return (DEPTH if role is COEFFICIENTS and name.endswith("[0][0]") else role).unit
