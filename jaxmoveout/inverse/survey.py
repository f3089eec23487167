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
from jaxmoveout.earth.unbuilt import NARROW
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.parameters.constraints import Resolved, interface_above
from jaxmoveout.parameters.naming import by_name, flatten, splines_of

MOST_NAMED = 8
UNDER_LAST = 0.02  # of the last horizon's time: an event this much later may still be that horizon
STEEP = 0.5  # s/km, two-way: a dip of 27° at 2 km/s
SAMPLES = 81  # along each side of a map
DEFAULT_CURVATURE = 0.5  # 1/km
DEFAULT_RELATIVE_SLOPE = 0.25  # 14°, which is more than most neighbouring horizons diverge by
ONE_PLACE = 1e-3  # km
PARALLEL = np.sin(np.radians(10))  # a crooked line's own directions stray about this far


class Area(NamedTuple):
    """Points over a survey: a grid, or a row of them if it runs along the unit vector ``line``."""

    x: np.ndarray
    y: np.ndarray
    line: np.ndarray | None

    @property
    def azimuth(self) -> float:
        """That of the line to a tenth of a degree, or 0 if there is none."""
        x, y = (1, 0) if self.line is None else self.line
        return round(float(np.degrees(np.arctan2(y, x))), 1) + 0


def survey_area(tables: Sequence[Table]) -> Area:
    """Under the rows' midpoints; or half a km around them, if they are all at one place."""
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
    """The direction and the length (km) of some points (2, n), and whether they form a line."""
    across, along = np.linalg.eigh(np.cov(points, bias=True))[1].T
    return along, (length := np.ptp(along @ points)), np.ptp(across @ points) <= NARROW * length


def midpoints(table: Table) -> np.ndarray:
    """(2, rows)."""
    return _positions(table).mean(0)


def survey_positions(data: Sequence[Data], pairs: slice = slice(1)) -> np.ndarray:
    """(2, points) in survey coordinates: by default each row's first position alone."""
    found = [xy for table in tables_of(data) for xy in _positions(table)[pairs]]
    positions = np.hstack([np.zeros((2, 0)), *found])
    return positions[:, np.isfinite(positions).all(0)]


def lit_points(model: Model, data: Sequence[Data]) -> np.ndarray | None:
    """The ends of the rays (2, points), roughly, from the model's origin."""
    feet = [_migrated(model, table) for table in tables_of(data) if kind_of(table) is PICKS]
    points = np.hstack([survey_positions(data, slice(None)), *feet])
    points = points[:, np.isfinite(points).all(0)] - np.asarray(model_origin(model))
    return points if points.size else None


def tables_of(data: Sequence[Data]) -> list[Table]:
    return [Table(one) for one in data if not isinstance(one, Measurements)]


def names_reflector(data: Sequence[Data], number: int) -> bool:
    names = [str(number), f"layer{number}.bottom"]
    return any(
        np.isin(as_text(one["reflector"]), names).any()
        for one in tables_of(data)
        if "reflector" in one
    )


