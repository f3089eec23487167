"""Rays that are kept, for a later search to start from.

Packed rays are one array of each ray's points, slownesses and lengths, with a row for each leg,
which is the part of a ray within one layer.
"""

import jax
import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.earth.routes import Route
from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace, on_host
from jaxmoveout.numerics.batching import rays_first
from jaxmoveout.numerics.pytree import pytree
from jaxmoveout.rays.ray import PACKED, no_rays, with_legs


@pytree
class Rays:
    """Traced rays, from which `two_point` or `zero_offset` can start in a slightly different model.

    Get them with `return_rays=True`, and pass them on as `start`. A few Newton steps then replace
    the search, and each ray stays on its branch where there are several. A ray that was not found,
    that has moved too far, or that now has another number of legs, is searched for as usual. The
    rays' ends may move too.

    They are a JAX pytree with no derivatives, so they can be the auxiliary result of a loss, or
    part of a loop's state. Their leading axes have the shape (...) of the call that gave them.

    Examples:
        >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.5))])
        >>> ends = [-2.0, 0.0], [2.0, 0.0]
        >>> _, rays = jm.two_point(model, *ends, 1, return_rays=True)
        >>> faster = model.with_layer(0, vp0=2.5)
        >>> round(float(jm.two_point(faster, *ends, 1, start=rays).time), 12)
        2.0
    """

    _numbers: AnyArray


def kept_rays(packed: AnyArray, route: Route, shape: tuple[int, ...]) -> Rays:
    """A kernel's packed rays as the user's `Rays`, without their padding or their derivatives."""
    frozen = jax.lax.stop_gradient(packed) if is_traced(packed) else packed
    return Rays(rays_first(with_legs(frozen, len(route.medium)), shape))


def earlier_rays(
    start: Rays | None, route: Route, shape: tuple[int, ...], returned: bool
) -> AnyArray | None:
    """The user's ``start`` as packed rays with the rays last, for `Legs.earlier`.

    With no start, a call whose rays are ``returned`` gets rays that are marked as not found. It
    then shares its compiled program with the next call. Any other call gets None. A start that does
    not fit the ``route`` and ``shape`` raises `InputError`.
    """
    if start is None:
        return np.moveaxis(no_rays(route), 0, -1) if returned else None
    if not isinstance(start, Rays):
        raise InputError("start must be the Rays that a call with return_rays=True has given")
    numbers = on_host(start._numbers)
    ray_shape = (len(route.medium) + 2, PACKED, len(route.modes))
    if numbers.shape != (*shape, *ray_shape):
        raise InputError(
            "start holds other rays: they must come from the same function, with the same shape "
            f"{shape} and the same deepest reflector"
        )
    return namespace(numbers).moveaxis(numbers.reshape(-1, *ray_shape), 0, -1)
