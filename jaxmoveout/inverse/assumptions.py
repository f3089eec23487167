"""What a problem takes for granted: no dip across a line of data, and smooth splines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Data
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.registry import kind_of
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import named_interfaces
from jaxmoveout.earth.unbuilt import NARROW
from jaxmoveout.inverse.survey import survey_positions
from jaxmoveout.parameters.constraints import Resolved
from jaxmoveout.parameters.naming import by_name, flatten, splines_of

DEFAULT_CURVATURE = 0.5  # 1/km
ONE_PLACE = 1e-3  # km
PARALLEL = np.sin(np.radians(10))  # a crooked line's own directions stray about this far


def line_azimuth(data: Sequence[Data]) -> float | None:
    """In degrees, if all data lie on one line and measure nothing across it."""
    tables = [Table(one) for one in data if not isinstance(one, Measurements)]
    if len(tables) < len(data):
        return None
    points = survey_positions(data, slice(None))
    headings = np.radians([angle for table in tables for angle in _headings(table)])
    if not points.size:
        return None
    points = points - points.mean(1, keepdims=True)
    across, along = np.linalg.eigh(points @ points.T)[1].T
    if (length := np.ptp(along @ points)) > ONE_PLACE:
        if np.ptp(across @ points) > NARROW * length:
            return None
        line = np.arctan2(along[1], along[0])
    elif headings.size:
        line = headings[0]
    else:
        return None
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
                found += np.unique(np.asarray(table["line_azimuth"], float)[measured]).tolist()
    return found


def with_smooth_splines(
    resolved: Resolved, spaced: list[str], smooth: bool
) -> tuple[Resolved, list[str]]:
    """With a prior on the curvature of ``spaced`` splines, whose outer nodes have few rays."""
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
    return resolved._replace(smoothing=smoothing), notes
