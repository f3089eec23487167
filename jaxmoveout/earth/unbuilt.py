"""Stand-ins for the bottoms that a start leaves to be built."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.interfaces import MAX_CONTROL_POINTS, Interface, Plane, Spline, SplineSpacing
from jaxmoveout.earth.model import Model, written_bottom
from jaxmoveout.earth.splines import spline_axes

NARROW = 0.03  # of its length: a survey no wider than this, or than a quarter cell, is a line
WORTH_TURNING = 0.8  # of the nodes that a grid along x and y takes


def spaced_bottoms(model: Model) -> list[str]:
    """Those that are asked for by their spacing."""
    layers = enumerate(model.layers, 1)
    return [f"layer{n}.bottom" for n, one in layers if isinstance(one.bottom, SplineSpacing)]


def missing_bottoms(model: Model) -> list[str]:
    """Those that are left out, or asked for by their spacing."""
    return [f"layer{n}.bottom" for n, one in enumerate(model.layers, 1) if not written_bottom(one)]


def with_all_bottoms(model: Model, lit: np.ndarray | None = None) -> Model:
    """Each is level at the surface. A spline covers the points ``lit`` (2, points)."""

    def bottom(given: Interface | SplineSpacing | None, n: int) -> Interface:
        if isinstance(given, SplineSpacing):
            return _covering(given, lit, f"layer{n}.bottom")
        return given or Plane(0.0, 0.0, 0.0)

    layers = [replace(one, bottom=bottom(one.bottom, n)) for n, one in enumerate(model.layers, 1)]
    return replace(model, layers=layers)


def _covering(asked: SplineSpacing, lit: np.ndarray | None, name: str) -> Spline:
    """Its grid turns with an oblique survey, and has a single node across a line."""
    spacing = np.broadcast_to(np.asarray(asked.spacing, float), 2)
    points = 3 * spacing[:, None] * np.indices((2, 2)).reshape(2, -1) if lit is None else lit

    def shape_along(azimuth: float) -> np.ndarray:
        width = np.ptp(spline_axes(azimuth) @ points, axis=1)
        narrow = width < np.maximum(spacing / 4, NARROW * width.max())
        return np.where(narrow, 1, np.ceil(width / spacing - 1e-6) + 1)

    east, north = np.linalg.eigh(np.cov(points, bias=True))[1][:, 1]
    longest = round(float(np.degrees(np.arctan2(north, east)) + 90) % 180 - 90, 3)
    others = range(1, 90 if spacing[0] == spacing[1] else 0)
    azimuth = float(min([longest, *others], key=lambda one: shape_along(one).prod()))
    # A line keeps its own azimuth, since the spline is level across it.
    is_line = shape_along(azimuth).min() == 1 and longest % 90 != 0
    if not is_line and shape_along(azimuth).prod() > WORTH_TURNING * shape_along(0).prod():
        azimuth = 0.0
    if (shape := shape_along(azimuth)).prod() > MAX_CONTROL_POINTS:
        raise InputError(
            f"{name}: that spacing needs {shape[0]:,.0f} x {shape[1]:,.0f} nodes to cover the "
            f"data, and the limit is {MAX_CONTROL_POINTS:,}; give a wider one, in km"
        )
    turned = spline_axes(azimuth) @ points
    half = np.maximum(shape - 1, 1) * spacing / 2
    ends = (turned.min(1) + turned.max(1))[:, None] / 2 + np.outer(half, [-1, 1])
    x_range, y_range = map(tuple, np.round(ends, 9).tolist())
    return Spline(np.zeros(tuple(shape.astype(int))), x_range, y_range, azimuth or None)
