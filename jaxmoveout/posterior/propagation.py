"""The errors of what follows from the parameters: depths, and the rock at any point.

The vector x holds the fitted parameters, each divided by its natural scale, and ``found`` holds
their linearized errors. A field is a 3D spline that varies one rock parameter within a layer.
"""

from collections.abc import Iterator

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.base.table import Table
from jaxmoveout.data.rows import Rows, plan_rows
from jaxmoveout.data.wells import pinched_out
from jaxmoveout.earth.field_splines import field_nodes
from jaxmoveout.earth.fields import STIFFNESS_CONSTANTS, Field, variable_parameters
from jaxmoveout.earth.gridding import layering_of, sample_columns
from jaxmoveout.earth.interfaces import Spline
from jaxmoveout.earth.model import Layer, Model, named_interfaces, written_fields
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.inverse.survey import survey_positions
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.numerics.arrays import AnyArray, as_floats
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.sparse import Sparse, row_pieces, sparse_rows
from jaxmoveout.parameters.naming import splines_of
from jaxmoveout.parameters.vector import Parameters
from jaxmoveout.posterior.covariance import MOST_FRECHET_ENTRIES, NullSpace
from jaxmoveout.posterior.feasibility import Feasibility
from jaxmoveout.posterior.sampling import SampledFeasibility

NEAR_LINE = 0.05  # km: beyond a line's own width, a point this near it is still on it
POINTS_AT_ONCE = 20_000
# Some entries of a gradient: the name of a number, the places of the entries counted from that
# number's, and the entries (points, k).
Part = tuple[str, np.ndarray | int, np.ndarray]


