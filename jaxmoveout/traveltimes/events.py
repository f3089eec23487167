"""The events of a times table, and the traces of one that lie near a place."""

from collections.abc import Iterator

import numpy as np

from jaxmoveout.base.errors import require_float64
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.traveltimes.time_surface import SurfaceFit, trace_ends

_EVENT = ("reflector", "down", "up")
LEAST_TIME_ERROR = 1e-4  # s: no time is taken to be better known than this
FEWEST_NEIGHBOURS = 200  # traces for a local time surface, if the event has so many


def events_of(times: Columns) -> Iterator[tuple[tuple, Table]]:
    """Each event's (reflector, down, up) in a times table, with its rows that have a time."""
    require_float64()
    table = Table(times)
    table.require("sx", "sy", "rx", "ry", *_EVENT, "time")
    return table.select(np.isfinite(table["time"])).groups(*_EVENT)


def midpoints_of(event: Table) -> np.ndarray:
    """The midpoint (traces, 2) of each source and receiver, in km."""
    return trace_ends(event).reshape(-1, 2, 2).mean(1)


def reach_of(event: Table) -> float:
    """A length (km) over which an event's rays spread: its largest offset, or about its depth if
    that is more. The least time, at 1 km/s, stands in for the depth.
    """
    return max(
        np.hypot(event["rx"] - event["sx"], event["ry"] - event["sy"]).max(), event["time"].min()
    )


def around(event: Table, centre: np.ndarray, radius: float) -> Table:
    """The traces whose midpoints lie within ``radius`` (km) of ``centre`` in both x and y.

    The square grows until it holds `FEWEST_NEIGHBOURS` traces.
    """
    distance = np.abs(midpoints_of(event) - centre).max(1)
    return event.select(distance <= max(radius, np.sort(distance)[:FEWEST_NEIGHBOURS][-1]))


def has_slopes(fit: SurfaceFit) -> bool:
    """Whether a fitted surface varies with the midpoint, so that it gives zero-offset slopes."""
    return bool(fit.surface.terms[1].any())
