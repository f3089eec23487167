"""Moving a model's origin to a survey in map coordinates."""

from dataclasses import replace

import jax
import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.earth.fields import Field
from jaxmoveout.earth.interfaces import Plane, Spline
from jaxmoveout.earth.model import Model, named_bodies, named_interfaces
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.parameters.constraints import ResolvedConstraints
from jaxmoveout.parameters.naming import by_name, flatten

FAR = 50.0  # km: a survey whose centre lies this far from x = y = 0 is in map coordinates


def near_survey(resolved: ResolvedConstraints, positions: np.ndarray) -> ResolvedConstraints:
    """Move the model's origin to the centre of the data's ``positions`` (2, rows), if they lie far
    from x = y = 0 and the model has no origin.

    A depth given far from the data trades off against the dip, which hides both. If the move would
    change the meaning of an interface or a constraint, it only warns. A lateral velocity gradient,
    which is measured from the origin, raises `InputError`.
    """
    model: Model = resolved.model
    centre = np.round((positions.min(1) + positions.max(1)) / 2, 3)
    if model.origin is not None or np.hypot(*centre) < max(FAR, np.ptp(positions, axis=1).max()):
        return resolved
    held = [*resolved.prior, *resolved.bounds, *resolved.ties]
    movable = True
    for name, interface in named_interfaces(model).items():
        if interface is None or (name == "surface" and isinstance(interface, Spline)):
            continue
        if not isinstance(interface, Plane):
            movable &= not flatten(interface)[1].any()
        elif interface.dip or f"{name}.dip" in resolved.free:
            movable &= f"{name}.depth" in resolved.free and f"{name}.depth" not in held
    place = f"origin = [{centre[0]:.3f}, {centre[1]:.3f}]"
    for name, body in named_bodies(model).items():
        if body.kx or body.ky:
            raise InputError(
                f"the data lie far from x = y = 0, where {name}'s kx and ky are measured from; "
                f"write {place} at the top of the model, or [0, 0] if that is meant"
            )
    if not movable:
        message = f"the data lie far from x = y = 0; describe the interfaces from {place}"
        warn(message)
        return resolved
    message = f"the data lie far from x = y = 0, so depths are given at {place}"
    warn(message)
    return resolved._replace(model=moved_origin(model, centre))


def moved_origin(model: Model, origin: np.ndarray) -> Model:
    """The same planes, splines and fields, described from another origin than zero.

    ``origin`` is (x, y) in km. A plane's depth becomes that under the new origin, and the ranges of
    grids are shifted. Polynomial interfaces and lateral velocity gradients are not converted.
    """
    layout, values = flatten(model)
    numbers = by_name(layout.names, values)
    for name in named_interfaces(model):
        if numbers.get(f"{name}.dip"):
            dip, azimuth = np.radians([numbers.get(f"{name}.{a}", 0) for a in ("dip", "azimuth")])
            numbers[f"{name}.depth"] += np.tan(dip) * np.dot(
                origin, [np.cos(azimuth), np.sin(azimuth)]
            )
    moved = replace(layout.unflatten(np.array(list(numbers.values()))), origin=origin)

    def shifted(part: PyTree) -> PyTree:
        if not isinstance(part, Spline | Field):
            return part
        shift = spline_axes(part.x_azimuth) @ np.asarray(origin)
        ranges = (np.array([part.x_range, part.y_range]) - shift[:, None]).round(9)
        x_range, y_range = map(tuple, ranges.tolist())
        return replace(part, x_range=x_range, y_range=y_range)

    return jax.tree.map(shifted, moved, is_leaf=lambda part: isinstance(part, Spline | Field))
