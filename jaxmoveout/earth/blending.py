"""Smooth ramps in place of interfaces: each layer's share of a point, and mean orientations.

Shares are (layers, nx, ny, nz), and angles (layers,) in degrees.
"""

import numpy as np

from jaxmoveout.media.medium import Symmetry
from jaxmoveout.media.roles import Number
from jaxmoveout.numerics.arrays import AnyArray, namespace


def layer_shares(below: AnyArray, crossed: AnyArray, blend: Number) -> AnyArray:
    """From how far each point is ``below`` each interface between layers, in km.

    A share is the difference of the ramps at a layer's top and bottom. So the result is the sharp
    model smoothed along z, and a layer that pinches out leaves no trace. ``crossed`` is the sharp
    step, for a traced ``blend`` that turns out to be zero.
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
    """Over the layers in which an angle means something. Outside ramps they are as written."""
    xp, zero = namespace(shares, table), np.zeros(len(symmetry))
    found = {}
    if "tilt" in table or "tilt_azimuth" in table:
        found["tilt"], found["tilt_azimuth"] = _mean_axis(
            shares * _by_layer(symmetry > Symmetry.ISOTROPIC),
            xp.asarray(table.get("tilt", zero)),
            xp.asarray(table.get("tilt_azimuth", zero)),
        )
    if "x1_azimuth" in table:
        found["x1_azimuth"] = _mean_strike(
            shares * _by_layer(symmetry > Symmetry.AXIAL), xp.asarray(table["x1_azimuth"])
        )
    return found


def _mean_axis(shares: AnyArray, tilt: AnyArray, azimuth: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean of the x3 axes as lines, in angles near those of the layer that leans it most."""
    xp = namespace(shares, tilt, azimuth)
    lean, upright = xp.sin(xp.radians(tilt)), xp.cos(xp.radians(tilt))
    main = xp.argmax(shares * _by_layer(xp.abs(lean) + 1e-9), axis=0)

    # Each layer's axis (rows) in a frame that follows the main layer's azimuth (columns).
    apart = xp.radians(azimuth[:, None] - azimuth[None])
    parts = lean[:, None] * xp.cos(apart), lean[:, None] * xp.sin(apart), upright[:, None]
    sign = xp.where(parts[0] * lean[None] + parts[2] * upright[None] < 0, -1, 1)
    along, across, down = ((shares * (sign * part)[:, main]).sum(0) for part in parts)

    # A vertical axis has no azimuth, and the arctangent no derivative there.
    leans, side = along**2 + across**2 > 1e-24, xp.where(along < 0, -1, 1)
    turn = xp.arctan2(xp.where(leans, side * across, 0), xp.where(leans, side * along, 1))
    level, oriented = along * xp.cos(turn) + across * xp.sin(turn), shares.sum(0) > 1e-12
    mean = xp.degrees(xp.arctan2(level, xp.where(oriented, down, 1)))
    angles = tilt[main] + _within_right_angle(mean - tilt[main]), azimuth[main] + xp.degrees(turn)
    return xp.where(oriented, angles[0], 0), xp.where(oriented, angles[1], 0)


def _mean_strike(shares: AnyArray, azimuth: AnyArray) -> AnyArray:
    """The mean azimuth of lines, which repeat every 180°."""
    xp, total = namespace(shares, azimuth), shares.sum(0)
    main, oriented = xp.argmax(shares, axis=0), total > 1e-12
    apart = _within_right_angle(azimuth[:, None] - azimuth[None])
    turn = (shares * apart[:, main]).sum(0) / xp.where(oriented, total, 1)
    return xp.where(oriented, azimuth[main] + turn, 0)


def _within_right_angle(angle: AnyArray) -> AnyArray:
    return angle - 180 * namespace(angle).round(angle / 180)


def _by_layer(values: AnyArray) -> AnyArray:
    return values[:, None, None, None]
