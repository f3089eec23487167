"""A smooth first shape for a spline."""

from dataclasses import replace

import numpy as np

from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.smoothness import curvature_stencils, spline_stencils
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.numerics.sparse import solve_sparse, sparse_rows
from jaxmoveout.rays.continuation import Foot

# How far a first guess trusts a reflection point's depth (km) and slope, and its own smoothness.
DEPTH_ERROR, SLOPE_ERROR, CURVATURE = 0.02, 0.01, 0.2


def spline_through(spline: Spline, foot: Foot, has_slope: np.ndarray) -> Spline:
    """A smooth fit to reflection points and their normals. Where there are none, it runs on."""
    shape, found = np.shape(spline.spline), np.asarray(foot.status) == 0  # type: ignore[arg-type]
    if not found.any():
        return replace(spline, spline=np.full(shape, np.nan))
    point, slowness = np.asarray(foot.point)[:, found], np.asarray(foot.slowness)[:, found]
    slope = spline_axes(spline.x_azimuth) @ (-slowness[:2] / slowness[2])
    level, count = point[2].mean(), int(np.prod(shape))
    measured = np.concatenate([point[2] - level, *slope])
    weight = np.concatenate([0 * point[2] + 1 / DEPTH_ERROR, *[has_slope[found] / SLOPE_ERROR] * 2])
    places, factors = spline_stencils(spline, point[:2], [(0, 0), (1, 0), (0, 1)])
    data = sparse_rows(factors * weight[:, None], places, count)
    places, factors = curvature_stencils(spline)
    smooth = sparse_rows(factors / CURVATURE, places, count)
    # What is still open, such as the slope across a line, stays level.
    ridge = sparse_rows(np.full((count, 1), 1e-4), np.arange(count)[:, None], count)
    change = solve_sparse(data.T @ data + smooth.T @ smooth + ridge, data.T @ (measured * weight))
    return replace(spline, spline=level + change.reshape(shape))
