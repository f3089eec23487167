"""Where the data lie, and what is assumed of the interfaces where the data do not see them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Data
from jaxmoveout.data.horizons import MIGRATED
from jaxmoveout.data.kind import as_text
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.picks import PICKS
from jaxmoveout.data.registry import kind_of
from jaxmoveout.data.unlinked import UNLINKED
from jaxmoveout.data.wells import WELLS
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Model, named_interfaces, reflector_label
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.unbuilt import LINE_ASPECT
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.parameters.constraints import ResolvedConstraints, interface_above
from jaxmoveout.parameters.naming import by_name, flatten, splines_of

MOST_NAMED = 8  # names of unknown well tops in a message
UNDER_LAST = 0.02  # of the last horizon's time: an event this much later may still be that horizon
STEEPEST_SLOPE = 0.5  # s/km, two-way: a dip of 27° at 2 km/s
SAMPLES = 81  # points along each side of a map
DEFAULT_CURVATURE = 0.5  # 1/km
DEFAULT_RELATIVE_SLOPE = 0.25  # 14°, which is more than most neighbouring horizons diverge by
ONE_PLACE = 1e-3  # km: data that span less than this lie at one place
PARALLEL_SINE = np.sin(np.radians(10))  # a crooked line's own directions stray about this far


class Area(NamedTuple):
    """Points over a survey: a grid, or a row of them if it runs along the unit vector ``line``."""

    x: np.ndarray
    y: np.ndarray
    line: np.ndarray | None

    @property
    def azimuth(self) -> float:
        """The azimuth of the line to a tenth of a degree, or 0 if there is no line."""
        x, y = (1, 0) if self.line is None else self.line
        return round(float(np.degrees(np.arctan2(y, x))), 1) + 0  # adding 0 turns -0.0 into 0.0


def survey_area(tables: Sequence[Table]) -> Area:
    """The points at which to map a survey: over the midpoints of its rows, or half a km around them
    if they are all at one place.
    """
    points = [midpoints(table) for table in tables if {"reflector", "t0", "event_t0"} & set(table)]
    xy = np.hstack(points) if points else np.zeros((2, 1))
    low, high, centre = xy.min(1), xy.max(1), xy.mean(1)
    line, length, narrow = _long_axis(xy)
    if length < ONE_PLACE:
        low, high = low - 0.5, high + 0.5
    elif narrow:
        line = line * np.sign(line[np.abs(line).argmax()])
        along = line @ (xy.T - centre).T
        x, y = centre[:, None] + np.outer(line, np.linspace(along.min(), along.max(), 2 * SAMPLES))
        return Area(x, y, line)
    x, y = np.meshgrid(*np.linspace(low, high, SAMPLES).T, indexing="ij")
    return Area(x, y, None)


def _long_axis(points: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """The principal axis of some points (2, n) as a unit vector, their length (km) along it, and
    whether they are narrow enough to be a line.
    """
    across, along = np.linalg.eigh(np.cov(points, bias=True))[1].T
    length = np.ptp(along @ points)
    return along, length, np.ptp(across @ points) <= LINE_ASPECT * length


def midpoints(table: Table) -> np.ndarray:
    """The midpoint (2, rows) of each row's source and receiver, or its only position, in km."""
    return _positions(table).mean(0)


def survey_positions(data: Sequence[Data], pairs: slice = slice(1)) -> np.ndarray:
    """The finite positions (2, points) of all tables' rows, in survey coordinates.

    ``pairs`` picks among a row's positions, such as source and receiver: by default the first.
    """
    found = [xy for table in tables_of(data) for xy in _positions(table)[pairs]]
    positions = np.hstack([np.zeros((2, 0)), *found])
    return positions[:, np.isfinite(positions).all(0)]


def illuminated_points(model: Model, data: Sequence[Data]) -> np.ndarray | None:
    """The map points (2, points) that the rays illuminate, from the model's origin; or None.

    They are all sources, receivers and wells, and the rough reflection points of picks.
    """
    feet = [_migrated(model, table) for table in tables_of(data) if kind_of(table) is PICKS]
    points = np.hstack([survey_positions(data, slice(None)), *feet])
    points = points[:, np.isfinite(points).all(0)] - np.asarray(model_origin(model))
    return points if points.size else None