def with_reflector_numbers(model: Model, data: Data) -> Data:
    """With each bottom's number in place of its name. A well has tops of many surfaces, so those
    that the model lacks are left out.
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
    if any(one.bottom_name for one in model.layers):
        table = table.select(known[which])
        table.notes += (f"The model has no bottom named {named}; those tops are left out.",)
    return table


def _horizon(data: Sequence[Data], number: int) -> np.ndarray:
    """The x, y and migrated time (3, points) of one reflector."""
    tables = [one for one in tables_of(data) if MIGRATED in one and "reflector" in one]
    own = [one.select(as_text(one["reflector"]) == str(number)) for one in tables]
    found = np.hstack([np.zeros((3, 0)), *([one[n] for n in ("x", "y", MIGRATED)] for one in own)])
    return found[:, np.isfinite(found).all(0)]


def _earliest_times(horizon: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How early a horizon may be at some places (2, n). Beyond its picks it may rise steeply."""
    from scipy.spatial import KDTree

    tree = KDTree(horizon[:2].T)
    spacing = np.median(tree.query(tree.data[:: 1 + tree.n // 1000], 2)[0][:, 1])
    distance, nearest = tree.query(np.nan_to_num(places.T))
    return horizon[2, nearest] - STEEP * np.maximum(distance - spacing, 0)


def check_horizon_order(data: Sequence[Data], model: Model) -> None:
    horizons = [_horizon(data, n) for n in range(1, len(model.layers) + 1)]
    for n, (upper, lower) in enumerate(itertools.pairwise(horizons), 1):
        if (
            upper.size
            and lower.size
            and np.median(_earliest_times(upper, lower[:2]) - lower[2]) > 0
        ):
            warn(f"horizon {n + 1} is mostly earlier than horizon {n}; they may be exchanged")


def without_deeper_events(data: Sequence[Data], model: Model) -> list[Data]:
    """Unlinked events from under the last horizon are of rock that the model does not hold."""
    last = _horizon(data, len(model.layers))
    remedy = "to use them, add a last layer with a field and no bottom"

    def trimmed(one: Data) -> Data:
        if not last.size or isinstance(one, Measurements):
            return one
        if kind_of(table := Table(one)) is not UNLINKED or "vnmo" not in table:
            return one
        deeper = table["t0"] > (1 + UNDER_LAST) * _earliest_times(last, midpoints(table))
        if deeper.all():
            raise InputError(
                f"all events of {table.source} may be under the last horizon; {remedy}"
            )
        if not deeper.any():
            return one
        table = Table(table, vnmo=np.where(deeper, np.nan, table["vnmo"]))
        table.notes += (
            f"{deeper.sum()} event(s) of {table.source} lie under the last horizon, or may do so "
            f"where it is not picked, and are left out; {remedy}.",
        )
        return table

    return list(map(trimmed, data))


def _positions(table: Table) -> np.ndarray:
    """(pairs, 2, rows), such as the sources and then the receivers."""
    columns = [table[name] for name in kind_of(table).positions]
    return np.array(columns, float).reshape(-1, 2, table.rows)


def _migrated(model: Model, picks: Table) -> np.ndarray:
    """Reflection points of P picks: in flat isotropic layers they lie Σ v²·τ·p from their CMP."""
    feet, above, moment = [np.zeros((2, 0))], 0.0, 0.0
    for n, layer in enumerate(model.layers if "tau0" in picks else (), 1):
        rows = picks.select((as_text(picks["reflector"]) == str(n)) & (picks["mode"] == "P"))
        if not np.isfinite(tau0 := np.asarray(rows["tau0"], float)).any():
            continue
        speed, time = local_vp0(layer.medium), np.nanmedian(tau0)
        depth = speed * (above + time) / 2
        speed = max(speed + number(layer, "kz") * (depth - number(layer, "datum")), speed / 2)
        line = np.radians(np.nan_to_num(rows.get("line_azimuth", 0 * tau0)))
        along = np.nan_to_num(rows.get("p_line", 0.0)) * np.array([np.cos(line), np.sin(line)])
        slope = np.array([rows.get(name, np.nan * tau0) for name in ("p1", "p2")], float)
        slope = np.clip(np.where(np.isnan(slope), along, slope), -1 / speed, 1 / speed)
        feet.append(np.array([rows["x"], rows["y"]]) - (moment + speed**2 * (tau0 - above)) * slope)
        above, moment = time, moment + speed**2 * (time - above)
    return np.hstack(feet)


def line_azimuth(data: Sequence[Data]) -> float | None:
    """In degrees, if all data lie on one line and measure nothing across it."""
    tables, points = tables_of(data), survey_positions(data, slice(None))
    if len(tables) < len(data) or not points.size:
        return None
    headings = np.radians([angle for table in tables for angle in _headings(table)])
    along, length, narrow = _long_axis(points)
    if not (narrow if length > ONE_PLACE else headings.size):
        return None
    line = np.arctan2(along[1], along[0]) if length > ONE_PLACE else headings[0]
    if (np.abs(np.sin(headings - line)) > PARALLEL).any():
        return None
    return round(float(np.degrees(line) + 89.999) % 180 - 89.999, 3) + 0.0


class Line(NamedTuple):
    azimuth: float
    level: list[str]  # the bottoms that are held to have no dip across it


def without_cross_dip(
    resolved: Resolved, left_out: list[str], azimuth: float
) -> tuple[Resolved, Line, list[str]]:
    """With the bottoms that are ``left_out`` held to dip along a line; and what to say of it."""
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
    line = f"The data lie on a line of azimuth {azimuth:.4g}°"
    return f"{line}, so no dip across it is assumed for {', '.join(bottoms)}."


def _headings(table: Table) -> list[float]:
    """The azimuths along which a table measures slopes, moveout or positions."""
    found: list[float] = []
    for column in kind_of(table).columns:
        measured = np.isfinite(np.asarray(table.get(column.name, np.nan), float))
        if measured.any():
            found += column.headings
            if column.along_line and "line_azimuth" in table:
                azimuths = np.nan_to_num(np.asarray(table["line_azimuth"], float))
                found += np.unique(azimuths[measured]).tolist()
    return found


def with_smooth_splines(
    resolved: Resolved, spaced: list[str], smooth: bool
) -> tuple[Resolved, list[str]]:
    """With priors on the shapes of ``spaced`` splines, whose outer nodes have few rays."""
    notes, tied = [], splines_of(resolved.ties)
    lines: dict[float, list[str]] = {}
    for name in spaced:
        spline = named_interfaces(resolved.model)[name]
        assert isinstance(spline, Spline)
        if 1 in (shape := np.asarray(spline.spline).shape):
            azimuth = (spline.x_azimuth or 0.0) + 90 * (shape[0] < shape[1])
            lines.setdefault(azimuth, []).append(name)
    notes += [assumed_level(azimuth, names) for azimuth, names in lines.items()]
    rough = [name for name in spaced if smooth and name not in (*resolved.smoothing, *tied)]
    if rough:
        notes.append(
            f"A curvature of 0 ± {DEFAULT_CURVATURE:g} per km is assumed for {', '.join(rough)}; "
            'prior = { "bottom.curvature" = ... } sets another.'
        )
    smoothing = dict.fromkeys(rough, DEFAULT_CURVATURE) | resolved.smoothing
    stacked = [name for name in rough if interface_above(resolved.model, name) in rough]
    if stacked := [name for name in stacked if name not in resolved.relative_slopes]:
        notes.append(
            f"A slope of 0 ± {DEFAULT_RELATIVE_SLOPE:g} relative to the bottom above is assumed "
            f'for {", ".join(stacked)}; prior = {{ "bottom.relative_slope" = ... }} sets another.'
        )
    slopes = dict.fromkeys(stacked, DEFAULT_RELATIVE_SLOPE) | resolved.relative_slopes
    return resolved._replace(smoothing=smoothing, relative_slopes=slopes), notes
