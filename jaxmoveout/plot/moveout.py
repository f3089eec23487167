"""NMO ellipses and traveltime surfaces."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.rows import predict
from jaxmoveout.earth.model import Model
from jaxmoveout.plot.canvas import literal, one_panel, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AZIMUTHS = np.linspace(0, 2 * np.pi, 181)
MOST_PANELS = 9


def ellipses(picks: Columns, model: Model | None = None, ax: "Axes | None" = None) -> "Figure":
    """NMO velocity against azimuth: the picks as dots, and the model's ellipses as lines."""
    figure, ax = one_panel(ax, (6.5, 5))
    table = Table(picks)
    modelled = table if model is None else predict(model, table)
    table = Table(table, row=np.arange(table.rows))
    for index, ((reflector, mode), rows) in enumerate(table.groups("reflector", "mode")):
        colour, label = f"C{index}", literal(f" {mode}, reflector {reflector}")
        shown = rows["row"][:: rows.rows // 12 + 1]
        ax.plot(*_outline(modelled.select(shown), _AZIMUTHS), color=colour, lw=1)
        ax.plot([], [], color=colour, label=label)
        if model is not None:
            ax.plot(*_outline(table.select(shown), _AZIMUTHS[::8]), ".", color=colour, ms=4)
    ax.set(xlabel="NMO velocity, x part (km/s)", ylabel="NMO velocity, y part (km/s)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def time_surface(times: Columns) -> "Figure":
    """A times table's events: contours over the offset vector, or curves if it is one line."""
    table = Table(times)
    events = list(table.select(np.isfinite(table["time"])).groups("reflector", "down", "up"))
    events = events[:MOST_PANELS]
    rows, columns = -(-len(events) // 3) or 1, min(len(events), 3) or 1
    figure, axes = panels(rows, columns, (5 * columns, 4.2 * rows), squeeze=False)
    for ax, ((reflector, down, up), event) in zip(axes.flat, events, strict=False):
        offset = np.c_[event["rx"] - event["sx"], event["ry"] - event["sy"]]
        _, sizes, (line, *_) = np.linalg.svd(offset - offset.mean(0), full_matrices=False)
        if len(sizes) < 2 or sizes[1] <= 0.02 * sizes[0]:
            ax.plot(offset @ line * np.sign(line.sum() or 1), event["time"], ".")
            ax.set(xlabel="offset (km)", ylabel="time (s)")
            ax.invert_yaxis()
        else:
            figure.colorbar(ax.tricontourf(*offset.T, event["time"], 16), ax=ax, label="time (s)")
            ax.set(xlabel="offset, x part (km)", ylabel="offset, y part (km)", aspect="equal")
        ax.set_title(literal(f"{down} down, {up} up, reflector {reflector}"))
    for ax in axes.flat[len(events) :]:
        ax.set_visible(False)
    return figure


def _outline(table: Table, azimuth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(azimuths, rows) each. A velocity along a line gives the same point for every azimuth."""
    blank = np.full(table.rows, np.nan)
    w11, w12, w22 = (table.get(name, blank) for name in ("w11", "w12", "w22"))
    cos, sin = np.cos(azimuth)[:, None], np.sin(azimuth)[:, None]
    square = w11 * cos**2 + 2 * w12 * sin * cos + w22 * sin**2
    speed = np.where(square > 0, square, np.nan) ** -0.5
    line, along = np.radians(table.get("line_azimuth", blank)), table.get("vnmo", blank)
    whole = np.isfinite(square)
    return np.where(whole, speed * cos, along * np.cos(line)), np.where(
        whole, speed * sin, along * np.sin(line)
    )
