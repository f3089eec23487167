"""Fitting a time surface.

Cross-validation sets the degree: exact times are followed to 1e-9 s, and noise is smoothed.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_rows
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.orthogonal import orthogonalized
from jaxmoveout.traveltimes.time_surface import (
    MIDPOINT_TERMS,
    MOST_TERMS,
    OFFSET_TERMS,
    TimeSurface,
    trace_ends,
    trace_slopes,
)

MOST_EQUATIONS = 6000  # a larger table is thinned at random
INDEPENDENT = 1e-7  # a term is kept if the rms of what earlier ones cannot give of it exceeds this
OFF_LINE = 1e-3  # of the largest offset, for traces to count as lying on one line


class SurfaceFit(NamedTuple):
    """A time surface that was fitted to one event, with what is needed to judge its errors."""

    surface: TimeSurface
    root: np.ndarray  # (MOST_TERMS, terms): times its transpose, the weights' covariance per s²
    rms: float  # s: the misfit for each degree of freedom
    freedom: int  # equations less terms
    leverage: float  # the largest among the data
    on_line: bool
    richer: TimeSurface  # the fit of one more degree, where the data allow it

    def variance(self, ends: np.ndarray) -> np.ndarray:
        """The variance of the surface's time at ``ends`` (n, 4), over the variance of the noise."""
        return ((self.surface.bases(ends) @ self.root) ** 2).sum(1)

    def variance_of_mean(self, ends: np.ndarray) -> float:
        """The variance of the surface's mean time over ``ends`` (n, 4), over that of the noise."""
        return float(((self.surface.bases(ends).mean(0) @ self.root) ** 2).sum())

    def covers(self, ends: np.ndarray) -> np.ndarray:
        """Whether the data fix the surface at ``ends`` (n, 4) about as well as at the traces."""
        return np.isfinite(ends).all(1) & (self.variance(np.nan_to_num(ends)) < 4 * self.leverage)

    def slopes(self, ends: np.ndarray) -> np.ndarray:
        """The gradient (n, 4) of the surface's time over ``ends`` (n, 4), in s/km."""
        return self.surface.slopes(ends)


