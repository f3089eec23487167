"""Stand-ins for the bottoms that a start leaves to be built."""

from dataclasses import replace

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.interfaces import MAX_CONTROL_POINTS, Interface, Plane, Spline, SplineSpacing
from jaxmoveout.earth.model import Model


def with_all_bottoms(model: Model, area: np.ndarray | None = None) -> Model:
    """Each is level at the surface. A spline covers ``area``, the ranges (2, 2) of x and y."""

    def bottom(given: Interface | SplineSpacing | None, n: int) -> Interface:
        if isinstance(given, SplineSpacing):
            return _covering(given, area, f"layer{n}.bottom")
        return given or Plane(0.0, 0.0, 0.0)

    layers = [replace(one, bottom=bottom(one.bottom, n)) for n, one in enumerate(model.layers, 1)]
    return replace(model, layers=layers)


def _covering(asked: SplineSpacing, area: np.ndarray | None, name: str) -> Spline:
    """Across a line, which is under a quarter of the spacing wide, it has a single node."""
    spacing = np.broadcast_to(np.asarray(asked.spacing, float), 2)
    area = np.outer(spacing, [0, 3]) if area is None else area
    width = np.ptp(area, axis=1) / spacing
    cells = np.where(width < 0.25, 0, np.ceil(width - 1e-6))
    if (cells + 1).prod() > MAX_CONTROL_POINTS:
        raise InputError(
            f"{name}: that spacing needs {cells[0] + 1:,.0f} x {cells[1] + 1:,.0f} nodes to cover "
            f"the data, and the limit is {MAX_CONTROL_POINTS:,}; it must be in km"
        )
    ends = area.mean(1)[:, None] + np.outer(np.maximum(cells, 1) * spacing, [-0.5, 0.5])
    x_range, y_range = map(tuple, np.round(ends, 9).tolist())
    return Spline(np.zeros(tuple(cells.astype(int) + 1)), x_range, y_range)
