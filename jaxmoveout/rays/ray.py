"""What fixes a ray, and what a kind of ray asks of it at its two ends.

Rays are traced upwards from a launch at depth, which a few unknowns set, such as the reflection
point. A leg is the part of a ray within one layer, and its span is the parameter that measures its
length. Its presence is 1, or 0 where the layer has pinched out. Padding is legs of no length, which
give all rays the same number of legs. Arrays have the rays last. A status is a `Status` code, which
is zero where the ray exists.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.earth.packing import Legs
from jaxmoveout.earth.routes import Route
from jaxmoveout.earth.surfaces import PackedInterfaces, Patch, Surfaces
from jaxmoveout.earth.varying import PackedFields, VaryingMedia
from jaxmoveout.media.packing import Media, PackedMedia
from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace
from jaxmoveout.numerics.implicit import newton_tolerance
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.numerics.status import Status, first_failure, flag
from jaxmoveout.numerics.tensors import Matrix, Scalar, Vector
from jaxmoveout.rays.arcs import Arc
from jaxmoveout.rays.integrated import Integrated
from jaxmoveout.rays.leg import Crossing
from jaxmoveout.rays.straight import Straight

T = TypeVar("T")
PACKED = 8  # numbers for each interface of a branch: a point, a slowness, a span and a presence


def slack() -> float:
    """How far (km) a ray may lie beyond an interface: 1 mm, or more in single precision."""
    return max(1e-6, 10 * newton_tolerance())


def crossing_kind(media: Media | PackedMedia) -> type[Crossing]:
    """The class that takes rays across these media: integrated through fields and folds, on arcs
    through a gradient, and otherwise straight. Nothing else makes this choice.
    """
    if isinstance(media, VaryingMedia | PackedFields):
        return Integrated
    return Arc if media.graded else Straight


def crossing(media: Media, mode: Array) -> Crossing:
    """The `Crossing` that takes rays of a mode across these media."""
    return crossing_kind(media)(media, mode)


def is_straight_through_planes(
    media: Media | PackedMedia, surfaces: Surfaces | PackedInterfaces
) -> bool:
    """Whether legs run straight from plane to plane. No such leg can graze or leave its layer."""
    return not crossing_kind(media).bends and not surfaces.curved


def crossed_legs(legs: Legs, padded: int) -> Array:
    """A mask (legs, rays) of the legs that are not padding, out of ``padded`` legs in all."""
    return jnp.arange(padded)[:, None] < legs.counts[None]


def optional_legs(legs: Legs, crossed: Array) -> Array:
    """Which of the ``crossed`` legs may pinch out: all layers but the one that a ray starts in."""
    return jnp.concatenate([crossed[1:], jnp.zeros_like(crossed[:1])]) & legs.layered[None]


class Ray(NamedTuple):
    """Upgoing rays. Legs and interfaces count from the top along the first axis.

    Attributes:
        points: Where they meet each interface (legs + 1, 3, rays), in km.
        slowness: That with which they leave each interface upwards, and last the one from which
            they are launched (legs + 2, 3, rays), in s/km. The first and the last are level: they
            are the slopes of the time along the surface and along the reflector.
        spans: Each leg's length in its `Leg`'s own parameter (legs, rays).
    """

    points: Array
    slowness: Array
    spans: Array

    @property
    def slope(self) -> Vector:
        """The gradient (2, rays) of time with respect to the upper end's x and y, in s/km."""
        return self.slowness[0, :2]


class Perturbation(NamedTuple):
    """The first-order change of position (km) and slowness (s/km) from a ray to a paraxial ray."""

    point: Vector
    slowness: Vector


class Contacts(NamedTuple):
    """The interfaces where rays meet them. Each array has a first axis of interfaces."""

    points: AnyArray
    normal: AnyArray  # as in `Patch`
    curvature: AnyArray | None


class Starts(NamedTuple):
    """Where a search for a ray starts. Each field is (unknowns, rays).

    It tries the ``guess``, then the ``centre``, then points within ``spread`` of the centre.
    """

    centre: Vector
    spread: Vector
    guess: Vector