def propagated(
    parameters: Parameters, x: np.ndarray, found: Feasibility, gradients: Sparse
) -> np.ndarray:
    """The standard deviations of quantities that depend on the parameters; infinite if unresolved.

        σ = √(j·C·j)

    Each row j of ``gradients`` is one quantity's gradient with respect to x, and C is the
    covariance of ``found``.
    """
    if isinstance(found, SampledFeasibility):
        null = found._null
    else:
        null = NullSpace.of(parameters, found.singular_values, found.vectors)
    stds = []
    for scaled in row_pieces(gradients @ parameters.axes(x), MOST_FRECHET_ENTRIES // len(x)):
        in_own_units = scaled.multiply(1 / np.asarray(found.scale)[None]).tocsr()
        std = np.sqrt(np.maximum(found._variances(in_own_units), 0))
        move, size = np.linalg.norm(scaled @ null.moves.T, axis=1), scaled.power(2).sum(1) ** 0.5
        stds.append(np.where(null.hides(move, std, size), np.inf, std))
    return np.concatenate(stds)


def depths_with_errors(
    setup: Setup, x: np.ndarray, found: Feasibility, wells: Table
) -> tuple[np.ndarray, np.ndarray]:
    """The depths of the model at x and their standard deviations, both in km, for each row of a
    table of ``well_x``, ``well_y`` and ``reflector``.

    Where a layer is pinched out, its bottom takes the depth of the one that hides it. Its standard
    deviation is then that bottom's, or its own minus the gap between the two if that is larger.
    """
    if not setup.parameters.layout.is_earth:
        raise InputError("only a Model has depths")
    if setup.system.rebuilds:
        raise InputError("rebuilt interfaces have no errors of their own; use the joint objective")
    depth, std = _interface_depths(setup, x, found, wells)
    gap, seen = pinched_out(setup.system.model(x, setup.observed), wells)
    if (hidden := gap > 0).any():
        earlier = Table(wells.select(hidden), reflector=seen[hidden])
        depth[hidden], of_earlier = _interface_depths(setup, x, found, earlier)
        # A bottom that is poorly known may reach under the one that hides it.
        std[hidden] = np.maximum(of_earlier, std[hidden] - gap[hidden])
    return depth, std


def _interface_depths(
    setup: Setup, x: np.ndarray, found: Feasibility, wells: Table
) -> tuple[np.ndarray, np.ndarray]:
    """The depth (km) of each row's interface, even where it is hidden, and its standard deviation,
    which is infinite where the depth is unresolved or out of the data's reach.
    """
    at_wells = setup.system_of(Table(wells, depth=1.0)).for_fits(1, steps=1)
    (depth,), _, jacobian = at_wells.linearize(x[None], np.zeros(0))[:3]
    std = propagated(setup.parameters, x, found, jacobian)
    unknown = _out_of_reach(setup, plan_rows(setup.resolved.model, wells))
    return np.array(depth), np.where(unknown, np.inf, std)


def _out_of_reach(setup: Setup, wells: Rows) -> np.ndarray:
    """Which rows ask for a depth where the data say nothing of their interface.

    More than a cell beyond the data and its nodes, a free spline is merely extrapolated. Nor is a
    plane known away from the line across which it was assumed level.
    """
    model, beyond = setup.resolved.model, np.zeros(wells.keys.shape[1], bool)
    survey = acquisition_positions(setup)
    free = splines_of([*setup.resolved.free, *setup.resolved.ties])
    for index, (name, spline) in enumerate(named_interfaces(model).items()):
        if setup.line and name in setup.line.level:
            across = spline_axes(setup.line.azimuth)[1]
            off = np.abs(across @ wells.keys[:2] - (across @ survey).mean())
            beyond |= (off > np.ptp(across @ survey) + NEAR_LINE) & (wells.route.reflector == index)
        if isinstance(spline, Spline) and name in free:
            beyond |= beyond_nodes(spline, survey, wells.keys[:2]) & (
                wells.route.reflector == index
            )
    return beyond


def acquisition_positions(setup: Setup) -> np.ndarray:
    """The positions (2, points) of all sources, receivers and wells, from the model's origin."""
    data = [dataset.table for dataset in setup.datasets if dataset.kind]
    return survey_positions(data, slice(None)) - np.asarray(model_origin(setup.resolved.model))


def beyond_nodes(grid: Spline | Field, survey: np.ndarray, points: AnyArray) -> np.ndarray:
    """Which map points (2, n) lie more than a cell outside the rectangle that holds both a grid's
    nodes and the ``survey`` positions (2, m). All are in km from the model's origin.

    The rectangle is along the grid's axes, and the cell is its widest node spacing. For a grid with
    one row of nodes, the survey alone sets the rectangle.
    """
    axes, counts = spline_axes(grid.x_azimuth), np.array(np.shape(np.asarray(grid.spline))[:2])
    ends = np.array([grid.x_range, grid.y_range])
    on_line = survey.size and counts.min() == 1  # then the nodes have no place across it
    known = axes @ survey if on_line else np.hstack([axes @ survey, ends])
    cell = np.max(np.ptp(ends, axis=1) / np.maximum(counts - 1, 1) * (counts > 1)) or np.inf
    at = axes @ np.asarray(points)
    return ((at < known.min(1)[:, None] - cell) | (at > known.max(1)[:, None] + cell)).any(0)


def rock_parameters(setup: Setup) -> list[str]:
    """The names of the rock parameters that have errors on a grid: always vp0, and then each other
    that is free or tied in some medium or field.
    """
    if not setup.layers or setup.system.rebuilds:
        raise InputError("errors on a grid need a Model with layers, and the joint objective")
    words = {
        word
        for name in (*setup.resolved.free, *setup.resolved.ties)
        if "bottom" not in name
        for word in name.split(".")
    }
    names = [
        name for layer in setup.resolved.model.layers for name in variable_parameters(layer.medium)
    ]
    return list(dict.fromkeys(["vp0", *(name for name in names if name in words)]))


def rock_errors(
    setup: Setup,
    x: np.ndarray,
    found: Feasibility,
    name: str,
    east: np.ndarray,
    north: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """The standard deviation (*columns, nz) of the rock parameter ``name`` of the model at x, at
    the depths ``z`` under the map points ``east`` and ``north``. Those are x and y in km, and
    broadcast to the shape ``columns``.

    The interfaces are held. It is infinite where unresolved, and beyond the nodes of a fitted
    field.
    """
    parameters, known = setup.parameters, rock_parameters(setup)
    if name not in known:
        raise InputError(f"the fit gives no error of {name!r}; {suggestion(name, known)}")
    model: Model = parameters.model(x)
    layer_number = np.clip(
        sample_columns(layering_of(model), east, north, z).layer, 1, len(model.layers)
    )
    xy = np.array(np.broadcast_arrays(east, north)) - np.asarray(model_origin(model))[..., None]
    points = np.array(np.broadcast_arrays(*xy[..., None], z)).reshape(3, -1)
    std = np.zeros(layer_number.size)
    place = {key: index for index, key in enumerate(parameters.layout.names)}
    tangents = parameters.linearize_sparsely(x)[1]
    for n, layer in enumerate(model.layers, 1):
        inside = (
            np.flatnonzero(layer_number.ravel() == n)
            if name in variable_parameters(layer.medium)
            else np.arange(0)
        )
        for first in range(0, len(inside), POINTS_AT_ONCE):
            at = inside[first : first + POINTS_AT_ONCE]
            parts = [
                (f"layer{n}.{key}", a, b) for key, a, b in _gradient(layer, name, points[:, at])
            ]
            rows = sum(
                sparse_rows(entries, place[key] + np.asarray(after), len(place))
                for key, after, entries in parts
                if key in place
            )
            std[at] = propagated(parameters, x, found, rows @ tangents) if np.ndim(rows) else 0
        # Beyond its nodes, or off its line, a fitted field is merely extrapolated.
        scales_with_vp0 = len(inside) and variable_parameters(layer.medium)[name].speed_power
        for key in {name, "vp0"} if scales_with_vp0 else {name}:
            if f"layer{n}.field.{key}" in setup.resolved.random_fields:
                field = written_fields(layer)[key]
                std[
                    inside[beyond_nodes(field, acquisition_positions(setup), points[:2, inside])]
                ] = np.inf
    return std.reshape(layer_number.shape)


def _gradient(layer: Layer, name: str, points: np.ndarray) -> Iterator[Part]:
    """Yield the derivatives of the rock parameter ``name`` at points (3, n) in km, with respect to
    its layer's numbers. Each part holds a number's name, indices counted from that number's, and
    the derivatives (n, k) with respect to the numbers at those indices.

    The parameter is (b + G)·fˢ, for the written value b, its field G, and the factor on all
    velocities

        f = 1 + (kx·x + ky·y + kz·(z − datum) + F)/vp0

    F is the field of vp0, which has no G. The power s is 1 for a velocity, 2 for a stiffness, and 0
    for ε.
    """
    fields, vp0 = written_fields(layer), local_vp0(layer.medium)
    power = variable_parameters(layer.medium)[name].speed_power
    distances = dict(
        zip(("kx", "ky", "kz"), points - [[0], [0], [number(layer, "datum")]], strict=True)
    )
    places, weights, added = _stencil(fields.get("vp0"), points)
    of_gradient = sum(number(layer, key) * distance for key, distance in distances.items())
    factor = 1 + (of_gradient + added) / vp0
    field_places, field_weights, field_value = _stencil(
        fields.get(name) if name != "vp0" else None, points
    )
    stiffness = getattr(layer.medium, "stiffness", None)
    written = (
        as_floats(stiffness)[STIFFNESS_CONSTANTS[name]]
        if name in STIFFNESS_CONSTANTS
        else number(layer.medium, name)
    )
    value = vp0 if name == "vp0" else written + field_value
    scaled = (factor**power)[:, None]
    by_speed = (power * value * factor ** (power - 1) / vp0)[:, None]
    by_vp0 = scaled * (name == "vp0") - by_speed * (factor - 1)[:, None]
    yield ("vp0", 0, by_vp0) if stiffness is None else ("c33", 0, by_vp0 / (2 * vp0))
    yield "field.vp0.spline[0][0][0]", places, by_speed * weights
    yield from ((key, 0, by_speed * distance[:, None]) for key, distance in distances.items())
    if name != "vp0":
        yield name, 0, scaled
        yield f"field.{name}.spline[0][0][0]", field_places, scaled * field_weights


def _stencil(field: Field | None, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat indices and the spline weights (n, k) of the control values on which a field depends
    at points (3, n) in km, and its values (n,) there. With no field the values are zero.
    """
    field = field or Field([[[0.0]]])
    nodes = take(field_nodes([field], [0]), np.zeros(points.shape[1], int))
    places, weights = map(np.asarray, nodes.stencils(points))
    return places.T, weights.T, (np.ravel(as_floats(field.spline))[places] * weights).sum(0)
