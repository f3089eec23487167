"""The error of a rock parameter at any point of a fitted model."""

from collections.abc import Iterator

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.field_splines import field_nodes
from jaxmoveout.earth.fields import CONSTANTS, Field, variable_parameters
from jaxmoveout.earth.gridding import layering_of, sample_columns
from jaxmoveout.earth.model import Layer, Model, written_fields
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.inverse.setup import Setup
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.numerics.arrays import as_floats
from jaxmoveout.numerics.pytree import take
from jaxmoveout.numerics.sparse import sparse_rows
from jaxmoveout.posterior.depths import acquisition_positions, beyond_nodes
from jaxmoveout.posterior.feasibility import Feasibility
from jaxmoveout.posterior.propagation import propagated

POINTS_AT_ONCE = 20_000
# Some entries of a gradient: the name of a number, the places of the entries counted from that
# number's, and the entries (points, k).
Part = tuple[str, np.ndarray | int, np.ndarray]


def rock_parameters(setup: Setup) -> list[str]:
    """The names of the rock parameters that the fit can change in some layer, after vp0."""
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
    the depths ``z`` under the map points ``east`` and ``north``.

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
    """The gradient of the rock parameter ``name`` at points (3, n), over its layer's numbers.

    The parameter is (b + G)·fˢ, for the written value b, its field G, and the factor on all
    velocities

        f = 1 + (kx·x + ky·y + kz·(z − datum) + F)/vp0

    F is the field of vp0, which has no G. The power s is 1 for a velocity, and 0 for ε.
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
        as_floats(stiffness)[CONSTANTS[name]] if name in CONSTANTS else number(layer.medium, name)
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
    """The places and weights (points, k) of a field's controls at points (3, n), and its values
    there. With no field the values are zero.
    """
    field = field or Field([[[0.0]]])
    nodes = take(field_nodes([field], [0]), np.zeros(points.shape[1], int))
    places, weights = map(np.asarray, nodes.stencils(points))
    return places.T, weights.T, (np.ravel(as_floats(field.spline))[places] * weights).sum(0)
