"""A smooth function through one event's traveltimes, with no moveout equation and no model.

It is a hyperbola times a polynomial in the midpoint and a bounded measure of the offset.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table
from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.pytree import pytree

SLOPES = ("dt_dsx", "dt_dsy", "dt_drx", "dt_dry")
OFFSET_DEGREE, MIDPOINT_DEGREE = 22, 6  # the highest degrees of the two polynomials
MOST_TERMS = 512
BATCH_SIZE = 64  # traces


def _disc_terms(degree: int) -> np.ndarray:
    """The polynomials on a disc up to a degree, as rows of (degree, harmonic, is sine), lowest
    first.
    """
    terms = [(d, m, s) for d in range(degree + 1) for m in range(d % 2, d + 1, 2) for s in (0, 1)]
    return np.array([term for term in terms if term[1] or not term[2]])


OFFSET_TERMS, MIDPOINT_TERMS = _disc_terms(OFFSET_DEGREE), _disc_terms(MIDPOINT_DEGREE)


@pytree
class TimeSurface:
    """One event's two-way time (s) as a smooth function of its source and receiver:

        t = √(1 + |h|²) · Σ weight·P(h/√(1 + |h|²))·Q(m)

    h is the offset over ``length``, and m the midpoint less ``centre``. P and Q are polynomials on
    discs of the two ``radii``. Lengths are in km.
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
        """The gradient (n, 4) of the time over ends (n, 4), in s/km."""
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
    """A table's slopes of time over sx, sy, rx and ry (rows, 4), in s/km. They are NaN where they
    were not measured.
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
    """The gradient (n, 4) of a surface's time over ends (n, 4), in s/km.

    The weights are laid out as a matrix, so that no product of two factors is formed.
    """
    weights = jnp.zeros((len(OFFSET_TERMS), len(MIDPOINT_TERMS)))
    weights = weights.at[surface.terms[0], surface.terms[1]].add(surface.weights)

    def time(point: AnyArray) -> Array:
        offset, midpoint = surface.factors(point)
        return offset @ (weights @ midpoint)

    return jax.vmap(jax.jacfwd(time))(ends)
