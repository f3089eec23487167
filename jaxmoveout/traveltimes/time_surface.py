"""A smooth function fitted to one event's traveltimes, with no moveout equation or model.

It is a hyperbola times a polynomial in the midpoint and a bounded measure of the offset. Each term
is an offset's *factor* times a midpoint's. A trace's ``ends`` are its sx, sy, rx and ry, in km.

Cross-validation sets the degree: exact times are followed to 1e-9 s, and noise is smoothed.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.batching import padded_rows
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.decomposition import orthogonalized
from jaxmoveout.numerics.pytree import pytree

SLOPES = ("dt_dsx", "dt_dsy", "dt_drx", "dt_dry")
OFFSET_DEGREE, MIDPOINT_DEGREE = 22, 6  # the highest degrees of the two polynomials
MOST_TERMS = 512
BATCH_SIZE = 64  # traces
MOST_EQUATIONS = 6000  # a larger table is thinned at random
INDEPENDENT = 1e-7  # a term is kept if the rms of what earlier ones cannot give of it exceeds this
OFF_LINE = 1e-3  # of the largest offset, for traces to count as lying on one line


def _disc_terms(degree: int) -> np.ndarray:
    """List the polynomials on a disc up to a degree, lowest first.

    Each row is (degree, m, is sine), for a polynomial that varies with the angle θ as cos mθ or sin
    mθ.
    """
    terms = [(d, m, s) for d in range(degree + 1) for m in range(d % 2, d + 1, 2) for s in (0, 1)]
    return np.array([term for term in terms if term[1] or not term[2]])


OFFSET_TERMS, MIDPOINT_TERMS = _disc_terms(OFFSET_DEGREE), _disc_terms(MIDPOINT_DEGREE)


@pytree
class TimeSurface:
    """One event's two-way time (s) as a smooth function of its source and receiver:

        t = √(1 + |h|²) · Σ weight·P(h/√(1 + |h|²))·Q(m)

    h is the offset divided by ``length``, and m the midpoint less ``centre``. P and Q are
    polynomials on discs of the two ``radii``. Lengths are in km.
    """

    centre: AnyArray
    axes: AnyArray  # rows: along and across the main direction of the offsets
    length: AnyArray | float  # V·t0, the offset at which moveout turns from a parabola to a line
    radii: AnyArray  # of the data's bounded offsets and midpoints
    terms: AnyArray  # (2, MOST_TERMS): the offset's and the midpoint's factor of each
    weights: AnyArray

    def basis(self, ends: AnyArray) -> Array:
        """The value of each term, before its weight, at one (sx, sy, rx, ry)."""
        offset, midpoint = self.factors(ends)
        return offset[self.terms[0]] * midpoint[self.terms[1]]

    def factors(self, ends: AnyArray) -> tuple[Array, Array]:
        """All the offset's factors √(1 + |h|²)·P and the midpoint's factors Q, at one (sx, sy, rx,
        ry).
        """
        offset = self.axes @ (ends[2:] - ends[:2]) / self.length
        midpoint = self.axes @ ((ends[2:] + ends[:2]) / 2 - self.centre)
        hyperbola = jnp.sqrt(1 + offset @ offset)
        bounded = _on_disc(offset / hyperbola / self.radii[0], OFFSET_TERMS)
        return hyperbola * bounded, _on_disc(midpoint / self.radii[1], MIDPOINT_TERMS)

    def __call__(self, ends: AnyArray) -> Array:
        return self.basis(ends) @ self.weights

    def bases(self, ends: np.ndarray) -> np.ndarray:
        """The value of each term (n, `MOST_TERMS`) at many ends (n, 4)."""
        return self._in_batches(_bases, ends)

    def times(self, ends: np.ndarray) -> np.ndarray:
        """The times (n,) at ends (n, 4), in s."""
        return self.bases(ends) @ np.asarray(self.weights)

    def slopes(self, ends: np.ndarray) -> np.ndarray:
        """The gradient (n, 4) of the time with respect to the ends (n, 4), in s/km."""
        return self._in_batches(_slopes, ends)

    def _in_batches(self, kernel: Callable[..., Array], ends: np.ndarray) -> np.ndarray:
        """A kernel's results at ends (n, 4), in batches that stay in cache and share one
        program.
        """
        batches = np.split(ends, range(BATCH_SIZE, len(ends), BATCH_SIZE))
        results = [kernel(self, np.resize(batch, (BATCH_SIZE, 4))) for batch in batches]
        return np.concatenate(results)[: len(ends)]


def trace_ends(table: Table) -> np.ndarray:
    """The sx, sy, rx and ry of a times table as one array (rows, 4), in km."""
    return np.stack([table[name] for name in ("sx", "sy", "rx", "ry")], 1).astype(float)


def trace_slopes(table: Table) -> np.ndarray:
    """A table's derivatives of time with respect to sx, sy, rx and ry (rows, 4), in s/km.

    They are NaN where they were not measured.
    """
    return np.stack([table.get(name, np.full(table.rows, np.nan)) for name in SLOPES], 1)


def _on_disc(point: AnyArray, terms: np.ndarray) -> Array:
    """The polynomials ``terms`` of `_disc_terms` at a point (x, y) of the unit disc.

    Each is a Chebyshev polynomial of 2r² − 1, times the real or imaginary part of (x + iy)ᵐ.
    """
    x, y = point
    degree = int(terms[-1, 0])
    radial = 2 * (x * x + y * y) - 1

    def next_order(state: Array, _: None) -> tuple[Array, Array]:
        real, imaginary, low, high = state
        raised = real * x - imaginary * y, real * y + imaginary * x
        return jnp.stack([*raised, high, 2 * radial * high - low]), state

    first = jnp.stack([1.0, 0.0, 1.0, radial])
    orders = jax.lax.scan(next_order, first, length=degree + 1)[1]
    return orders[terms[:, 1], terms[:, 2]] * orders[(terms[:, 0] - terms[:, 1]) // 2, 2]


@compiled()
def _bases(surface: TimeSurface, ends: AnyArray) -> Array:
    return jax.vmap(surface.basis)(ends)


@compiled()
def _slopes(surface: TimeSurface, ends: AnyArray) -> Array:
    """The gradient (n, 4) of a surface's time with respect to the ends (n, 4), in s/km.

    The weights are laid out as a matrix, so that no product of two factors is formed.
    """
    weights = jnp.zeros((len(OFFSET_TERMS), len(MIDPOINT_TERMS)))
    weights = weights.at[surface.terms[0], surface.terms[1]].add(surface.weights)

    def time(point: AnyArray) -> Array:
        offset, midpoint = surface.factors(point)
        return offset @ (weights @ midpoint)

    return jax.vmap(jax.jacfwd(time))(ends)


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
        """The variance of the surface's time at ``ends`` (n, 4), divided by that of the noise."""
        return ((self.surface.bases(ends) @ self.root) ** 2).sum(1)

    def variance_of_mean(self, ends: np.ndarray) -> float:
        """The variance of the mean time at ``ends`` (n, 4), divided by that of the noise."""
        return float(((self.surface.bases(ends).mean(0) @ self.root) ** 2).sum())

    def covers(self, ends: np.ndarray) -> np.ndarray:
        """Whether the data fix the surface at ``ends`` (n, 4) about as well as at the traces."""
        return np.isfinite(ends).all(1) & (self.variance(np.nan_to_num(ends)) < 4 * self.leverage)

    def slopes(self, ends: np.ndarray) -> np.ndarray:
        """The gradient (n, 4) of the surface's time with respect to ``ends`` (n, 4), in s/km."""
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

    Its length is V·t0 of the best hyperbola, kept within a factor of five of the longest offset,
    and then multiplied by ``stretch``. The two flags say whether the traces lie on one line, and
    whether their midpoints vary independently of their offsets.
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
    """Select the terms that the geometry can tell apart, by Gram–Schmidt in the order given.

    ``columns`` are those of the design matrix, each with ``rows`` entries. Returns the indices of
    those kept, and their orthonormal basis Qᵀ (kept, rows). At most `MOST_TERMS` are kept, and no
    more than about two thirds of ``rows``.
    """
    most = min(MOST_TERMS, max(2 * rows // 3, 3))
    return orthogonalized(columns, rows, most, least=INDEPENDENT * np.sqrt(rows))


def _between(surface: TimeSurface, ends: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The values (points, terms) of the ``terms`` at points between the traces.

    Each point is a trace's ``ends``, moved 15 % of the way to a random other trace's. High degrees
    can fit a regular grid well and still swing at such points.
    """
    mixed = padded_rows(0.85 * ends + 0.15 * np.random.default_rng(0).permutation(ends))
    offset, midpoint = map(np.asarray, _factors(surface, mixed, np.zeros((4, 4)))[0])
    return offset[:, terms[0]] * midpoint[:, terms[1]]


def _cross_validated(
    q: np.ndarray, observed: np.ndarray, degree: np.ndarray, swing: np.ndarray
) -> int:
    """How many terms to keep, by generalized cross-validation among whole degrees.

    ``q`` holds the orthonormal terms as rows, in order of their ``degree``, and ``observed`` the
    data. ``swing`` is the mean relative variance between the traces for each count of terms, and is
    penalized. Each term counts double, since slopes amplify any overfit.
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
