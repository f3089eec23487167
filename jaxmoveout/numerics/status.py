"""Why a ray has no answer."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmoveout.numerics.arrays import AnyArray, namespace


class Status(IntEnum):
    """The fate of one ray.

    Results hold these as an integer array, and tables as words in their `status` column. A ray that
    is not OK has NaN for its values, and affects no other ray or gradient.

    Attributes:
        OK: The ray was found.
        POST_CRITICAL: The wave cannot cross an interface.
        CROSSED_INTERFACES: The reflector is hidden where the ray would reflect, or crops out
            before one of its ends. Or a `Path` meets its interfaces out of order, or a VSP's ray
            would have to pass through the floor of its receiver's layer.
        SHEAR_SINGULARITY: The two shear sheets are within 1e-4 of each other; or S1 or S2 changes
            between SV and SH within a gradient.
        CAUSTIC: The wavefront is focused or folded, or folds back before it arrives.
        NOT_CONVERGED: The search found no ray and met no obstacle, or a gradient bends the ray too
            far to be integrated. A NaN from the function of `Measurements` counts as this too.
        UNPHYSICAL_MODEL: A medium is not positive definite. Outside JAX's transformations, a model
            with such a medium raises `InputError` instead.
        TURNED: A gradient bends the ray back before it arrives, as it does beyond some offset.
        ZERO_VELOCITY: A gradient takes the velocity to zero on the way.
        ABOVE_SURFACE: A VSP's receiver is not under the surface.
        LEAVES_LAYER: A leg of the ray passes through its floor, or through an interface above it.
        SHADOW: The rays that come nearest graze an interface, and the next ones miss it.
        COARSE_SAMPLING: The traces are too far apart for their times to be interpolated.
        WEDGE_EDGE: A pick lies in the shadow of the edge of a wedge, which only a diffraction
            reaches. A fit takes values there that join those on the two sides.
        PINCHED_OUT: A horizon's layer is absent where its image ray arrives. A fit takes the time
            to the hidden part of that bottom, so that it can give the layer a thickness.
        SHEAR_IN_FLUID: A leg of a shear wave lies in a fluid.

    Examples:
        >>> jm.Status(1).label
        'post-critical'
    """

    OK = 0
    POST_CRITICAL = 1
    CROSSED_INTERFACES = 2
    SHEAR_SINGULARITY = 3
    CAUSTIC = 4
    NOT_CONVERGED = 5
    UNPHYSICAL_MODEL = 6
    TURNED = 7
    ZERO_VELOCITY = 8
    ABOVE_SURFACE = 9
    LEAVES_LAYER = 10
    SHADOW = 11
    COARSE_SAMPLING = 12
    WEDGE_EDGE = 13
    PINCHED_OUT = 14
    SHEAR_IN_FLUID = 15

    @property
    def label(self) -> str:
        """The word in a table's `status` column, such as `post-critical`."""
        return self.name.lower().replace("_", "-")


def status_labels(status: AnyArray) -> np.ndarray:
    """The word for each `Status` code, as in a table's ``status`` column."""
    return np.array([member.label for member in Status])[status]


def flag(failed: ArrayLike, reason: Status) -> Array:
    """The `Status` code of each ray: ``reason`` where it ``failed``, and OK elsewhere."""
    return jnp.where(failed, jnp.int32(reason), jnp.int32(Status.OK))


def first_failure(*statuses: AnyArray) -> Array:
    """For each ray, the first of these statuses that is not OK, or OK if all are."""
    xp = namespace(statuses)
    result = xp.asarray(statuses[-1])
    for status in statuses[-2::-1]:
        result = xp.where(status != 0, status, result)
    return result


def blank_failed(values: AnyArray, status: AnyArray) -> Array:
    """The values, with NaN where a ray (last axis) failed. No gradient flows through those."""
    xp = namespace(values, status)
    return xp.where(xp.broadcast_to(status == 0, values.shape), values, xp.nan)


def status_for_fits(status: AnyArray) -> AnyArray:
    """The status as a fit sees it, with `WEDGE_EDGE` and `PINCHED_OUT` counted as OK.

    Both mark data near or beyond a pinch-out. The edge of a wedge sweeps over data as a fit moves
    it, and the fit must not lose them.
    """
    return status * ((status != Status.WEDGE_EDGE) & (status != Status.PINCHED_OUT))