def tables_of(data: Sequence[Data]) -> list[Table]:
    """The data as tables, without any `Measurements`."""
    return [Table(item) for item in data if not isinstance(item, Measurements)]


def names_reflector(data: Sequence[Data], number: int) -> bool:
    """Whether any row of the data belongs to the reflector with this number."""
    names = [str(number), f"layer{number}.bottom"]
    return any(
        np.isin(as_text(table["reflector"]), names).any()
        for table in tables_of(data)
        if "reflector" in table
    )


def with_reflector_numbers(model: Model, data: Data) -> Data:
    """The table with each bottom's number in place of its name.

    A well has tops of many surfaces, so those that the model lacks are left out.
    """
    if isinstance(data, Measurements) or "reflector" not in (table := Table(data)):
        return data
    labels, which = np.unique(as_text(table["reflector"]), return_inverse=True)
    numbers = np.array([reflector_label(model, label) for label in labels.tolist()], str)
    table = Table(table, reflector=numbers[which]) if (numbers != labels).any() else table
    known = np.char.isdecimal(numbers) | np.isin(numbers, list(named_interfaces(model)))
    known |= np.char.endswith(numbers, ".bottom")  # which is refused later if it is misspelt
    if kind_of(table) is not WELLS or known.all():
        return table
    others = labels[~known].tolist()
    named = ", ".join(others[:MOST_NAMED]) + ", …" * (len(others) > MOST_NAMED)
    if not known.any():
        raise InputError(
            f"{table.source}: the model has no bottom named {named}; name one as in "
            f'bottom = {{ name = "{others[0]}" }}'
        )
    if any(layer.bottom_name for layer in model.layers):
        table = table.select(known[which])
        table.notes += (f"The model has no bottom named {named}; those tops are left out.",)
    return table


def _horizon(data: Sequence[Data], number: int) -> np.ndarray:
    """The x, y (km) and two-way migrated time (s), as (3, points), of the reflector with this
    number, from all tables. Rows that lack any of them are left out.
    """
    tables = [table for table in tables_of(data) if MIGRATED in table and "reflector" in table]
    selected = [table.select(as_text(table["reflector"]) == str(number)) for table in tables]
    columns = ([table[name] for name in ("x", "y", MIGRATED)] for table in selected)
    points = np.hstack([np.zeros((3, 0)), *columns])
    return points[:, np.isfinite(points).all(0)]