@pytree
class RayGeometry:
    """Rays of one kind, which are launched at depth and must arrive at given points.

    A ray may have two branches. The rays' axis then holds all first branches, and then all second
    ones, in every array but the unknowns.

    Attributes:
        legs: What they cross, prepared.
        mode: (legs, rays).
        top: The x and y at which they must reach the surface (2, rays), in km.
        avoids_caustics: Whether a search goes on after it has found a folded ray.
        diffracts: Whether the neighbours of a ray through the edge of a wedge keep to that edge.
    """

    legs: Legs
    mode: Array
    top: Vector
    branches: ClassVar[int] = 1
    avoids_caustics: ClassVar[bool] = True
    diffracts: ClassVar[bool] = True

    @property
    def rock(self) -> Crossing:
        """The `Crossing` of every leg, with the legs along the first axis."""
        assert isinstance(self.legs.media, Media)
        return crossing(self.legs.media, self.mode)

    @property
    def can_graze(self) -> bool:
        """Whether a ray can graze an interface, as it can where rays or interfaces curve."""
        return not is_straight_through_planes(self.legs.media, self.legs.surfaces)

    def each_leg(self, function: Callable[..., T], *legs: PyTree) -> T:
        """The results of ``function(rock, …)``, mapped over the first axis of legs."""
        return jax.vmap(lambda rock, *leg: function(rock.reading(self.legs.controls), *leg))(
            self.rock, *legs
        )

    def crossed(self) -> Array:
        """Which legs (legs, rays) lie between a ray's ends."""
        return crossed_legs(self.legs, len(self.mode))

    def optional(self) -> Array:
        """A mask (legs, rays) of the legs whose layers may be absent."""
        return optional_legs(self.legs, self.crossed())

    def end_status(self) -> Array:
        """A status that rules out a ray before any search.

        It is `CROSSED_INTERFACES` where an end of the ray lies beyond the reflector's outcrop.
        """
        depths = self.legs.depths_at(self.top)
        deepest = jnp.where(self.legs.layered, depths[1:].max(0), depths[1])
        return self.ray_status(flag(deepest < depths[0] - slack(), Status.CROSSED_INTERFACES))

    def starts(self) -> Starts:
        """The values of the unknowns from which a search sets out."""
        raise NotImplementedError

    def launch(self, unknowns: Vector) -> tuple[Vector, Vector, Patch]:
        """The point, the slowness and the surface from which the unknowns launch each branch."""
        raise NotImplementedError

    def unknowns(self, ray: Ray) -> Vector:
        """The unknowns (unknowns, rays) that launch a given ray. It undoes `launch`."""
        raise NotImplementedError

    def with_launch(self, contacts: Contacts, ray: Ray) -> Contacts:
        """The ``contacts``, where a ray meets its interfaces, adjusted to its launch.

        A ray from the reflector keeps them, which is the default. For any other, the launch point
        replaces the interfaces under it.
        """
        return contacts

    def basis(self, contacts: Contacts, ray: Ray) -> Perturbation:
        """The derivatives (unknowns, 3, rays) of the launch's point and slowness with respect to
        each unknown.
        """
        raise NotImplementedError

    def miss(self, error: Vector) -> Vector:
        """The residuals (unknowns, rays) that aiming must cancel, in km, from the horizontal
        ``error`` between each branch's arrival and its `top`.
        """
        return error

    def arrival_status(self, ray: Ray, present: Array, jacobian: Matrix) -> Array:
        """A status that fails rays which reach their ends, but leave a layer or have met a caustic.

        ``present`` marks the legs that they cross. The Jacobian is that of `miss` with respect to
        the unknowns.
        """
        raise NotImplementedError

    def bent_start(self, legs: Legs, unknowns: Vector) -> Vector:
        """Better unknowns to restart a failed search from, found by ray bending. A kind of ray that
        has no bending returns those given.
        """
        return unknowns

    def per_branch(self, value: AnyArray) -> Array:
        """An array (..., rays), repeated along its last axis for each branch."""
        return jnp.tile(value, self.branches)

    def by_branch(self, value: AnyArray) -> Array:
        """An array (..., branches·rays), reshaped to (..., branches, rays)."""
        return jnp.reshape(value, (*value.shape[:-1], self.branches, -1))

    def ray_status(self, status: Array) -> Array:
        """For each ray, the first failure among its branches."""
        return first_failure(*jnp.split(status, self.branches))


def packed(ray: Ray, presence: Array, found: Scalar) -> Array:
    """Rays as one array (legs + 2, `PACKED`, rays), for a later search to start from.

    Row k holds the point (3), slowness (3) and span with which leg k starts, counting from 1, and
    its presence. Row 0 holds the point and slope at the surface, and ``found`` in place of a
    presence. The last row holds the launch. It is a leg of no length, so repeating it pads the
    rays.
    """
    zero = jnp.zeros_like(ray.spans[:1])
    points = jnp.concatenate([ray.points, ray.points[-1:]])
    spans = jnp.concatenate([zero, ray.spans, zero])
    presence = jnp.concatenate([found[None], presence, zero])
    return jnp.concatenate([points, ray.slowness, spans[:, None], presence[:, None]], axis=1)


def unpacked(rays: AnyArray) -> tuple[Ray, Array, Array]:
    """The ray, the presence of each leg and whether the ray was found, from a `packed` array."""
    points, slowness, spans, presence = jnp.split(rays, [3, 6, 7], axis=1)
    return Ray(points[:-1], slowness, spans[1:-1, 0]), presence[1:-1, 0], presence[0, 0] > 0


def no_rays(route: Route, *shape: int) -> np.ndarray:
    """Packed rays (..., rays, legs + 2, `PACKED`, branches) that are all marked as not found, so
    that a search from them starts afresh.
    """
    branches, legs, rays = route.modes.shape
    return np.zeros((*shape, rays, legs + 2, PACKED, branches))


def with_legs(rays: AnyArray, count: int) -> AnyArray:
    """`packed` rays, resized to ``count`` legs by adding or removing padding."""
    xp, legs = namespace(rays), min(len(rays) - 2, count)
    return xp.concatenate([rays[: legs + 1], xp.repeat(rays[-1:], count + 1 - legs, axis=0)])
