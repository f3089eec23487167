"""Where the data lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.data.datasets import Data
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.picks import PICKS
from jaxmoveout.data.registry import kind_of
from jaxmoveout.data.rows import as_text
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number

SAMPLES = 81  # along each side of a map


class Area(NamedTuple):
    """Points over a survey: a grid, or a row of them if it runs along the unit vector ``line``."""

    x: np.ndarray
    y: np.ndarray
    line: np.ndarray | None


def survey_area(tables: Sequence[Table]) -> Area:
    """Under the rows' midpoints; or half a km around them, if they are all at one place."""
    points = [midpoints(table) for table in tables if "reflector" in table]
    xy = np.hstack(points) if points else np.zeros((2, 1))
    low, high, centre = xy.min(1), xy.max(1), xy.mean(1)
    across, line = np.linalg.eigh((xy.T - centre).T @ (xy.T - centre))[1].T
    if np.ptp(line @ xy) < 1e-3:
        low, high = low - 0.5, high + 0.5
    elif np.ptp(across @ xy) < 0.02 * np.ptp(line @ xy):
        line = line * np.sign(line[np.abs(line).argmax()])
        along = line @ (xy.T - centre).T
        x, y = centre[:, None] + np.outer(line, np.linspace(along.min(), along.max(), 2 * SAMPLES))
        return Area(x, y, line)
    x, y = np.meshgrid(*np.linspace(low, high, SAMPLES).T, indexing="ij")
    return Area(x, y, None)


def midpoints(table: Table) -> np.ndarray:
    """(2, rows)."""
    return _positions(table).mean(0)


def survey_positions(data: Sequence[Data], pairs: slice = slice(1)) -> np.ndarray:
    """(2, points) in survey coordinates: by default each row's first position alone."""
    found = [xy for table in _tables(data) for xy in _positions(table)[pairs]]
    positions = np.hstack([np.zeros((2, 0)), *found])
    return positions[:, np.isfinite(positions).all(0)]


def lit_points(model: Model, data: Sequence[Data]) -> np.ndarray | None:
    """The ends of the rays (2, points), roughly, from the model's origin."""
    feet = [_migrated(model, table) for table in _tables(data) if kind_of(table) is PICKS]
    points = np.hstack([survey_positions(data, slice(None)), *feet])
    points = points[:, np.isfinite(points).all(0)] - np.asarray(model_origin(model))
    return points if points.size else None


def _tables(data: Sequence[Data]) -> list[Table]:
    return [Table(one) for one in data if not isinstance(one, Measurements)]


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