def _earliest_times(horizon: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The earliest two-way time (s) that a horizon may have at some map points ``places`` (2, n).

    ``horizon`` (3, picks) holds x, y and time. The result is the time of the nearest pick, minus
    `STEEPEST_SLOPE` times the distance by which that pick is farther than the picks' median
    spacing.
    """
    from scipy.spatial import KDTree

    tree = KDTree(horizon[:2].T)
    spacing = np.median(tree.query(tree.data[:: 1 + tree.n // 1000], 2)[0][:, 1])
    distance, nearest = tree.query(np.nan_to_num(places.T))
    return horizon[2, nearest] - STEEPEST_SLOPE * np.maximum(distance - spacing, 0)


def check_horizon_order(data: Sequence[Data], model: Model) -> None:
    """Warn of any horizon that is mostly earlier than the one above it."""
    horizons = [_horizon(data, n) for n in range(1, len(model.layers) + 1)]
    for n, (upper, lower) in enumerate(itertools.pairwise(horizons), 1):
        if (
            upper.size
            and lower.size
            and np.median(_earliest_times(upper, lower[:2]) - lower[2]) > 0
        ):
            warn(f"horizon {n + 1} is mostly earlier than horizon {n}; they may be exchanged")


def without_deeper_events(data: Sequence[Data], model: Model) -> list[Data]:
    """The data without the unlinked events that may come from under the last horizon, since those
    are of rock that the model does not hold.

    An unlinked event is a stacking-velocity pick that belongs to no interface. Its row stays, with
    NaN for its velocity and a note on the table. `InputError` is raised if none would be left.
    """
    last = _horizon(data, len(model.layers))
    remedy = "to use them, add a last layer with a field and no bottom"

    def trimmed(item: Data) -> Data:
        """The same data, but with no velocity for any unlinked event under the last horizon."""
        if not last.size or isinstance(item, Measurements):
            return item
        if kind_of(table := Table(item)) is not UNLINKED or "vnmo" not in table:
            return item
        deeper = table["t0"] > (1 + UNDER_LAST) * _earliest_times(last, midpoints(table))
        if deeper.all():
            raise InputError(
                f"all events of {table.source} may be under the last horizon; {remedy}"
            )
        if not deeper.any():
            return item
        table = Table(table, vnmo=np.where(deeper, np.nan, table["vnmo"]))
        table.notes += (
            f"{deeper.sum()} event(s) of {table.source} lie under the last horizon, or may do so "
            f"where it is not picked, and are left out; {remedy}.",
        )
        return table

    return list(map(trimmed, data))


def _positions(table: Table) -> np.ndarray:
    """A table's positions (pairs, 2, rows) in km, such as the sources and then the receivers."""
    columns = [table[name] for name in kind_of(table).positions]
    return np.array(columns, float).reshape(-1, 2, table.rows)


def _migrated(model: Model, picks: Table) -> np.ndarray:
    """The rough reflection points (2, n) of a table's P picks, on the map.

    In flat isotropic layers they lie at CMP − p·Σ v²·Δτ, for the slope p of the one-way time and
    each layer's velocity v and one-way time Δτ. All positions are in km.
    """
    feet, time_above, v2_tau = [np.zeros((2, 0))], 0.0, 0.0
    for n, layer in enumerate(model.layers if "tau0" in picks else (), 1):
        rows = picks.select((as_text(picks["reflector"]) == str(n)) & (picks["mode"] == "P"))
        if not np.isfinite(tau0 := np.asarray(rows["tau0"], float)).any():
            continue
        speed, time = local_vp0(layer.medium), np.nanmedian(tau0)
        depth = speed * (time_above + time) / 2
        speed = max(speed + number(layer, "kz") * (depth - number(layer, "datum")), speed / 2)
        line = np.radians(np.nan_to_num(rows.get("line_azimuth", 0 * tau0)))
        along = np.nan_to_num(rows.get("p_line", 0.0)) * np.array([np.cos(line), np.sin(line)])
        slope = np.array([rows.get(name, np.nan * tau0) for name in ("p1", "p2")], float)
        slope = np.clip(np.where(np.isnan(slope), along, slope), -1 / speed, 1 / speed)
        feet.append(
            np.array([rows["x"], rows["y"]]) - (v2_tau + speed**2 * (tau0 - time_above)) * slope
        )
        time_above, v2_tau = time, v2_tau + speed**2 * (time - time_above)
    return np.hstack(feet)


def line_azimuth(data: Sequence[Data]) -> float | None:
    """The azimuth in degrees of the line on which all data lie, between −90 and 90.

    It is None if they lie on no line, or if they measure anything across it.
    """
    tables, points = tables_of(data), survey_positions(data, slice(None))
    if len(tables) < len(data) or not points.size:
        return None
    headings = np.radians([angle for table in tables for angle in _headings(table)])
    along, length, narrow = _long_axis(points)
    if not (narrow if length > ONE_PLACE else headings.size):
        return None
    line = np.arctan2(along[1], along[0]) if length > ONE_PLACE else headings[0]
    if (np.abs(np.sin(headings - line)) > PARALLEL_SINE).any():
        return None
    return round(float(np.degrees(line) + 89.999) % 180 - 89.999, 3) + 0.0


class Line(NamedTuple):
    """The line on which all of a problem's data lie, with its azimuth in degrees."""

    azimuth: float
    level: list[str]  # the bottoms that are held to have no dip across it


def without_cross_dip(
    resolved: ResolvedConstraints, left_out: list[str], azimuth: float
) -> tuple[ResolvedConstraints, Line, list[str]]:
    """Hold the azimuths of the bottoms named in ``left_out``, which the start did not write, at a
    line's ``azimuth`` (degrees), since data on a line do not show the dip across it.

    Only a free azimuth with no prior or bound is held. Those that the user wrote stay free, and get
    a note. It returns the new constraints, the `Line`, and sentences on what was assumed.
    """
    plain = set(resolved.free) - {*resolved.prior, *resolved.bounds}
    turning = [name for name in named_interfaces(resolved.model) if f"{name}.azimuth" in plain]
    level, notes = [name for name in turning if name in left_out], []
    if level:
        notes.append(f"{assumed_level(azimuth, level)} A positive dip is down that way.")
    if written := [name for name in turning if name not in left_out]:
        notes.append(
            f"The data lie on a line, which does not show the dip across it. So the values and "
            f"errors of {', '.join(written)} hold only for the azimuth given here."
        )
    held = {f"{name}.azimuth": azimuth for name in level}
    layout, values = flatten(resolved.model)
    model = layout.unflatten(np.array(list((by_name(layout.names, values) | held).values())))
    free = [name for name in resolved.free if name not in held]
    return resolved._replace(model=model, free=free), Line(azimuth, level), notes


def assumed_level(azimuth: float, bottoms: list[str]) -> str:
    """The sentence that says that these bottoms are taken to be level across a line."""
    line = f"The data lie on a line of azimuth {azimuth:.4g}°"
    return f"{line}, so no dip across it is assumed for {', '.join(bottoms)}."


def _headings(table: Table) -> list[float]:
    """The azimuths, in degrees, along which a table measures slopes, moveout or positions."""
    headings: list[float] = []
    for column in kind_of(table).columns:
        measured = np.isfinite(np.asarray(table.get(column.name, np.nan), float))
        if measured.any():
            headings += column.headings
            if column.along_line and "line_azimuth" in table:
                azimuths = np.nan_to_num(np.asarray(table["line_azimuth"], float))
                headings += np.unique(azimuths[measured]).tolist()
    return headings


def with_smooth_splines(
    resolved: ResolvedConstraints, spaced: list[str], smooth: bool
) -> tuple[ResolvedConstraints, list[str]]:
    """Give default priors to the spline bottoms named in ``spaced``, which the user asked for by
    their node spacing alone, and whose outer nodes have few rays. Without ``smooth`` none are
    added.

    Each that has no prior on curvature and no tie gets `DEFAULT_CURVATURE`. If the bottom above it
    gets that too, the slope of the thickness between them gets `DEFAULT_RELATIVE_SLOPE`, unless it
    has a prior. It returns the new constraints, and sentences on what was assumed, which include
    that a spline with one row of nodes is level across that row.
    """
    notes, tied = [], splines_of(resolved.ties)
    lines: dict[float, list[str]] = {}
    for name in spaced:
        spline = named_interfaces(resolved.model)[name]
        assert isinstance(spline, Spline)
        if 1 in (shape := np.asarray(spline.spline).shape):
            azimuth = (spline.x_azimuth or 0.0) + 90 * (shape[0] < shape[1])
            lines.setdefault(azimuth, []).append(name)
    notes += [assumed_level(azimuth, names) for azimuth, names in lines.items()]
    missing = [name for name in spaced if smooth and name not in (*resolved.smoothing, *tied)]
    if missing:
        notes.append(
            f"A curvature of 0 ± {DEFAULT_CURVATURE:g} per km is assumed for {', '.join(missing)}; "
            'prior = { "bottom.curvature" = ... } sets another.'
        )
    smoothing = dict.fromkeys(missing, DEFAULT_CURVATURE) | resolved.smoothing
    stacked = [name for name in missing if interface_above(resolved.model, name) in missing]
    if stacked := [name for name in stacked if name not in resolved.relative_slopes]:
        notes.append(
            f"A slope of 0 ± {DEFAULT_RELATIVE_SLOPE:g} relative to the bottom above is assumed "
            f'for {", ".join(stacked)}; prior = {{ "bottom.relative_slope" = ... }} sets another.'
        )
    slopes = dict.fromkeys(stacked, DEFAULT_RELATIVE_SLOPE) | resolved.relative_slopes
    return resolved._replace(smoothing=smoothing, relative_slopes=slopes), notes
