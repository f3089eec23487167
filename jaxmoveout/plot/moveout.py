"""NMO ellipses and traveltime surfaces."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.rows import predict
from jaxmoveout.earth.model import Model
from jaxmoveout.plot.canvas import literal, one_panel, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_AZIMUTHS = np.linspace(0, 2 * np.pi, 181)
MOST_PANELS = 9
MOST_MARKED = 2000  # distinct offsets; more are not marked with dots
WIDEST_GAP = 2.5  # a triangle is blank if its circumradius is this many times its neighbours'


def ellipses(picks: Columns, model: Model | None = None, ax: "Axes | None" = None) -> "Figure":
    """Draw NMO velocity against azimuth, in one colour for each reflector and mode.

    Args:
        picks: A picks table with `w11`, `w12` and `w22` (s²/km²), or with `vnmo` (km/s) along
            `line_azimuth` (degrees). About a dozen rows of each event are drawn.
        model: If given, its ellipses are the lines and the picks are dots.
        ax: The matplotlib axes to draw in. By default a new figure's.

    Returns:
        The figure, which `plot.save` writes.
    """
    figure, ax = one_panel(ax, (6.5, 5))
    table = Table(picks)
    modelled = table if model is None else predict(model, table)
    table = Table(table, row=np.arange(table.rows))
    for index, ((reflector, mode), rows) in enumerate(table.groups("reflector", "mode")):
        colour, label = f"C{index}", literal(f" {mode}, reflector {reflector}")
        shown = rows["row"][:: rows.rows // 12 + 1]
        ax.plot(*_ellipse_points(modelled.select(shown), _AZIMUTHS), color=colour, lw=1)
        ax.plot([], [], color=colour, label=label)
        if model is not None:
            ax.plot(*_ellipse_points(table.select(shown), _AZIMUTHS[::8]), ".", color=colour, ms=4)
    ax.set(xlabel="NMO velocity, x part (km/s)", ylabel="NMO velocity, y part (km/s)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def time_surface(times: Columns) -> "Figure":
    """Draw the traveltimes of each event in a times table against offset.

    Times over an area are contoured, but only between neighbouring traces, which are marked.
    Times along one line are dots.

    Args:
        times: A times table with `sx`, `sy`, `rx`, `ry` (km), `reflector`, `down`, `up` and `time`
            (s). Each of its first nine events gets a panel.

    Returns:
        The figure, which `plot.save` writes.
    """
    table = Table(times)
    events = list(table.select(np.isfinite(table["time"])).groups("reflector", "down", "up"))
    events = events[:MOST_PANELS]
    rows, columns = -(-len(events) // 3) or 1, min(len(events), 3) or 1
    figure, axes = panels(rows, columns, (5 * columns, 4.2 * rows), squeeze=False)
    for ax, ((reflector, down, up), event) in zip(axes.flat, events, strict=False):
        offset = np.c_[event["rx"] - event["sx"], event["ry"] - event["sy"]]
        # The singular values tell whether the offsets lie along one line.
        _, sizes, (line, *_) = np.linalg.svd(offset - offset.mean(0), full_matrices=False)
        if len(sizes) < 2 or sizes[1] <= 0.02 * sizes[0]:
            ax.plot(offset @ line * np.sign(line.sum() or 1), event["time"], ".")
            ax.set(xlabel="offset (km)", ylabel="time (s)")
            ax.invert_yaxis()
        else:
            figure.colorbar(_contours(ax, offset, event["time"]), ax=ax, label="time (s)")
            ax.set(xlabel="offset, x part (km)", ylabel="offset, y part (km)", aspect="equal")
        ax.set_title(literal(f"{down} down, {up} up, reflector {reflector}"))
    for ax in axes.flat[len(events) :]:
        ax.set_visible(False)
    return figure


def _contours(ax: "Axes", offset: np.ndarray, time: np.ndarray) -> "ScalarMappable":
    """Contour times over offset vectors (traces, 2), and return what the colour bar needs.

    Traces that share an offset are drawn by their mean. Gaps in the data stay blank.
    """
    from matplotlib.tri import Triangulation

    points, which = np.unique(np.round(offset, 9), axis=0, return_inverse=True)
    mean = np.bincount(which.ravel(), time) / np.bincount(which.ravel())
    mesh = Triangulation(*points.T)
    gaps = _spans_gap(points, mesh.triangles)
    if gaps.all():
        return ax.scatter(points[:, 0], points[:, 1], c=mean)
    mesh.set_mask(gaps)
    filled = ax.tricontourf(mesh, mean, 16)
    if len(points) <= MOST_MARKED:
        ax.plot(*points.T, ".", color="0.15", ms=2)
    return filled


def _spans_gap(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Which triangles of a Delaunay triangulation span a gap in the data, at its edge or inside.

    ``triangles`` (n, 3) index the ``points`` (points, 2). Each corner has a local scale: the
    smallest circumradius among the triangles that meet there. A triangle spans a gap if its own
    circumradius is more than `WIDEST_GAP` times both the largest of its corners' scales and the
    median circumradius.
    """
    a, b, c = points[triangles].transpose(1, 0, 2)
    (x1, y1), (x2, y2) = (b - a).T, (c - a).T
    sides = np.linalg.norm([b - a, c - b, a - c], axis=2)
    radius = sides.prod(0) / np.maximum(2 * np.abs(x1 * y2 - x2 * y1), 1e-30)
    finest = np.full(len(points), np.inf)
    np.minimum.at(finest, triangles, radius[:, None])
    return radius > WIDEST_GAP * np.maximum(finest[triangles].max(1), np.median(radius))


def _ellipse_points(table: Table, azimuth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y parts of each row's NMO velocity (km/s), each (azimuths, rows).

    At an ``azimuth`` α in radians, the velocity V follows from the row's NMO ellipse:

        1/V² = w11·cos²α + 2·w12·sin α·cos α + w22·sin²α

    It is NaN where that is not positive. A row with only ``vnmo`` along its ``line_azimuth`` gives
    the same point for every azimuth.
    """
    blank = np.full(table.rows, np.nan)
    w11, w12, w22 = (table.get(name, blank) for name in ("w11", "w12", "w22"))
    cos, sin = np.cos(azimuth)[:, None], np.sin(azimuth)[:, None]
    slowness_squared = w11 * cos**2 + 2 * w12 * sin * cos + w22 * sin**2
    speed = np.where(slowness_squared > 0, slowness_squared, np.nan) ** -0.5
    line, along = np.radians(table.get("line_azimuth", blank)), table.get("vnmo", blank)
    has_ellipse = np.isfinite(slowness_squared)
    x = np.where(has_ellipse, speed * cos, along * np.cos(line))
    y = np.where(has_ellipse, speed * sin, along * np.sin(line))
    return x, y
