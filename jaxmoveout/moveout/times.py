"""Finite-offset traveltimes of a model.

A ray kernel traces a batch of rays, and keeps them along the last axis. It takes each ray's legs,
one for each layer crossed, and its wave modes.
"""

from typing import Literal, NamedTuple, overload

import jax.numpy as jnp
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs, model_origin, pack_model
from jaxmoveout.earth.routes import Events, Route, plan_route
from jaxmoveout.moveout.picks import survey_points
from jaxmoveout.moveout.resorting import velocity_on_line
from jaxmoveout.moveout.warm_starts import Rays, earlier_rays, kept_rays
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, as_floats, namespace
from jaxmoveout.numerics.batching import rays_first, rays_last
from jaxmoveout.numerics.compiling import host_or_traced
from jaxmoveout.numerics.status import blank_failed
from jaxmoveout.numerics.tensors import Scalar, Vector
from jaxmoveout.rays.batches import trace_rays
from jaxmoveout.rays.two_point import Modes, find_two_point, time_hessian


class Times(NamedTuple):
    """Reflections for source-receiver pairs of shape (...). NaN where `status` is not OK.

    Attributes:
        time: The two-way traveltime (...), in s.
        source_slope: Its gradient with respect to the source's position (..., 2), in s/km.
        receiver_slope: Its gradient with respect to the receiver's position (..., 2), in s/km.
        point: The reflection or conversion point (..., 3), in km.
        path: Points from the source to the receiver (..., 2·legs + 1, 3), in km. If the model has a
            gradient, a field or a fold, each leg is cut in eight pieces.
        status: `Status` codes (...).
    """

    time: Array
    source_slope: Array
    receiver_slope: Array
    point: Array
    path: Array
    status: Array

    @property
    def source(self) -> Array:
        """The x and y of each source (..., 2), in km."""
        return self.path[..., 0, :2]

    @property
    def receiver(self) -> Array:
        """The x and y of each receiver (..., 2), in km."""
        return self.path[..., -1, :2]


@overload
def two_point(
    model: Model, source: ArrayLike, receiver: ArrayLike, reflector: Events, down: Events = "P",
    up: Events = "P", *, start: Rays | None = None, return_rays: Literal[False] = False,
) -> Times: ...  # fmt: skip
@overload
def two_point(
    model: Model, source: ArrayLike, receiver: ArrayLike, reflector: Events, down: Events = "P",
    up: Events = "P", *, start: Rays | None = None, return_rays: Literal[True],
) -> tuple[Times, Rays]: ...  # fmt: skip
def two_point(
    model: Model,
    source: ArrayLike,
    receiver: ArrayLike,
    reflector: Events,
    down: Events = "P",
    up: Events = "P",
    *,
    start: Rays | None = None,
    return_rays: bool = False,
) -> Times | tuple[Times, Rays]:
    """Trace reflections, pure or converted, between sources and receivers on the surface.

    The times come from the rays themselves, with no moveout equation. One arrival is traced for
    each pair; where there are several, it need not be the first. Derivatives with respect to the
    model and the end points are implicit, so they are exact and cost no iteration.

    The pairs, `reflector`, `down` and `up` broadcast to a shape (...). As in `zero_offset`, the
    last three cannot be traced by JAX. For tables, use `predict`.

    Args:
        model: The model.
        source: The sources' x and y (..., 2) in survey coordinates, in km.
        receiver: The receivers' x and y (..., 2), in km.
        reflector: A layer's number, from 1, for its bottom; or a path's name.
        down: The mode before the reflection: `"P"`, `"S1"` or `"S2"`; through isotropic and TI rock
            also `"SV"` or `"SH"`.
        up: The mode after it.
        start: The `Rays` of an earlier call, to start from.
        return_rays: Whether to return the `Rays` too.

    Returns:
        The times, slopes, reflection points and paths, with a status that says why any are NaN.

    Examples:
        An offset of 4 km over a depth of 1.5 km makes a path of 5 km.

        >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.5))])
        >>> round(float(jm.two_point(model, [-2.0, 0.0], [2.0, 0.0], reflector=1).time), 12)
        2.5
    """
    check_if_concrete(model)
    ends, shape = rays_last(components(source, receiver), [reflector, down, up])
    route = plan_route(model, reflector, [down, up], shape)
    earlier = earlier_rays(start, route, shape, return_rays)
    return _two_point(model, route, ends, earlier, shape, return_rays)


