"""Geometry, timing, elevations and statics from trace headers, in km and s."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion, warn
from jaxmoveout.gathers.gather import LONGEST_INTERVAL
from jaxmoveout.io.columns import unit_factor
from jaxmoveout.io.segy_layout import CCP_SORTED, FileLayout
from jaxmoveout.io.trace_codes import DEAD, chosen_traces
from jaxmoveout.io.trace_file import FIELD_BYTES, TraceFile
from jaxmoveout.io.trace_geometry import ANGLE_UNITS, trace_geometry

# The first byte of each field. The user can move those of `POSITIONS`, but not those of `_FIXED`.
POSITIONS = dict(
    cdp=21, offset=37, sx=73, sy=77, rx=81, ry=85, scalar=71, cdp_x=181, cdp_y=185, delay=109,
    trid=29, counit=89, selev=45, gelev=41, sstat=99, gstat=101,
)  # fmt: skip
_FIXED = dict(elevation_scalar=69, applied_static=103, interval=117, time_scalar=215)
_FIXED |= dict(source_datum=57, receiver_datum=53)
STATICS = dict(add=1, subtract=-1)
_COORDINATES = (("sx", "sy"), ("rx", "ry"), ("cdp_x", "cdp_y"))
_POWERS = (0, 1, 10, 100, 1000, 10_000)  # the usual sizes of a header scalar
# Relief gives a warning if it exceeds this fraction of the longest offset, since short spreads are
# shot at higher frequencies. That limit is kept between the two lengths below.
RELIEF_OVER_SPREAD = 0.02
MAX_RELIEF = 0.02  # km: 10 ms each way at 2 km/s, a third of a usual period
MIN_RELIEF = 0.0005  # km
MAX_STATIC = 0.004  # s, or two samples if that is less: a larger one gives a warning


class Headers(NamedTuple):
    """The geometry and timing of a file's live traces, in km and s, with an entry for each."""

    trace: np.ndarray  # its index in the file
    cdp: np.ndarray
    offset: np.ndarray  # (traces, 2), or (traces,) without coordinates
    midpoint: np.ndarray  # (traces, 2), NaN if unknown
    delay: np.ndarray
    dt: float
    rounding: float  # the step of the coordinates
    unit: str  # of the file's lengths
    conversion_point: np.ndarray | None = None  # (traces, 2), if the file is sorted by it
    elevations: np.ndarray | None = None  # as in `Gather`
    statics: np.ndarray | None = None  # s, that are to be added to each trace's times


