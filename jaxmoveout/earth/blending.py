"""Smooth ramps in place of interfaces: each layer's share of a point, and mean orientations.

Shares are (layers, nx, ny, nz), and angles (layers,) in degrees.
"""

import numpy as np

from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, namespace


def layer_shares(below: AnyArray, crossed: AnyArray, blend: Number) -> AnyArray:
    """Each layer's share (layers, nx, ny, nz) of each point, with ramps ``blend`` km high.

    ``below`` is how far each point lies under each interface between layers, in km. A share is the
    difference of the ramps at a layer's top and bottom. So the result is the sharp model smoothed
    along z, and a layer that pinches out leaves no trace. ``crossed`` is the sharp step, for a
    traced ``blend`` that turns out to be zero.
    """
    xp = namespace(below, blend)
    t = xp.clip(below / xp.where(blend > 0, blend, 1) + 0.5, 0, 1)
    ramps = xp.where(blend > 0, t * t * (3 - 2 * t), crossed)
    ones = xp.ones((1, *below.shape[1:]))
    edges = xp.concatenate([ones, ramps, 0 * ones])
    return edges[:-1] - edges[1:]


def mean_angles(
    shares: AnyArray, table: dict[str, AnyArray], symmetry: np.ndarray
) -> dict[str, AnyArray]:
    """The tilt, tilt azimuth and x1 azimuth at each point, averaged over layers by their shares.

    Only the angles in ``table`` are found, and a layer counts only if its symmetry gives that angle
    a meaning. Outside the ramps they are as written.
    """
    xp = namespace(shares, table)
    zero = np.zeros(len(symmetry))
    found = {}
    if "tilt" in table or "tilt_azimuth" in table:
        found["tilt"], found["tilt_azimuth"] = _mean_axis(
            shares * _by_layer(symmetry > Symmetry.ISOTROPIC),
            xp.asarray(table.get("tilt", zero)),
            xp.asarray(table.get("tilt_azimuth", zero)),
        )
    if "x1_azimuth" in table:
        found["x1_azimuth"] = _mean_azimuth(
            shares * _by_layer(symmetry > Symmetry.AXIAL), xp.asarray(table["x1_azimuth"])
        )
    return found


def _mean_axis(shares: AnyArray, tilt: AnyArray, azimuth: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The tilt and azimuth of the weighted mean of the layers' x3 axes, taken as unsigned lines.

    The angles lie near those of the main layer, which has the largest share·|sin tilt|.
    """
    xp = namespace(shares, tilt, azimuth)
    sin_tilt, cos_tilt = xp.sin(xp.radians(tilt)), xp.cos(xp.radians(tilt))
    main = xp.argmax(shares * _by_layer(xp.abs(sin_tilt) + 1e-9), axis=0)

    # Each layer's axis (rows) in a frame that follows the main layer's azimuth (columns).
    apart = xp.radians(azimuth[:, None] - azimuth[None])
    parts = sin_tilt[:, None] * xp.cos(apart), sin_tilt[:, None] * xp.sin(apart), cos_tilt[:, None]
    sign = xp.where(parts[0] * sin_tilt[None] + parts[2] * cos_tilt[None] < 0, -1, 1)
    along, across, down = ((shares * (sign * part)[:, main]).sum(0) for part in parts)

    # A vertical axis has no azimuth, and the arctangent no derivative there.
    tilted = along**2 + across**2 > 1e-24
    side = xp.where(along < 0, -1, 1)
    turn = xp.arctan2(xp.where(tilted, side * across, 0), xp.where(tilted, side * along, 1))
    horizontal = along * xp.cos(turn) + across * xp.sin(turn)
    oriented = shares.sum(0) > 1e-12
    mean = xp.degrees(xp.arctan2(horizontal, xp.where(oriented, down, 1)))
    angles = tilt[main] + _within_right_angle(mean - tilt[main]), azimuth[main] + xp.degrees(turn)
    return xp.where(oriented, angles[0], 0), xp.where(oriented, angles[1], 0)


def _mean_azimuth(shares: AnyArray, azimuth: AnyArray) -> AnyArray:
    """The weighted mean of the layers' azimuths, taken as lines that repeat every 180°."""
    xp = namespace(shares, azimuth)
    total = shares.sum(0)
    main = xp.argmax(shares, axis=0)
    oriented = total > 1e-12
    apart = _within_right_angle(azimuth[:, None] - azimuth[None])
    turn = (shares * apart[:, main]).sum(0) / xp.where(oriented, total, 1)
    return xp.where(oriented, azimuth[main] + turn, 0)


def _within_right_angle(angle: AnyArray) -> AnyArray:
    """An angle brought into the range from −90° to 90° by adding a multiple of 180°."""
    return angle - 180 * namespace(angle).round(angle / 180)


def _by_layer(values: AnyArray) -> AnyArray:
    """Values (layers,) reshaped to broadcast against the shares."""
    return values[:, None, None, None]
