"""The traveltimes that a scanned event stands for.

A moveout curve is a least-squares fit over the spread, not an expansion at zero offset. To first
order it meets the true times at the roots of the next Legendre polynomial: two offsets for a
hyperbola, and three with η. Times there hold all that the scan measured, and nothing more.
"""

import numpy as np

from jaxmoveout.base.table import Row, Table
from jaxmoveout.data.times import SHARED, TIME_ERROR
from jaxmoveout.moveout.coverage import line_azimuth
from jaxmoveout.moveout.nonhyperbolic import coefficients, times_at

# What all CMPs have in common: the wavelet's phase, and the fault of the moveout equation.
WAVELET_ERROR, MOVEOUT_ERROR = 0.001, 0.006  # s; and as a share of the time beyond t0
# A spread whose times pass this many t0 may pass a critical angle, and the share grows with it.
WIDE_ANGLE, CRITICAL_ERROR = 1.6, 0.05
USUAL_ETA = 0.15
SIGMAS = "sigma_t0", "sigma_vnmo"


def times_of_events(events: Table) -> Table:
    """A P-wave times table, for events with ``x, y, reflector`` and ``max_offset``."""
    rows = [events.row(index) for index in range(events.rows)]
    along = _survey_azimuth(events)
    nodes = [_nodes(row, along) for row in rows]
    owner = np.repeat(np.arange(events.rows), [len(weight) for _, weight in nodes])
    offset, weight = (np.concatenate(one) for one in zip(*nodes, strict=True))
    theta = np.array([coefficients(_complete(row)) for row in rows], float)[owner].T
    time = np.asarray(times_at(theta, offset.T))
    sigma = np.array([_error(row, *one) for row, one in zip(rows, nodes, strict=True)])
    x, y, t0 = (events[name][owner] for name in ("x", "y", "t0"))
    widest = np.maximum.reduceat(time / t0, np.searchsorted(owner, np.arange(events.rows)))
    share = MOVEOUT_ERROR + CRITICAL_ERROR * np.maximum(widest - WIDE_ANGLE, 0)[owner]
    shared = np.hypot(WAVELET_ERROR, share * (time - t0))
    # No smooth pattern holds all of a shared error, so clean events must not count too much.
    sigma = np.hypot(sigma[owner] / np.sqrt(weight), shared / 2)
    times = Table(
        dict(sx=x - offset[:, 0] / 2, sy=y - offset[:, 1] / 2),
        rx=x + offset[:, 0] / 2, ry=y + offset[:, 1] / 2,
        reflector=events["reflector"][owner], down="P", up="P",
        time=time, sigma_time=sigma, **{SHARED: shared},
    )  # fmt: skip
    times.source = events.source
    times.lines = None if events.lines is None else events.lines[owner]
    return times


def _complete(row: Row) -> Row:
    """Without an ellipse or an η that is only partly there."""
    groups = ("w11", "w12", "w22"), ("eta1", "eta2", "eta3", "eta_azimuth")
    partial = [name for group in groups if not set(group) <= set(row) for name in group]
    return {name: value for name, value in row.items() if name not in partial}


def _nodes(row: Row, along: float) -> tuple[np.ndarray, np.ndarray]:
    """Offset vectors (nodes, 2), and weights that add up to 1."""
    row = _complete(row)
    count = 3 if "eta" in row or "eta1" in row else 2
    roots, weights = (one[count:] for one in np.polynomial.legendre.leggauss(2 * count))
    if count == 2:
        roots = _crossings(float(row["max_offset"]) / float(row["t0"]) / _velocity(row), roots)
    if "eta1" in row:
        angles = np.arange(6) * 30.0
    elif "w11" in row or np.isnan(heading := float(row.get("line_azimuth", along))):
        angles = np.arange(3) * 60.0
    else:
        angles = np.array([heading])
    unit = np.c_[np.cos(np.radians(angles)), np.sin(np.radians(angles))]
    offset = float(row["max_offset"]) * roots[:, None, None] * unit
    return offset.reshape(-1, 2), np.repeat(weights, len(angles)) / len(angles)


def _crossings(reach: float, roots: np.ndarray) -> np.ndarray:
    """Where a hyperbola meets usual moveout, as shares of a spread ``reach``·V·t0 long.

    Over a long spread the quartic term levels off, which draws the ``roots`` inwards.
    """
    share = (np.arange(64) + 0.5) / 64
    square = (reach * share) ** 2
    time = np.sqrt(1 + square - 2 * USUAL_ETA * square**2 / (1 + (1 + 2 * USUAL_ETA) * square))
    left = time**2 - np.polyval(np.polyfit(square, time**2, 1, w=1 / time), square)
    before = np.flatnonzero(left[:-1] * left[1:] < 0)
    found = share[before] + left[before] / (left[before] - left[before + 1]) / 64
    return found if len(found) == 2 else roots


def _velocity(row: Row) -> float:
    return float(coefficients(_complete(row)).w_mean) ** -0.5


def _survey_azimuth(events: Table) -> float:
    """For offsets of no known azimuth: that of the line of CMPs, or x at a single one."""
    spread = np.c_[events["x"] - events["x"].mean(), events["y"] - events["y"].mean()]
    return line_azimuth(spread) if np.abs(spread).max() > 1e-6 else 0.0


def _error(row: Row, offset: np.ndarray, weight: np.ndarray) -> float:
    """The error in s of a time with weight 1, such that a fit gives the event's own errors.

    Those of t0 and of the velocity each imply one. The smaller counts, since a scan widens them by
    a bias that is modelled here.
    """
    t0, square = float(row["t0"]), (offset**2).sum(1)
    velocity = _velocity(row)
    time = np.sqrt(t0**2 + square / velocity**2)
    by = [t0 / time, -square / velocity**3 / time, square**2 / time**3]
    design = np.stack(by[: 2 + ("eta" in row or "eta1" in row)], 1) * np.sqrt(weight)[:, None]
    unit = np.linalg.norm(np.linalg.pinv(design), axis=1)
    implied = [float(row[n]) / size for n, size in zip(SIGMAS, unit, strict=False) if n in row]
    return min(implied, default=TIME_ERROR / 2)