def read_headers(
    file: TraceFile,
    moved: Mapping[str, int],
    units: str | None,
    dt: float | None,
    component: str | None,
    statics: str | None,
) -> Headers:
    """Read and check the headers of the live traces of one component.

    ``moved`` gives byte positions in place of the standard ones. ``units`` of length and the sample
    interval ``dt`` (s) replace the file's. ``component`` is a name such as "radial". ``statics`` is
    "add" or "subtract", for the sign with which the headers' statics are to be applied, or None.

    Coordinates and offsets are converted to km, and times to s. If statics are applied, the
    elevations are those of the datum. Otherwise large relief or large statics give a warning.
    """
    source = file.source
    positions = byte_positions(moved, file.layout.is_su)
    standard, extended = file.fields(set(positions.values()) - {0})
    standard[0] = np.zeros(file.layout.traces, np.int16)  # what an ignored field reads as
    codes = standard[positions["trid"]]
    live = chosen_traces(codes, component, source)

    def field(name: str, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """A header field of the live traces, times a factor.

        Where the field's wider form of SEG-Y revision 2 is not zero, that is used instead, with no
        factor.
        """
        values, wide = standard[positions[name]][live] * factor, extended.get(positions[name])
        return values if wide is None else np.where(wide[live] != 0, wide[live], values)

    unit = units or ("ft" if file.layout.in_feet else "m")
    km_per_unit = unit_factor("x", unit)
    scalar = field("scalar")
    for odd in scalar[~np.isin(np.abs(scalar), _POWERS)][:1]:
        warn(f'{source}: the coordinate scalar is {odd:g}; `headers={{"scalar": 0}}` ignores it')
    points = np.empty((3, len(live), 2))
    scale = scalar_factor(scalar)
    for point, (x, y) in zip(points, _COORDINATES, strict=True):
        point[:, 0], point[:, 1] = field(x, scale), field(y, scale)
    coordinate_unit = int(field("counit").max())
    cdp = field("cdp").astype(int)
    by_ccp = file.layout.sorting == CCP_SORTED and coordinate_unit not in ANGLE_UNITS and cdp.any()
    # A lone bin may lie at the origin; several that all do have no coordinates.
    conversion_points = (
        points[2] * km_per_unit if by_ccp and (points[2].any() or not np.ptp(cdp)) else None
    )
    offset, midpoint, rounding = trace_geometry(
        points, coordinate_unit, km_per_unit, field("offset") * km_per_unit, source, bool(units)
    )
    del points
    dt = dt or _sample_interval(field("interval"), file.layout, source)
    to_seconds = _usual_scalar_factor(field("time_scalar")) / 1000
    shifts = (field("sstat") + field("gstat")) * to_seconds
    is_applied = np.mean(field("applied_static") != 0) >= 0.1
    if statics and (is_applied or not shifts.any()):
        fault = "are marked as applied already (byte 103), and are applied again"
        warn(
            f"{source}: the statics {fault if shifts.any() else 'at bytes 99 and 101 are all zero'}"
        )
    # Statics move the stations to a datum, whose elevation has headers of its own.
    on_datum = is_applied or (statics and shifts.any())
    names = ("source_datum", "receiver_datum") if on_datum else ("selev", "gelev")
    elevations = stated_elevations(
        *(
            field(name, _usual_scalar_factor(field("elevation_scalar"))) * km_per_unit
            for name in names
        )
    )
    if not on_datum:
        if elevations is not None:
            check_relief(elevations, np.abs(offset).max(), source)
        check_statics(shifts, dt, source)
    shifts = STATICS[statics] * shifts if statics else None
    numbers = standard[positions["cdp"]]
    _check_dead(numbers[codes == DEAD], numbers[live], source)
    delay = field("delay") * to_seconds
    return Headers(
        live,
        cdp,
        offset,
        midpoint,
        delay,
        dt,
        rounding,
        unit,
        conversion_points,
        elevations,
        shifts,
    )


def byte_positions(moved: Mapping[str, int], is_su: bool) -> dict[str, int]:
    """The first byte of each header field, after the user's changes. An ignored field gets 0."""
    for name, position in moved.items():
        if name not in POSITIONS:
            raise InputError(f"unknown header {name!r}; {suggestion(name, POSITIONS)}")
        if position and position not in FIELD_BYTES:
            nearest = min(FIELD_BYTES, key=lambda field: abs(field - position))
            raise InputError(
                f"no trace header field starts at byte {position}; the nearest is {nearest}"
            )
    # SU keeps its own values beyond byte 180.
    unused = dict(cdp_x=0, cdp_y=0, time_scalar=0) if is_su else {}
    return POSITIONS | _FIXED | unused | dict(moved)


def scalar_factor(scalar: np.ndarray) -> np.ndarray:
    """The factor that a SEG-Y header scalar stands for: a negative one divides, and 0 means 1."""
    return np.maximum(np.abs(scalar), 1) ** np.sign(scalar)


def _usual_scalar_factor(scalar: np.ndarray) -> np.ndarray:
    """The factor of a header scalar that is a power of ten, and 1 for any other.

    Older files keep other things where these scalars are.
    """
    return scalar_factor(np.where(np.isin(np.abs(scalar), _POWERS), scalar, 0))


def _check_dead(dead: np.ndarray, live: np.ndarray, source: str) -> None:
    """Warn of CMPs that have only dead traces, given the CDP numbers of dead and live ones."""
    if (lost := np.setdiff1d(dead[dead > 0], live) if dead.size else dead).size:
        warn(f"{source}: {lost.size} CMP(s) have only dead traces, from CMP {lost[0]} on")


def _sample_interval(in_traces: np.ndarray, layout: FileLayout, source: str) -> float:
    """The sample interval in s, from the trace headers and the binary header.

    ``in_traces`` holds each trace's interval, in µs and read as a signed number; zeros are ignored.
    The two kinds of header must agree, unless the binary header has revision 2's extended interval.
    That one is then used, with a warning.
    """
    intervals = np.unique(np.where(in_traces < 0, in_traces + 65536, in_traces)[in_traces != 0])
    in_file = layout.exact_interval or layout.interval
    if len(intervals) > 1:
        raise InputError(
            f"{source}: its traces differ in sample interval; give the right one with `dt`"
        )
    if not len(intervals) and not in_file:
        raise InputError(
            f"{source}: no header holds the sample interval; give it with `dt`, in seconds"
        )
    if len(intervals) and in_file and abs(intervals[0] - in_file) >= 1:
        conflict = (
            f"{source}: the sample interval is {in_file:g} µs in the binary header and "
            f"{intervals[0]:g} µs in the traces"
        )
        if not layout.exact_interval:
            raise InputError(f"{conflict}; give the right one with `dt`, in seconds")
        warn(f"{conflict}; the former is the extended one, and counts unless `dt` is given")
    found = float(layout.exact_interval or (intervals[0] if len(intervals) else in_file)) / 1e6
    if not 0 < found < LONGEST_INTERVAL:
        raise InputError(f"{source}: the sample interval is {found:g} s; give another with `dt`")
    return found


def stated_elevations(sources: np.ndarray, receivers: np.ndarray) -> np.ndarray | None:
    """The elevations of sources and receivers (traces, 2): NaN where unset, or None if both are.

    A header that is zero in every trace is unset. The exception is sources at zero with all
    receivers below zero, which are shots at sea level.
    """
    is_set = [heights.any() or receivers.max() < 0 for heights in (sources, receivers)]
    return np.where(is_set, np.c_[sources, receivers], np.nan) if any(is_set) else None


def check_relief(elevations: np.ndarray, spread: float, name: str) -> None:
    """Warn if the stations' elevations vary enough to distort moveout.

    The elevations and ``spread``, the longest offset, are in km. The limit on their range is 2 % of
    the spread, kept between 0.5 m and 20 m. ``name`` is the file's, for the message.
    """
    relief = np.nanmax(elevations) - np.nanmin(elevations)
    if spread and relief > np.clip(RELIEF_OVER_SPREAD * spread, MIN_RELIEF, MAX_RELIEF):
        warn(
            f"{name}: the elevations of sources and receivers span {1000 * relief:.4g} m, and no "
            "static is marked as applied (byte 103). A fit to the gathers allows for that. "
            "A scan does not, and needs them corrected to a datum; if that is done, say "
            '`headers={"selev": 0, "gelev": 0}`'
        )


def check_statics(statics: np.ndarray, dt: float, name: str) -> None:
    """Warn of header statics that are not applied, if any exceeds 4 ms or two samples.

    ``statics`` are the sums of each trace's source and receiver statics, and ``dt`` is the sample
    interval, both in s. ``name`` is the file's, for the message.
    """
    if np.abs(statics).max() > min(MAX_STATIC, 2 * dt) + 1e-9:
        warn(
            f"{name}: the headers hold statics of {1000 * statics.min():.4g} to "
            f"{1000 * statics.max():.4g} ms, not marked as applied (byte 103). To apply them, "
            'say `statics="add"` or `statics="subtract"`; if that is done already, say '
            '`headers={"sstat": 0, "gstat": 0}`'
        )
