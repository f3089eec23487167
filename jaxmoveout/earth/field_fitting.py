"""The field that best fits values on a rectangular grid, by least squares.

A field is a cubic B-spline in x, y and z. Its controls are its coefficients, one at each node.
"""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.field_splines import field_nodes
from jaxmoveout.earth.fields import MAX_FIELD_NODES, Field
from jaxmoveout.numerics.pytree import take

# Controls at the edges have few values, and would swing wildly to follow what no spline can. So
# their differences count too, with one of these weights beside that of the values in one cell. The
# largest is taken whose misfit is within `NEAR_BEST` times the least.
SMOOTHING = 1e-1, 1e-3, 1e-5, 1e-7, 1e-9
NEAR_BEST = 1.5
CURVATURE_WEIGHT = 0.1  # of the second differences, which count everywhere to bridge gaps
MAX_CG_ITERATIONS = 300  # of conjugate gradients
CG_TOLERANCE = 1e-9  # on their relative residual


def fitted_field(
    values: np.ndarray, axes: Sequence[np.ndarray], spacing: np.ndarray, azimuth: float | None
) -> tuple[Field, np.ndarray]:
    """Fit a `Field` with a node ``spacing`` (km) to gridded values, by smoothed least squares.

    The values (nx, ny, nz) lie on rising ``axes`` along the field's own grid, and are NaN where
    they do not count. The nodes begin a cell before them, since a field levels off at its ends.
    ``azimuth`` is that of the grid's x axis, in degrees. Of several smoothings, the strongest is
    taken that fits nearly as well as the best. It returns the field, and its misfit: the field less
    the values.
    """
    known = np.isfinite(values)
    box = tuple(
        slice(indices.min(), indices.max() + 1)
        for indices in (np.flatnonzero(known.any(others)) for others in ((1, 2), (0, 2), (0, 1)))
    )
    inside, known = values[box], known[box]
    nodes = [
        _nodes(axis[extent], axis[0], step)
        for axis, extent, step in zip(axes, box, spacing, strict=True)
    ]
    count = np.prod([len(line) for line in nodes], dtype=float)
    if count > MAX_FIELD_NODES:
        raise InputError(
            f"that spacing needs {count:,.0f} nodes, and the limit is {MAX_FIELD_NODES:,}; "
            "give a wider one, in km"
        )
    bases = [
        _basis(line, axis[extent]) for line, axis, extent in zip(nodes, axes, box, strict=True)
    ]
    filled = _fill_gaps(inside)
    trials: list[np.ndarray] = []
    for smoothing in SMOOTHING:
        trials.append(
            _fit_controls(bases, filled, known, smoothing, trials[-1] if trials else None)
        )
    rms = np.array([np.sqrt(np.nanmean((_along_axes(bases, fit) - inside) ** 2)) for fit in trials])
    controls = trials[np.argmax(rms <= NEAR_BEST * rms.min())]
    misfit = np.full(values.shape, np.nan)
    misfit[box] = _along_axes(bases, controls) - inside
    x_range, y_range, z_range = (
        (round(float(positions[0]), 9), round(float(positions[-1]), 9)) for positions in nodes
    )
    return Field(controls, x_range, y_range, z_range, azimuth), misfit


def unwrapped(angles: np.ndarray) -> np.ndarray:
    """Unwrap gridded angles (degrees): remove jumps of 360°, and bring the mean within ±180°."""
    smooth = _fill_gaps(angles)
    for axis in range(angles.ndim):
        smooth = np.unwrap(smooth, period=360, axis=axis)
    smooth = np.where(np.isfinite(angles), smooth, np.nan)
    return smooth - 360 * np.round(np.nanmean(smooth) / 360)


def _fill_gaps(values: np.ndarray) -> np.ndarray:
    """The values, with each NaN replaced by the nearest known value on the grid."""
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _nodes(points: np.ndarray, first: float, step: float) -> np.ndarray:
    """The positions (km) of nodes along one axis, which cover the points and a cell on each side.

    They lie whole steps from ``first``. A single point takes a single node.
    """
    if len(points) == 1:
        return points
    low, high = (points[[0, -1]] - first) / step
    if high - low > MAX_FIELD_NODES:
        raise InputError(f"a spacing of {step:g} km is too fine for the grid")
    return first + step * np.arange(np.floor(low + 1e-6) - 1, np.ceil(high - 1e-6) + 2)


def _basis(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix (points, nodes) from controls to values along one axis."""
    line = field_nodes([Field(np.zeros((len(nodes), 1, 1)), (nodes[0], nodes[-1]))], [0])
    places, factors = take(line, np.zeros(len(points), int)).stencils(np.outer([1, 0, 0], points))
    basis = np.zeros((len(points), len(nodes)))
    np.add.at(basis, (np.arange(len(points))[None], places), factors)
    return basis


def _fit_controls(
    bases: list[np.ndarray],
    values: np.ndarray,
    known: np.ndarray,
    smoothing: float,
    start: np.ndarray | None,
) -> np.ndarray:
    """The control values that fit the ``known`` values by least squares, with some ``smoothing``.

    A spline is a product of one along each axis, so a full grid is fitted axis by axis. For a grid
    with gaps, that fit is the preconditioner of conjugate gradients, which set out from any
    ``start``.

    ``bases`` holds the matrix (points, nodes) from controls to values along each axis.
    ``smoothing`` weighs a penalty on the controls' second differences, and on their first
    differences at the edges.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    transposed = [basis.T for basis in bases]
    normals = []
    for basis in bases:
        slopes = np.diff(np.eye(basis.shape[1]), axis=0)
        rows = np.vstack([slopes[:2], slopes[-2:], CURVATURE_WEIGHT * np.diff(slopes, axis=0)])
        normals.append(basis.T @ basis + smoothing * np.divide(*basis.shape) * rows.T @ rows)
    inverses = list(map(np.linalg.inv, normals))
    full_grid_fit = _along_axes(inverses, _along_axes(transposed, values))
    if known.all():
        return full_grid_fit

    def normal(flat: np.ndarray) -> np.ndarray:
        """The matrix of the normal equations times some controls, with the gaps left out."""
        controls = flat.reshape(full_grid_fit.shape)
        in_gaps = ~known * _along_axes(bases, controls)
        return (_along_axes(normals, controls) - _along_axes(transposed, in_gaps)).ravel()

    def preconditioned(flat: np.ndarray) -> np.ndarray:
        return _along_axes(inverses, flat.reshape(full_grid_fit.shape)).ravel()

    matrix, inverse = (
        LinearOperator((full_grid_fit.size,) * 2, product, dtype=float)
        for product in (normal, preconditioned)
    )
    right = _along_axes(transposed, values * known)
    first = full_grid_fit if start is None else start
    found = cg(
        matrix,
        right.ravel(),
        first.ravel(),
        rtol=CG_TOLERANCE,
        maxiter=MAX_CG_ITERATIONS,
        M=inverse,
    )[0]
    return found.reshape(full_grid_fit.shape)


def _along_axes(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply an array by one matrix along each of its axes, in order."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array
