"""The velocities of RTM gathers (resorted to a traveltime minimum), as a times table.

Such a gather's time is stationary at one source-receiver *pair*. Its velocity ``vrtm`` is the V of
t² = time² + X²/V² for small X, which is the offset added to the pair's.
"""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, Interrupted, warn
from jaxmoveout.base.table import Row, Table, from_rows
from jaxmoveout.gathers.event_times import WAVELET_ERROR
from jaxmoveout.gathers.gather import Gather, RtmPair
from jaxmoveout.gathers.resorting.time_polynomial import (
    TimePolynomial,
    TrackedEvent,
    TrackStart,
    signals_of,
    track,
)

MEANINGS = {
    "weak": "the gather's traces do not show the event that gave its slopes, so there is no vrtm",
    "no-minimum": "the time has a maximum at the pair, so there is no vrtm",
    "uncertain": "vrtm would be uncertain by over 15 %, and is not given; a longer spread may help",
}
LARGEST_ERROR = 0.15  # of a velocity: beyond it, a standard deviation no longer describes the error
# Waves do not quite keep the times of rays, and least where their phase turns.
LEAST_ERROR, TURNING_ERROR = 0.005, 0.02  # of a velocity: if timed by phase, and by envelope
FEWEST_TRACES = 8
SLOPE_COLUMNS = (("dt_dsx", "dt_drx"), ("dt_dsy", "dt_dry"))


def scan_rtm(gathers: Sequence[Gather], progress: bool) -> Table:
    """Measure the time and velocity of each RTM gather, and warn of each status but ``ok``."""
    rows = []
    try:
        with progress_bar("RTM gathers", len(gathers), progress) as advance:
            for gather in gathers:
                if gather.rtm is None:
                    raise InputError(
                        f"gather {gather.cdp} is no RTM gather, as others are; scan it apart"
                    )
                rows.append(_row(gather, gather.rtm))
                advance(1)
    except KeyboardInterrupt:
        if rows:
            raise Interrupted(_table(rows)) from None
        raise
    table = _table(rows)
    for (status,), with_status in table.groups("status"):
        if status != "ok":
            message = f"{with_status.rows} of {table.rows} RTM gathers have status {status}"
            warn(f"{message}: {MEANINGS[status]}")
    return table


def _table(rows: list[Row]) -> Table:
    """The rows as a table, with ``status`` as its last column."""
    table = from_rows(rows)
    return table.select(columns=[*(name for name in table if name != "status"), "status"])


def _row(gather: Gather, pair: RtmPair) -> Row:
    """One RTM gather's row of the times table, with its velocity and status.

    The velocity follows from the fitted time t and its second derivative at X = 0:

        1/vrtm² = t·∂²t/∂X²

    No velocity is given if the event is faint or its curvature contradicts that found in resorting
    (``weak``), if its error exceeds `LARGEST_ERROR` (``uncertain``), or if the curvature is
    negative (``no-minimum``).
    """
    keys = ("sx", "sy", "rx", "ry", "reflector", "down", "up", "line_azimuth")
    row: Row = {"cdp": gather.cdp} | {name: getattr(pair, name) for name in keys}
    row |= dict.fromkeys(("time", "vrtm", "sigma_time", "sigma_vrtm"), np.nan) | _slopes(pair)
    # The moves are distances in the plane of source and receiver, as when the slopes were measured.
    move_per_offset = np.hypot(pair.share - 1, pair.share)
    event = _tracked(gather, pair, move_per_offset)
    if event is None or event.snr < 2 + 30 / event.freedom:
        return row | {"status": "weak"}
    surface = event.surface
    time = float(surface.term(0) @ surface.coefficients)
    curvature_gradient = 2 * move_per_offset**2 * surface.term(2)
    sigma_time = np.linalg.norm([event.sigma(surface.term(0)), event.peak_error, WAVELET_ERROR])
    row |= {"time": time, "sigma_time": float(sigma_time)}
    curvature = curvature_gradient @ surface.coefficients
    sigma = np.hypot(event.sigma(curvature_gradient), pair.sigma_curvature)
    if abs(curvature - 2 * pair.curve[2]) > 4 * sigma + 0.1 * abs(curvature):
        return row | {"status": "weak"}
    if sigma > 2 * LARGEST_ERROR * abs(curvature):
        return row | {"status": "uncertain"}
    if curvature < 0:
        return row | {"status": "no-minimum"}
    least_error = TURNING_ERROR if event.by_envelope else LEAST_ERROR
    velocity, error = (time * curvature) ** -0.5, np.hypot(sigma / curvature / 2, least_error)
    return row | {"vrtm": velocity, "sigma_vrtm": error * velocity, "status": "ok"}


def _tracked(gather: Gather, pair: RtmPair, move_per_offset: float) -> TrackedEvent | None:
    """Fit the event's time along an RTM gather as a polynomial; None if too few traces are live.

    The polynomial's variable is ``move_per_offset``·X, the distance √(Δs² + Δr²) by which source
    and receiver have moved. The fit starts from the pair's own curve. Terms beyond the second are
    fitted too, so that the spread's length biases nothing.
    """
    live = gather.data.any(1)
    if live.sum() < FEWEST_TRACES:
        return None
    traces = Gather(gather.data[live], gather.vectors[live], gather.dt, gather.delay)
    moves = move_per_offset * pair.added_offsets(traces.offset)[:, None]
    order = np.arange(len(pair.curve))
    start = TrackStart(TimePolynomial(order[:, None], pair.curve / move_per_offset**order))
    return track(signals_of(traces, pair.period), moves, [start], pair.length, pair.by_envelope)


def _slopes(pair: RtmPair) -> Row:
    """The pair's slopes and their errors, as columns of a times table.

    Such a table has columns only for slopes along x and y, so other lines give none.
    """
    for names, cosine in zip(SLOPE_COLUMNS, pair.line.tolist(), strict=True):
        if abs(cosine) > np.cos(np.radians(0.05)):
            (source, receiver), sign = names, np.sign(cosine)
            return {
                source: sign * pair.source_slope,
                receiver: sign * pair.receiver_slope,
                f"sigma_{source}": pair.sigma_source_slope,
                f"sigma_{receiver}": pair.sigma_receiver_slope,
            }
    return {}
