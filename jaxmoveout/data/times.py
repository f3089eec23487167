"""Times: reflections between sources and receivers, with their slopes and reflection points.

A slope is a derivative of the time with respect to the x or y of the source or the receiver. An
event is all the rows with one reflector and one pair of modes, down and up. In this module
``values`` are a table's measured columns, by name.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.kind import (
    CROSSINGS,
    RAYS,
    TYPICAL_SLOWNESS,
    Column,
    CorrelationBlocks,
    Kind,
    RoughPicks,
    Values,
    always,
    norm,
    plan_reflections,
)
from jaxmoveout.data.quantities import DEPTH, POSITION, SLOWNESS, TIME, VELOCITY
from jaxmoveout.earth.packing import Legs
from jaxmoveout.moveout.times import trace_times
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.traveltimes.time_errors import linear_error, sine_error
from jaxmoveout.traveltimes.time_surface import SLOPES

POINT = ("point_x", "point_y", "point_z")
TIME_ERROR = 0.002  # s: the default standard deviation of a traveltime
SHARED = "shared_error"  # the column for the size of an error that all CMPs have in common
# Times that come from one scanned event have the same number in the column `BLOCK`. Their
# correlation matrix is L·Lᵀ, and each holds its row of L in the columns `FACTOR` + "0", "1", ….
BLOCK, FACTOR = "error_block", "error_factor"


def is_error_across_rows(column: str) -> bool:
    """Whether a column describes an error that several rows have in common."""
    return column in (SHARED, BLOCK) or column.startswith(FACTOR)


def _predict(
    legs: Legs, modes: Array, keys: Vector, wanted: tuple[str, ...]
) -> tuple[Mapping[str, AnyArray | None], Array]:
    """Trace each row's two-point ray, and return the columns of a times table and the ray's status.

    ``legs`` holds the media and interfaces that each ray crosses, and ``modes`` its wave mode in
    each, down and up. ``keys`` (5, rays) holds sx, sy, rx and ry, in km from the model's origin,
    and the line's azimuth in degrees.

    The columns are the time (s), its slopes (s/km) and the reflection point (km). If it is
    ``wanted`` they include ``vrtm`` (km/s), the NMO velocity of a gather resorted to a traveltime
    minimum along the line. With them come the x and y at which each ray meets each interface, and
    the rays themselves, from which a later search can start.
    """
    *ends, line_azimuth = keys
    azimuth = line_azimuth if "vrtm" in wanted else None
    ray = trace_times(legs, modes, jnp.stack(ends), azimuth)
    values = ray.time, *ray.source_slope, *ray.receiver_slope, *ray.descent[-1]
    columns: dict[str, AnyArray] = dict(zip(("time", *SLOPES, *POINT), values, strict=True))
    columns[CROSSINGS] = jnp.stack([ray.descent, ray.ascent])[:, :, :2]
    return columns | {RAYS: ray.rays, "vrtm": ray.vrtm}, ray.status


def time_error(values: Values) -> np.ndarray:
    """The default standard deviation (s) of each traveltime."""
    return np.full(len(values["time"]), TIME_ERROR)


def _slope_size(values: Values) -> np.ndarray:
    """The scale (s/km) of each row's slopes: the rms over its two ends of the horizontal slowness,
    and at least a tenth of a typical slowness.
    """
    return np.maximum(norm(values, SLOPES) / np.sqrt(2), 0.1 * TYPICAL_SLOWNESS)


def _depth(values: Values) -> np.ndarray:
    """The depth (km) of each reflection point, or else 1 km, as the scale of its x and y."""
    return np.where((depth := norm(values, ("point_z",))) > 0, depth, 1.0)


def _rough_picks(table: Table, values: Values, reflector: np.ndarray) -> RoughPicks:
    """Short-offset times as zero-offset picks, from which to guess a reflector's starting shape.

    ``reflector`` (rows,) says to which reflector each row belongs, and the shortest tenth of each
    one's offsets is used. A pick lies at the midpoint and has no slope. Its one-way time is half
    the time of a pure mode; a converted wave counts as P, with a third of its time.
    """
    pure = table["down"] == table["up"]
    # A converted wave takes about three times the one-way P time.
    one_way = np.where(pure, 1 / 2, 1 / 3) * np.isfinite(values.get("time", np.nan))
    offset = np.hypot(table["rx"] - table["sx"], table["ry"] - table["sy"])
    for rows in reflector == np.unique(reflector)[:, None]:
        if (measured := rows & (one_way > 0)).any():
            one_way[rows & (offset > np.quantile(offset[measured], 0.1))] = 0
    x, y = (table["sx"] + table["rx"]) / 2, (table["sy"] + table["ry"]) / 2
    return RoughPicks(x, y, np.where(pure, table["down"], "P"), (dict(time=one_way), {}, {}))


def _correlated(table: Table, errors: Mapping[str, tuple[float, ...]]) -> np.ndarray:
    """The systematic time errors of Wang and Tsvankin (2009), as patterns (patterns, rows) in s.

    ``errors`` maps "linear" or "sine" to its amplitude A (s), and for the sine any n and m. For an
    offset of length x and azimuth α, and the event's longest offset xmax,

        linear = A·(1 − 2x/xmax),    sine = A·sin(nπx/xmax)·sin(mα)

    By default n is 1 and the last factor is left out. Each pattern is one of the errors in the rows
    of one event, and is zero in the other rows.
    """
    (offset, event), patterns = _offsets_and_events(table), []
    for name, numbers in errors.items():
        for rows in event == np.arange(event.max() + 1)[:, None]:
            patterns.append(np.zeros(table.rows))
            error = linear_error if name == "linear" else sine_error
            patterns[-1][rows] = error(offset[rows], *numbers)
    return np.reshape(patterns, (-1, table.rows))


def _shared(table: Table) -> tuple[np.ndarray, np.ndarray] | None:
    """The patterns of the time error that an event's rows have in common, and each row's event.

    The column ``shared_error`` gives that error's size in s. The error is a smooth function of the
    offset h, and drifts across the survey:

        error = shared_error · Σ a_k·(c_k + (c′_k·x + c″_k·y)/2)·cos(k·π·h/h_max),    k = 0 … 7

    The 24 amplitudes c, c′ and c″ are random, with mean 0 and standard deviation 1, and the
    patterns (rows, 24) are the terms that they multiply. The a_k make the sum's rms about 1, and
    h_max is the event's longest offset. The midpoint (x, y) is measured from the mean midpoint, and
    divided by the rms distance from there, or by a tenth of the longest offset if that is more.

    Returns None if the table states no such error.
    """
    size = np.nan_to_num(np.asarray(table.get(SHARED, 0.0), float))
    for row in np.flatnonzero((size < 0) | (size > 1))[:1]:
        raise InputError(f"{table.place(row)}: {SHARED} must be in seconds, and not negative")
    if not size.any():
        return None
    offset, event = _offsets_and_events(table)
    distance = np.hypot(*offset.T)
    widest = np.full(event.max() + 1, 1e-9)  # h_max of each event
    np.maximum.at(widest, event, distance)
    k = np.arange(8)
    a_k = np.r_[0.7, 0.85 / k[1:] ** 1.2]
    shapes = np.cos(np.pi * np.outer(distance / widest[event], k)) * a_k
    midpoint = np.stack([table["rx"] + table["sx"], table["ry"] + table["sy"]], -1) / 2
    midpoint = midpoint - midpoint.mean(0)
    midpoint = midpoint / max(np.sqrt((midpoint**2).sum(1).mean()), distance.max() / 10, 1e-9)
    shapes = np.hstack([shapes, *(shapes * along[:, None] / 2 for along in midpoint.T)])
    return size[:, None] * shapes, event


def _blocks(table: Table, measured: np.ndarray) -> list[CorrelationBlocks]:
    """The correlations among the times that were made from one event of a semblance scan.

    Such times have the same number in the column `BLOCK`, and only the ``measured`` (rows,) ones
    count. Their correlation matrix is L·Lᵀ. Each time holds its own row of L in the `FACTOR`
    columns, which gives the right matrix for any subset of the times.

    Returns a pair for each size of block: the rows (blocks, size), and their correlation matrices
    (blocks, size, size).
    """
    columns = [table[name] for name in table if name.startswith(FACTOR)]
    if BLOCK not in table or not columns:
        return []
    factor = np.nan_to_num(np.stack(columns, 1))
    rows = np.flatnonzero(measured & np.isfinite(table[BLOCK]))
    rows = rows[np.argsort(table[BLOCK][rows], kind="stable")]
    _, first, sizes = np.unique(table[BLOCK][rows], return_index=True, return_counts=True)
    groups = [rows[first[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]
    return [(places, factor[places] @ factor[places].swapaxes(1, 2)) for places in groups]


def _offsets_and_events(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's offset vector (rows, 2) in km, and a number for its event: its reflector and
    modes.
    """
    offset = np.stack([table["rx"] - table["sx"], table["ry"] - table["sy"]], -1)
    labels = np.stack([table[name].astype(str) for name in TIMES.labels], 1)
    return offset, np.unique(labels, axis=0, return_inverse=True)[1].ravel()


TIMES: Kind = Kind(
    "times",
    positions=("sx", "sy", "rx", "ry"),
    labels=("reflector", "down", "up"),
    columns=(
        Column("time", TIME, time_error, one_way=0.5),
        *(
            Column(name, SLOWNESS, scale=_slope_size, groups=("slope", "dt"), headings=(azimuth,))
            for name, azimuth in zip(SLOPES, (0, 90, 0, 90), strict=True)
        ),
        Column("point_x", POSITION, scale=_depth, groups=("point",), axis=0, headings=(0,)),
        Column("point_y", POSITION, scale=_depth, groups=("point",), axis=1, headings=(90,)),
        Column("point_z", DEPTH, groups=("point",)),
        Column("vrtm", VELOCITY, 0.02, along_line=True),
    ),
    plan=plan_reflections,
    predict=_predict,
    column_sets=(("time",), ("time", *SLOPES, *POINT), ("time", "vrtm")),
    planned=("time",),
    noise_example="time=0.002",
    rough_picks=_rough_picks,
    correlated=_correlated,
    shared=_shared,
    blocks=_blocks,
    searches=always,
    field_orders=(("time", 0),),
)
