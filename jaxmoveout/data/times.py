"""Times: reflections between sources and receivers, with their slopes and reflection points."""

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
    """The time (s), its slopes (s/km) and the reflection point (km) of each row's two-point ray,
    and its status. The RTM velocity is worked out only if it is ``wanted``.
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
    """The shortest tenth of each reflector's offsets as zero-offset picks with no slope, to guess a
    bottom from.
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
    """The ``linear`` and ``sine`` errors of Wang and Tsvankin (2009) as patterns (patterns, rows)
    in s. Each pattern is one of the errors over one event, and is zero elsewhere.
    """
    (offset, event), patterns = _offsets_and_events(table), []
    for name, numbers in errors.items():
        for rows in event == np.arange(event.max() + 1)[:, None]:
            patterns.append(np.zeros(table.rows))
            error = linear_error if name == "linear" else sine_error
            patterns[-1][rows] = error(offset[rows], *numbers)
    return np.reshape(patterns, (-1, table.rows))


def _shared(table: Table) -> tuple[np.ndarray, np.ndarray] | None:
    """The patterns (rows, 24) of the ``shared_error`` in s, and each row's event; or None if the
    table states none. Each event's error is a smooth function of the offset h, and drifts across
    the survey:

        error = shared_error · Σ a_k·(c_k + (c′_k·x + c″_k·y)/2)·cos(k·π·h/h_max)

    The amplitudes c are 0 ± 1, and the a_k make the sum's rms about 1. The midpoint (x, y) counts
    from the survey's middle, over its rms distance from there.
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
    """The rows and the correlation matrix L·Lᵀ of each scanned event's times, grouped by size.

    Each time holds its own row of L, which gives the right matrix for any subset of the times.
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
