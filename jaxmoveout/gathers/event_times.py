"""The traveltimes that a scanned event stands for.

A moveout curve is a least-squares fit over the spread, not an expansion at zero offset. To first
order it meets the true times at the roots of the next Legendre polynomial: two offsets for a
hyperbola, and three with η. Times there hold all that the scan measured, and nothing more.

These offsets are called nodes. A ``row`` is one event of an events table: its t0, its NMO velocity
or ellipse, any η, their errors, and its longest offset.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Row, Table
from jaxmoveout.data.times import BLOCK, FACTOR, SHARED, TIME_ERROR
from jaxmoveout.moveout.coverage import line_azimuth
from jaxmoveout.moveout.event_errors import LinearizedEvent, event_covariance, linearized
from jaxmoveout.moveout.nonhyperbolic import coefficients

# Errors that all CMPs share: from the wavelet's phase, and from the moveout equation.
WAVELET_ERROR = 0.001  # s
MOVEOUT_ERROR = 0.006  # as a fraction of the moveout t − t0
WIDE_ANGLE = 1.6  # t/t0, beyond which a spread may pass a critical angle
CRITICAL_ERROR = 0.05  # added to `MOVEOUT_ERROR` for each unit of t/t0 beyond that
USUAL_ETA = 0.15  # the η that is assumed to find where a hyperbola meets the true moveout
_ELLIPSE, _ETAS = ("w11", "w12", "w22"), ("eta1", "eta2", "eta3", "eta_azimuth")


class _Times(NamedTuple):
    """The times of one event, and their errors in s."""

    offset: np.ndarray  # (nodes, 2), km
    time: np.ndarray
    sigma: np.ndarray
    shared: np.ndarray  # the error that all CMPs have in common
    factor: np.ndarray  # L (nodes, nodes), where L·Lᵀ is their correlation matrix


def times_of_events(events: Table) -> Table:
    """Turn scanned events into a P-wave times table, with a few correlated times for each event.

    The events need the columns ``x``, ``y``, ``reflector`` and ``max_offset``. Beside
    ``sigma_time``, the table has columns for the error that all CMPs share, and for the
    correlations among one event's times.
    """
    survey_azimuth = _survey_azimuth(events)
    parts = [_times(_complete(events.row(index)), survey_azimuth) for index in range(events.rows)]
    counts = [len(part.time) for part in parts]
    parts = [
        part._replace(factor=np.pad(part.factor, [(0, 0), (0, max(counts) - count)]))
        for part, count in zip(parts, counts, strict=True)
    ]
    offset, time, sigma, shared, factor = map(np.concatenate, zip(*parts, strict=True))
    event = np.repeat(np.arange(events.rows), counts)
    x, y = events["x"][event], events["y"][event]
    times = Table(
        dict(sx=x - offset[:, 0] / 2, sy=y - offset[:, 1] / 2),
        rx=x + offset[:, 0] / 2, ry=y + offset[:, 1] / 2,
        reflector=events["reflector"][event], down="P", up="P",
        time=time, sigma_time=sigma, **{SHARED: shared, BLOCK: event},
        **{f"{FACTOR}{k}": column for k, column in enumerate(factor.T)},
    )  # fmt: skip
    times.source = events.source
    times.lines = None if events.lines is None else events.lines[event]
    return times


def _times(row: Row, survey_azimuth: float) -> _Times:
    """One event's times at the offsets of `_nodes`, with their errors and correlations.

    The errors are those that the event's own errors imply, plus half of a shared error in
    quadrature. That is `WAVELET_ERROR` combined with a fraction of the moveout t − t0, which grows
    at wide angles. ``survey_azimuth`` (degrees) is the direction of the offsets, if the row has
    none.
    """
    offset, weight = _nodes(row, survey_azimuth)
    event, t0 = linearized(row, _independent(row), offset.T), float(row["t0"])
    relative_error = MOVEOUT_ERROR + CRITICAL_ERROR * max(event.time.max() / t0 - WIDE_ANGLE, 0)
    shared = np.hypot(WAVELET_ERROR, relative_error * (event.time - t0))
    covariance = _covariance(row, event, weight)
    if not _has_eta(row):
        covariance = _without_spread_bias(covariance, event.time, t0, weight)
    # No smooth pattern holds all of a shared error, so clean events must not count too much.
    covariance += np.diag((shared / 2) ** 2)
    sigma = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky(covariance / np.outer(sigma, sigma))
    return _Times(offset, event.time, sigma, shared, factor)


def _has_eta(row: Row) -> bool:
    return "eta" in row or "eta1" in row


def _independent(row: Row) -> list[str]:
    """The names of the row's columns that fix its moveout: t0, `vnmo` or W, and any ηs."""
    velocity = _ELLIPSE if "w11" in row else ("vnmo",)
    return ["t0", *velocity, *(_ETAS if "eta1" in row else ("eta",) * ("eta" in row))]


def _complete(row: Row) -> Row:
    """The row without the columns of an ellipse, or of an azimuthal η, that it has only in part."""
    groups = _ELLIPSE, _ETAS
    partial = [name for group in groups if not set(group) <= set(row) for name in group]
    return {name: value for name, value in row.items() if name not in partial}