def fit_surface(
    table: Table, *, pure: bool, lateral: bool = True, stretch: float = 1.0, extra: int = 0
) -> SurfaceFit:
    """Fit a `TimeSurface` by least squares to one event's times, and to any slopes in its table.

    A ``pure`` mode is even in the offset. Unless ``lateral``, the midpoint is taken not to matter.
    A ``stretch`` of the surface's length gives other terms, and so an alternative fit.
    ``extra`` degrees beyond the cross-validated one trade bias for noise.
    """
    table = table.select(np.isfinite(table["time"]))
    if table.rows < 4:
        raise InputError(f"{table.source}: an event needs at least four times to have slopes")
    count = min(table.rows, MOST_EQUATIONS // (3 if "dt_dsx" in table else 1))
    table = table.select(np.sort(np.random.default_rng(0).permutation(table.rows)[:count]))
    ends, slopes = trace_ends(table), trace_slopes(table)
    surface, on_line, midpoints_vary = _frame(ends, table["time"].astype(float), stretch)
    # Slopes count along the offset and, if it matters, the midpoint; on a line, along it alone.
    directions = np.kron([[-0.5, 0.5], [1, 1]][: 1 + lateral], surface.axes[: 2 - on_line])
    directions = directions * 0.1 * surface.length
    has_slope = np.isfinite(slopes).all(1)
    values, changes = (
        [np.asarray(factor)[:count] for factor in pair]
        for pair in _factors(surface, padded_rows(ends), np.resize(directions, (4, 4)))
    )
    changes = [factor[has_slope, : len(directions)] for factor in changes]

    def column(i: int | np.integer, j: int | np.integer) -> np.ndarray:
        """The design matrix's column for the offset's factor i times the midpoint's factor j: its
        values at the traces, and then its slopes.
        """
        a, b = values[0][:, i], values[1][:, j]
        da, db = changes[0][..., i], changes[1][..., j]
        return np.concatenate([a * b, (da * b[has_slope, None] + a[has_slope, None] * db).ravel()])

    observed = np.concatenate([table["time"], (slopes[has_slope] @ directions.T).ravel()])
    # Keep the factors, and then their products, that the traces can tell apart; low degrees first.
    offsets = np.flatnonzero(~(pure & (OFFSET_TERMS[:, 0] % 2 == 1)))
    midpoints = np.arange(
        len(MIDPOINT_TERMS) if lateral and (midpoints_vary or has_slope.any()) else 1
    )
    offsets = offsets[_independent((column(i, 0) for i in offsets), len(observed))[0]]
    midpoints = midpoints[_independent((column(0, j) for j in midpoints), len(observed))[0]]
    pairs = np.reshape(np.meshgrid(offsets, midpoints), (2, -1))
    degree = OFFSET_TERMS[pairs[0], 0] + MIDPOINT_TERMS[pairs[1], 0]
    order = np.argsort(degree, kind="stable")[: 3 * MOST_TERMS]
    kept, q = _independent((column(*pair) for pair in pairs.T[order]), len(observed))
    terms = pairs[:, order[kept]]
    design = np.stack([column(*pair) for pair in terms.T], 1)
    root = np.linalg.inv(np.triu(q @ design))
    between = _between(surface, ends, terms) @ root
    degree = degree[order[kept]]
    weights = root * (q @ observed)

    def truncated(size: int) -> TimeSurface:
        """The best fit of the first terms alone."""
        spare = (0, MOST_TERMS - size)
        return TimeSurface(
            surface.centre, surface.axes, surface.length, surface.radii,
            np.pad(terms[:, :size], [(0, 0), spare]), np.pad(weights[:size, :size].sum(1), spare),
        )  # fmt: skip

    size = _cross_validated(q, observed, degree, np.cumsum((between**2).mean(0)))
    size = int((degree <= degree[size - 1] + extra).sum())
    next_degree = degree[min(size, len(degree) - 1)]
    best, richer = truncated(size), truncated(int((degree <= next_degree).sum()))
    design, root = design[:, :size], root[:size, :size]
    misfit = np.linalg.norm(design @ best.weights[:size] - observed)
    rms = float(misfit / np.sqrt(max(len(observed) - size, 1)))
    leverage = float(((design[:count] @ root) ** 2).sum(1).max())
    root = np.pad(root, [(0, MOST_TERMS - size), (0, 0)])
    return SurfaceFit(best, root, rms, len(observed) - size, leverage, on_line, richer)


def _frame(ends: np.ndarray, time: np.ndarray, stretch: float) -> tuple[TimeSurface, bool, bool]:
    """A surface with no terms yet, whose centre, axes and scales suit these traces.

    The two flags say whether the traces lie on one line, and whether their midpoints vary
    independently of their offsets.
    """
    offset, midpoint = ends[:, 2:] - ends[:, :2], (ends[:, 2:] + ends[:, :2]) / 2
    distance = np.hypot(*offset.T)
    centre = midpoint.mean(0)
    max_offset = distance.max()
    if not max_offset > 0:
        raise InputError("every offset is zero, so there is no moveout")
    axes = np.linalg.svd(offset, full_matrices=False)[2]
    axes = axes * np.where(axes[0] @ [1, 1e-3] < 0, -1, 1)
    across = (ends.reshape(-1, 2) - centre) @ axes[1]
    t0_squared, slowness_squared = np.linalg.lstsq(
        np.stack([np.ones(len(time)), distance**2], 1), time**2
    )[0]
    length = stretch * np.clip(
        np.sqrt(abs(t0_squared) / max(slowness_squared, 1e-9)), 0.2 * max_offset, 5 * max_offset
    )
    radii = [
        max_offset / np.hypot(max_offset, length),
        max(np.hypot(*(midpoint - centre).T).max(), 0.1 * length),
    ]
    linear = np.c_[np.ones(len(time)), offset]
    midpoint_residual = midpoint - centre - linear @ np.linalg.lstsq(linear, midpoint - centre)[0]
    terms, weights = np.zeros((2, 0), int), np.zeros(0)  # until the fit chooses some
    surface = TimeSurface(centre, axes, np.float64(length), np.array(radii), terms, weights)
    return (
        surface,
        np.abs(across).max() < OFF_LINE * max_offset,
        np.abs(midpoint_residual).max() > OFF_LINE * max_offset,
    )


def _independent(columns: Iterable[np.ndarray], rows: int) -> tuple[list[int], np.ndarray]:
    """The terms that the geometry can tell apart: their indices, and Qᵀ."""
    most = min(MOST_TERMS, max(2 * rows // 3, 3))
    return orthogonalized(columns, rows, most, least=INDEPENDENT * np.sqrt(rows))


def _between(surface: TimeSurface, ends: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The terms at points between the traces, where a regular grid lets high degrees swing."""
    mixed = padded_rows(0.85 * ends + 0.15 * np.random.default_rng(0).permutation(ends))
    offset, midpoint = map(np.asarray, _factors(surface, mixed, np.zeros((4, 4)))[0])
    return offset[:, terms[0]] * midpoint[:, terms[1]]


def _cross_validated(
    q: np.ndarray, observed: np.ndarray, degree: np.ndarray, swing: np.ndarray
) -> int:
    """How many terms to keep, by generalized cross-validation among whole degrees.

    ``q`` holds the orthonormal terms as rows. ``swing`` is the mean relative variance between the
    traces for each count of terms, and is penalized. Each term counts double, since slopes amplify
    any overfit.
    """
    projections = q @ observed
    residual_squares = ((observed - projections @ q) ** 2).sum() + np.r_[
        np.cumsum(projections[::-1] ** 2)[-2::-1], 0
    ]
    counts, rows = np.arange(1, len(q) + 1), len(observed)
    score = (
        np.log(residual_squares / rows + 1e-22)
        + np.log1p(30 * swing)
        - 4 * np.log1p(-counts / (rows + 1))
    )
    ends_degree = np.r_[np.diff(degree) > 0, True] & (degree >= min(2, degree[-1]))
    return int(counts[ends_degree][score[ends_degree].argmin()])


@compiled()
def _factors(surface: TimeSurface, ends: AnyArray, directions: AnyArray) -> tuple:
    """The surface's offset and midpoint factors at ``ends`` (n, 4), and their derivatives along
    each of some ``directions`` (4, 4).
    """

    def along(point: AnyArray) -> tuple:
        return jax.vmap(lambda d: jax.jvp(surface.factors, (point,), (d,)), out_axes=(None, 0))(
            directions
        )

    return jax.vmap(along)(ends)
