"""Where the free nodes of a model's splines and fields lie, on the map and in the vector x."""

import numpy as np

from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import named_fields_of, named_interfaces
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.parameters.vector import Parameters


def node_grids(parameters: Parameters) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """By name, the grid of each spline interface or 3D field that has a free node.

    A grid holds the nodes' indices (nx, ny, nz) in the vector x of free parameters, with −1 where a
    node is held; their map positions (2, nx, ny) in km; and their spacing (2,) in km along the
    grid's two horizontal axes. An interface has nz = 1.
    """
    layout, free = parameters.layout, np.array(parameters.free)
    model = layout.unflatten(np.asarray(parameters.numbers))
    place = np.full(len(layout.names), -1)  # of each number in x
    place[free] = np.arange(len(free))
    grids = {}
    first = {
        layout.names[leaf.first].partition("[")[0]: leaf.first for leaf in layout.fields if leaf
    }
    for name, grid in (named_interfaces(model) | named_fields_of(model)).items():
        if not isinstance(grid, Spline | Field):
            continue
        table, ranges = np.atleast_3d(np.asarray(grid.spline)), (grid.x_range, grid.y_range)
        places = place[first[f"{name}.spline"] :][: table.size].reshape(table.shape)
        axes = [np.linspace(*ends, count) for ends, count in zip(ranges, table.shape, strict=False)]
        along = np.array(np.meshgrid(*axes, indexing="ij"))
        cells = np.array([axis[1] - axis[0] if len(axis) > 1 else 0.0 for axis in axes])
        if (places >= 0).any():
            grids[name] = places, np.tensordot(spline_axes(grid.x_azimuth).T, along, 1), cells
    return grids