def _nodes(row: Row, survey_azimuth: float) -> tuple[np.ndarray, np.ndarray]:
    """The offset vectors (nodes, 2) in km at which an event stands for times, and their weights.

    With η, there are three distances: the positive roots of the Legendre polynomial of degree 6,
    times the longest offset. A hyperbola has two, which are moved from the roots of degree 4 to
    where it would cross a true moveout with η = `USUAL_ETA`. The weights are those of
    Gauss–Legendre quadrature in both cases, and add up to 1.

    The distances are repeated along six azimuths for orthorhombic moveout, and along three for an
    ellipse or an unknown direction. Otherwise they lie along the row's `line_azimuth`, or failing
    that along ``survey_azimuth``, in degrees.
    """
    count = 3 if _has_eta(row) else 2
    roots, weights = (values[count:] for values in np.polynomial.legendre.leggauss(2 * count))
    if count == 2:
        roots = _crossings(float(row["max_offset"]) / float(row["t0"]) / _velocity(row), roots)
    if "eta1" in row:
        angles = np.arange(6) * 30.0
    elif "w11" in row or np.isnan(heading := float(row.get("line_azimuth", survey_azimuth))):
        angles = np.arange(3) * 60.0
    else:
        angles = np.array([heading])
    unit = np.c_[np.cos(np.radians(angles)), np.sin(np.radians(angles))]
    offset = float(row["max_offset"]) * roots[:, None, None] * unit
    return offset.reshape(-1, 2), np.repeat(weights, len(angles)) / len(angles)


def _crossings(spread: float, roots: np.ndarray) -> np.ndarray:
    """The two offsets, as fractions of the spread, at which a fitted hyperbola meets the moveout.

    The moveout has `USUAL_ETA`, and ``spread`` is the longest offset divided by V·t0. Over a long
    spread the quartic term levels off, which draws the crossings inwards from the Legendre
    ``roots``. Those are returned if there are not exactly two crossings.
    """
    fraction = (np.arange(64) + 0.5) / 64
    square = (spread * fraction) ** 2
    time = np.sqrt(1 + square - 2 * USUAL_ETA * square**2 / (1 + (1 + 2 * USUAL_ETA) * square))
    residual = time**2 - np.polyval(np.polyfit(square, time**2, 1, w=1 / time), square)
    before = np.flatnonzero(residual[:-1] * residual[1:] < 0)
    crossings = fraction[before] + residual[before] / (residual[before] - residual[before + 1]) / 64
    return crossings if len(crossings) == 2 else roots


def _velocity(row: Row) -> float:
    """An event's NMO velocity in km/s, from the mean of 1/V² over azimuth."""
    return float(coefficients(row).w_mean) ** -0.5


def _survey_azimuth(events: Table) -> float:
    """The azimuth in degrees of the line of CMPs; 0 for a single CMP, and NaN over an area."""
    spread = np.c_[events["x"] - events["x"].mean(), events["y"] - events["y"].mean()]
    return line_azimuth(spread) if np.abs(spread).max() > 1e-6 else 0.0


def _covariance(row: Row, event: LinearizedEvent, weight: np.ndarray) -> np.ndarray:
    """The covariance of an event's times in s², such that a fit to them returns its covariance C:

        B·C·Bᵀ + s²·(W⁻¹ − B·U·Bᵀ)        U = (Bᵀ·W·B)⁻¹

    B holds the times' derivatives with respect to the event's columns (t0, velocity and any η), and
    W the nodes' weights. The second term is zero along a line. Over several azimuths there are more
    times than columns, and it keeps what the scan did not measure, such as the change of one `vnmo`
    with azimuth, from counting as exact.

    s is the error of a time with weight 1. The errors of t0 and of the velocity each imply one, and
    the smaller counts, since a scan may widen them by a bias. A column with no stated error gets
    s·√U.
    """
    names = _independent(row)
    jacobian = event.time_jacobian
    unit_covariance = event.fit_covariance(weight)
    stated = np.array([row.get(f"sigma_{name}", np.nan) for name in names], float)
    per_second = np.sqrt(np.diag(unit_covariance))
    implied = stated[:2] / per_second[:2]
    error = min(implied[np.isfinite(implied)], default=TIME_ERROR / 2)
    sigma = np.where(np.isnan(stated), error * per_second, stated)
    of_columns = event_covariance(row, names, sigma, unit_covariance)
    return jacobian @ of_columns @ jacobian.T + error**2 * (
        np.diag(1 / weight) - jacobian @ unit_covariance @ jacobian.T
    )


def _without_spread_bias(
    covariance: np.ndarray, time: np.ndarray, t0: float, weight: np.ndarray
) -> np.ndarray:
    """The covariance of a hyperbola's times, less the bias that the scan counted in its errors.

    A neglected η biases t0 and the velocity, but not the times at the nodes, where the hyperbola
    meets the true moveout. In B·C·Bᵀ that bias has the shape of the quartic term,

        ∂t/∂η = −(t² − t0²)² / t³

    Noise is equally large in every combination of the weighted times. So the variance along that
    shape is limited to the mean variance across it.
    """
    scale = np.outer(np.sqrt(weight), np.sqrt(weight))
    shape = np.sqrt(weight) * (time**2 - t0**2) ** 2 / time**3
    weighted, projector = covariance * scale, np.outer(shape, shape) / (shape @ shape)
    along = np.trace(projector @ weighted)
    across = (np.trace(weighted) - along) / (len(time) - 1)
    shrink = np.eye(len(time)) - (1 - np.sqrt(min(across / along, 1))) * projector
    return shrink @ weighted @ shrink / scale
