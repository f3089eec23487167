"""The pairs at which RTM gathers are wanted, and the recorded traces around each.

An RTM gather holds traces resorted to a traveltime minimum, which lies at one source-receiver
*pair*. ``recorded`` (traces, 4) holds the sx, sy, rx and ry of recorded traces, in km.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.kind import as_text
from jaxmoveout.gathers.gather import LONGEST_OFFSET
from jaxmoveout.media.modes import mode_code
from jaxmoveout.moveout.coverage import line_azimuth

ZERO_OFFSET = 0.001  # km: a shorter offset or displacement counts as zero
ENDS = ("sx", "sy", "rx", "ry")


class PairRequest(NamedTuple):
    """A source-receiver pair at which an RTM gather is wanted."""

    ends: np.ndarray  # sx, sy, rx and ry, km
    azimuth: float  # of the line along which they move, degrees
    time: float  # the event's rough time, s; NaN if it is to be followed from another pair
    event: tuple[int | str, str, str]  # reflector, down, up

    @property
    def axes(self) -> np.ndarray:
        """Four unit vectors in (sx, sy, rx, ry), as rows.

        They move the source and the receiver along the line, and then each across it.
        """
        cos, sin = np.cos(np.radians(self.azimuth)), np.sin(np.radians(self.azimuth))
        return np.array([[cos, sin, 0, 0], [0, 0, cos, sin], [-sin, cos, 0, 0], [0, 0, -sin, cos]])

    @property
    def offset(self) -> float:
        return float(np.hypot(*(self.ends[2:] - self.ends[:2])))

    def moves(self, ends: np.ndarray) -> np.ndarray:
        """The displacements (..., 4) in km along `axes`, from this pair to others (..., 4)."""
        return (ends - self.ends) @ self.axes.T


def requests_of(pairs: Columns, recorded: np.ndarray) -> list[PairRequest]:
    """Check a table of pairs, fill in its defaults, and return a request for each row.

    By default the event is P-SV from reflector 1, and the line runs along the pair's offset. At
    zero offset it runs along the line of the ``recorded`` traces.
    """
    table = Table(pairs)
    table.require(*ENDS, "time")
    defaults: Columns = dict(reflector=1, down="P", up="SV", line_azimuth=np.nan)
    table = Table(
        table, **{name: default for name, default in defaults.items() if name not in table}
    )
    try:
        ends = np.stack([table[name] for name in ENDS], 1).astype(float)
        time, azimuth = (table[name].astype(float) for name in ("time", "line_azimuth"))
    except ValueError:
        raise InputError(f"{table.source}: positions, times and azimuths must be numbers") from None
    offset = ends[:, 2:] - ends[:, :2]
    distance = np.hypot(*offset.T)
    default_azimuth = np.round(np.degrees(np.arctan2(offset[:, 1], offset[:, 0])), 6) % 180
    default_azimuth = np.where(distance < ZERO_OFFSET, survey_azimuth(recorded), default_azimuth)
    azimuth = np.where(np.isnan(azimuth), default_azimuth, azimuth)
    faults = {
        "a position is missing, or is not in km": ~(distance < LONGEST_OFFSET),
        "time must be positive, and in seconds": (time <= 0) | (time > 100),
        "at zero offset in a 3-D survey, a pair needs a line_azimuth": ~np.isfinite(azimuth),
    }
    for fault, rows in faults.items():
        for row in np.flatnonzero(rows)[:1]:
            raise InputError(f"{table.place(row)}: {fault}")
    if np.isnan(time).all():
        raise InputError(f"{table.source} needs the event's rough time for at least one pair")
    names = [
        int(name) if name.isdecimal() else name for name in as_text(table["reflector"]).tolist()
    ]
    down, up = (np.char.upper(table[name].astype(str)).tolist() for name in ("down", "up"))
    for mode in {*down, *up}:
        mode_code(mode)
    events = zip(names, down, up, strict=True)
    return [
        PairRequest(*fields)
        for fields in zip(ends, azimuth.tolist(), time.tolist(), events, strict=True)
    ]


def survey_azimuth(recorded: np.ndarray) -> float:
    """The azimuth in degrees of the line on which all sources and receivers lie; NaN if none."""
    points = recorded[:: len(recorded) // 20_000 + 1].reshape(-1, 2)
    return line_azimuth(points - points.mean(0))


def pairs_on_line(recorded: np.ndarray, x: np.ndarray, offsets: np.ndarray, time: float) -> Table:
    """A table of pairs along a 2-D line, one for each midpoint and signed offset.

    The line is that of the ``recorded`` traces. ``x`` holds the midpoints' x in km, or their y if
    the line runs nearer that axis. The event's rough ``time`` (s) is given to the first midpoint's
    shortest offset, and the other pairs get NaN.
    """
    if np.isnan(azimuth := survey_azimuth(recorded)):
        raise InputError("the traces do not lie on one line, so the pairs must come from a table")
    line = np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    axis = int(abs(line[1]) > abs(line[0]) + 1e-6)
    line, centre = line * np.sign(line[axis]), recorded.reshape(-1, 2).mean(0)
    midpoint = centre + ((x - centre[axis]) / line[axis])[:, None, None] * line
    half = offsets[:, None] * line / 2
    ends = np.round(np.concatenate([midpoint - half, midpoint + half], -1), 9).reshape(-1, 4) + 0.0
    times = np.full(len(ends), np.nan)
    times[np.abs(offsets).argmin()] = time
    return Table(dict(zip(ENDS, ends.T, strict=True)), line_azimuth=azimuth, time=times)


class TraceTree:
    """A k-d tree that finds traces by the positions of both their source and their receiver."""

    def __init__(self, recorded: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self.recorded, self._tree = recorded, KDTree(recorded, balanced_tree=False)

    def around(self, request: PairRequest, spread: float, width: float) -> np.ndarray:
        """The indices of the traces around a pair, nearest first.

        With Δs and Δr for the displacements of source and receiver along the line, they have
        √(Δs² + Δr²) within ``spread`` km. Both ends lie within ``width`` km of the line.
        """
        rows = np.array(self._tree.query_ball_point(request.ends, spread + 2 * width), int)
        moves = np.round(request.moves(self.recorded[rows]), 9)
        inside = (np.hypot(*moves.T[:2]) <= spread) & (np.abs(moves[:, 2:]) <= width).all(1)
        return rows[inside][np.lexsort((rows[inside], np.linalg.norm(moves[inside], axis=1)))]


def onto_traces(request: PairRequest, recorded: np.ndarray) -> PairRequest:
    """The request, moved sideways onto the ``recorded`` traces if all pass to one side.

    The source and the receiver are judged apart. Each that moves goes across the line by the median
    of the traces' displacements.
    """
    across = request.moves(recorded)[:, 2:]
    shift = np.clip(0, across.min(0), across.max(0))
    if np.abs(shift).max() < ZERO_OFFSET:
        return request
    shift = np.where(shift == 0, 0, np.median(across, axis=0))
    if np.ptp(shift) < ZERO_OFFSET:
        shift[:] = shift.mean()  # a zero offset stays zero
    return request._replace(ends=request.ends + shift @ request.axes[2:])