def components(*vectors: ArrayLike) -> list[AnyArray]:
    """The x and the y of each of some arrays (..., 2), in one list."""
    arrays = [as_floats(vector) for vector in vectors]
    if any(array.shape[-1:] != (2,) for array in arrays):
        raise InputError("positions and slopes need a last axis of length 2, for x and y")
    return [array[..., axis] for array in arrays for axis in (0, 1)]


class TwoPointRays(NamedTuple):
    """Two-point rays with the rays last, finite whatever their status."""

    time: Array
    source_slope: Array
    receiver_slope: Array
    descent: Array  # a branch's points on the interfaces (legs + 1, 3, rays), or `TracedRays.drawn`
    ascent: Array
    status: Array
    rays: Array | None = None  # packed
    vrtm: Array | None = None

    def as_times(self, route: Route, model: Model, shape: tuple[int, ...]) -> Times:
        """These rays as `Times` of a given shape, in survey coordinates. Failed rays are NaN."""
        descent, ascent = (
            survey_points(array, route, model) for array in (self.descent, self.ascent)
        )
        path = namespace(descent).concatenate([descent, ascent[-2::-1]])
        values = self.time, self.source_slope, self.receiver_slope, descent[-1], path
        blanked = [blank_failed(array, self.status) for array in values]
        return rays_first(Times._make([*blanked, self.status]), shape)


def trace_times(
    legs: Legs, modes: Modes, ends: Vector, azimuth: Scalar | None = None, drawn: bool = False
) -> TwoPointRays:
    """The ray kernel for reflection times and slopes, between ``ends`` = (sx, sy, rx, ry).

    An ``azimuth`` (degrees) adds ``vrtm``, the NMO velocity of the gather along it that is resorted
    to a traveltime minimum (RTM). If ``drawn``, it gives points along each leg, and not only those
    on the interfaces.
    """
    found = find_two_point(legs, modes, ends)
    vrtm = None
    slopes = jnp.split(found.ray.slope, 2, axis=-1)
    descent, ascent = jnp.split(found.drawn() if drawn else found.ray.points, 2, axis=-1)
    if azimuth is not None:
        vrtm = velocity_on_line(found.time, slopes[0], slopes[1], time_hessian(found), azimuth)
    return TwoPointRays(found.time, *slopes, descent, ascent, found.status, found.packed(), vrtm)  # type: ignore


def from_origin(ends: Vector, origin: Vector) -> Vector:
    """The ends (sx, sy, rx, ry) of rays, measured from the model's origin (2, 1)."""
    return ends - namespace(origin).tile(origin, (2, 1))


@host_or_traced("shape", "return_rays")
def _two_point(
    model: Model,
    route: Route,
    ends: Vector,
    earlier: AnyArray | None,
    shape: tuple[int, ...],
    return_rays: bool,
) -> Times | tuple[Times, Rays]:
    """Trace the reflections between ``ends`` (4, rays), and return `Times` of a given ``shape``.

    The ends are sx, sy, rx and ry in survey coordinates. The search starts from any ``earlier``
    packed rays. With ``return_rays``, the `Rays` for a later search are returned too.
    """
    ends = from_origin(ends, model_origin(model))
    kernel = _drawn_with_rays if return_rays else _drawn
    found = trace_rays(kernel, pack_model(model), route, ends, earlier=earlier)
    times = found.as_times(route, model, shape)
    return times if found.rays is None else (times, kept_rays(found.rays, route, shape))


def _drawn(legs: Legs, modes: Modes, ends: Vector) -> TwoPointRays:
    """The ray kernel for times with their paths."""
    return _drawn_with_rays(legs, modes, ends)._replace(rays=None)


def _drawn_with_rays(legs: Legs, modes: Modes, ends: Vector) -> TwoPointRays:
    """The ray kernel for times with their paths, and with the packed rays for a warm start."""
    return trace_times(legs, modes, ends, drawn=True)
