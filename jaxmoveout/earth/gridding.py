"""A model's properties on a rectangular grid, with sharp interfaces or smooth ramps.

``blend`` is the height (km) of the ramp that replaces each interface. ``shares``
(layers, nx, ny, nz) holds each layer's weight at each point, and a layer's angles (layers,) are in
degrees. A field is a smooth change of one rock parameter within a layer. In a fold, the rock's x3
axis follows the normal of the layer's curved bottom.
"""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.field_splines import field_on_columns
from jaxmoveout.earth.fields import STIFFNESS_CONSTANTS, Field, with_stiffness
from jaxmoveout.earth.interfaces import Interface, to_polar
from jaxmoveout.earth.model import (
    Model,
    all_interfaces,
    fold_of,
    is_open,
    named_media,
    written_bottom,
    written_fields,
)
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.properties import ANGLES, PROPERTIES, properties_of, property_table
from jaxmoveout.earth.surfaces import broadcast_interface, interface_depth
from jaxmoveout.media.gradient import GRADIENT_FIELDS
from jaxmoveout.media.medium import Medium, Symmetry, Tsvankin
from jaxmoveout.media.moduli import moduli
from jaxmoveout.media.registry import kind_of
from jaxmoveout.media.roles import Number, number
from jaxmoveout.numerics.arrays import AnyArray, ArrayLike, as_jax, is_traced, namespace, on_host

ADDED_SPEED = "the field of vp0"  # its key among a layer's varying properties
Axes = tuple[AnyArray, AnyArray, AnyArray]


class Layering(NamedTuple):
    """A model's layers, ready to be sampled. The arrays run over them."""

    names: list[str]
    interfaces: list[Interface]  # the surface, then each bottom
    origin: AnyArray
    properties: dict[str, AnyArray]
    gradient: dict[str, AnyArray]
    symmetry: np.ndarray
    media: list[Medium]
    fields: list[dict[str, Field]]
    folded: list[bool]


class Samples(NamedTuple):
    """A model's properties at the points of a grid, by name, and the layer of each point."""

    values: dict[str, AnyArray]
    layer: AnyArray  # 0 above the surface, and n + 1 from the last bottom down
    too_deep: AnyArray  # whether any point is under the last bottom, and not just on it


def grid(
    model: Model, x: ArrayLike, y: ArrayLike, z: ArrayLike, blend: Number = 0.0
) -> dict[str, Array]:
    """Sample a model's properties on a rectangular grid, as migration or modelling needs them.

    There are always `vp0` and `vs0`, with gradients and fields applied. The lowest symmetry among
    the layers adds Thomsen's or Tsvankin's parameters, and the angles that some layer has. If a
    layer has a `stiffness` or a `rotation`, `c11` to `c66` in survey coordinates take their place.

    A point belongs to the first layer whose bottom is under it. The first layer's rock continues
    above the surface, and the last one's under its bottom. Blocks are left out, with a warning.
    There is also a warning if fields make rock that cannot exist, as when vs0 exceeds vp0.

    Args:
        model: A model whose layers all have bottoms, but for a last one with a field.
        x: The axis along x (nx,), in km and in survey coordinates.
        y: The axis along y (ny,), likewise.
        z: The depths (nz,), in km.
        blend: The height in km of a smooth ramp that replaces each interface and is centred on it.
            It gives the grid a derivative with respect to the interface's depth. Zero keeps
            interfaces sharp.

    Returns:
        An array (nx, ny, nz) for each property, under its name in model files. The units are km/s,
            degrees and km²/s².

    Raises:
        InputError: If a velocity is not positive at some point. Under a JAX transformation the
            values there are NaN instead.

    Examples:
        >>> rock = jm.Isotropic(2.0, 1.0)
        >>> model = jm.Model([jm.Layer(rock, jm.Plane(1.0), kz=0.5)])
        >>> jm.grid(model, [0.0], [0.0], [0.0, 0.4, 0.8])["vp0"].ravel().tolist()
        [2.0, 2.2, 2.4]
    """
    axes = grid_axes(x, y, z)
    check_blend(blend)
    layering = layering_of(model)
    samples = sample(layering, axes, blend)
    if cause := rock_fault(layering, axes, samples):
        warn(cause)
    return {name: as_jax(values) for name, values in samples.values.items()}


def grid_axes(x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Axes:
    """Check the three axes of a grid, and return them as 1-D arrays of floats, in km."""
    return _axis(x, "x"), _axis(y, "y"), _axis(z, "z")


def check_blend(blend: Number) -> None:
    """Raise `InputError` unless ``blend`` is a single finite thickness, zero or more."""
    if np.ndim(blend) or not (is_traced(blend) or 0 <= blend < np.inf):
        raise InputError(f"blend must be one thickness in km, zero or more, not {blend}")


def layer_media(model: Model) -> list[Medium]:
    """The medium of each layer, as a grid samples it. It raises if a bottom is missing.

    Aligned media get the tilt of their plane. An angle that a field or a fold varies is written
    out, even as zero, so that the grid includes it.
    """
    if not model.layers:
        raise InputError("a grid needs layers, and the model has none")
    closed = model.layers[: -1 if is_open(model) else None]
    for name, layer in zip(_layer_names(model), closed, strict=False):
        if written_bottom(layer) is None:
            raise InputError(
                f"{name} has no bottom; only the start of an inversion may leave it out"
            )
    media = []
    for name, layer, medium in zip(
        _layer_names(model), model.layers, named_media(model).values(), strict=False
    ):
        varied = [*written_fields(layer, name), *ANGLES[:2] * bool(fold_of(model, layer))]
        media.append(
            replace(medium, **{key: number(medium, key) for key in varied if key in ANGLES})
        )
    return media


def layering_of(model: Model) -> Layering:
    """Check a model and gather its layers for sampling. It warns that any blocks are left out."""
    media, xp = layer_media(model), namespace(model)
    check_if_concrete(model)
    if model.blocks:
        names = ", ".join(sorted(model.blocks))
        message = f"blocks have no extent, so the grid leaves out: {names}"
        warn(message)
    return Layering(
        _layer_names(model),
        all_interfaces(model)[: len(media) + 1],
        model_origin(model)[:, 0],
        property_table(media),
        {
            name: xp.asarray([number(layer, name) for layer in model.layers], dtype=float)
            for name in GRADIENT_FIELDS
        },
        np.array([kind_of(medium).symmetry for medium in media]),
        media,
        [written_fields(layer) for layer in model.layers],
        [bool(fold_of(model, layer)) for layer in model.layers],
    )


def sample(layering: Layering, axes: Axes, blend: Number) -> Samples:
    """Sample the layers on a rectangular grid. A velocity that is not positive is an error."""
    return sample_columns(layering, axes[0][:, None], axes[1][None], axes[2], blend, checked=True)


def sample_columns(
    layering: Layering,
    east: AnyArray,
    north: AnyArray,
    levels: AnyArray,
    blend: Number = 0.0,
    checked: bool = False,
) -> Samples:
    """Sample the layers at the depths ``levels`` (nz,), under points ``east`` and ``north`` that
    broadcast to two axes. All are in km. Where a velocity is not positive the values are NaN, or if
    they are ``checked``, that is an error.

    It returns each property with gradients, fields and folds applied, and the layer of each point.
    With a ``blend``, properties are weighted means over the layers, and axes that turn within a
    layer are an error unless the grid holds stiffnesses. It runs in NumPy unless something is
    traced, so that the pieces of a file need no compiling.
    """
    x, y = east - layering.origin[0], north - layering.origin[1]
    found = [on_host(interface_depth(interface, x, y)) for interface in layering.interfaces]
    xp = namespace(found, layering.properties, layering.gradient, layering.fields, levels, blend)
    # Where interfaces cross, the upper one cuts off the lower.
    depths = xp.stack(list(accumulate(found, xp.maximum)))[..., None]
    # Rounding must not decide the side of a point that is on an interface.
    slack = xp.maximum(1e-9, 4 * np.finfo(depths.dtype).eps * xp.abs(depths))
    z = levels[None, None, None]
    crossed = z >= depths - slack
    layer = crossed.sum(0, dtype=np.int32)

    # Each point mixes the layers ``index`` along the first axis: its own alone, or all of them.
    count = len(layering.names)
    sharp = not is_traced(blend) and blend == 0
    if sharp:
        index = xp.clip(layer - 1, 0, count - 1)[None]
        shares = xp.ones((1, 1, 1, 1))
    else:
        index = np.arange(count)[:, None, None, None]
        shares = layer_shares(z - depths[1:-1], crossed[1:-1], blend)

    xy = xp.stack(xp.broadcast_arrays(x, y)).reshape(2, -1)
    varied = [_varying_properties(layering, k, xy, levels) for k in range(count)]

    def at_points(column: AnyArray, name: str = "") -> AnyArray:
        """A property (layers,) at each point, or its local value where ``name`` varies."""
        values = xp.asarray(column)[index]
        for k in [k for k, properties in enumerate(varied) if name in properties]:
            values = xp.where(index == k, varied[k][name].reshape(1, *layer.shape), values)
        return values

    kx, ky, kz, datum = (at_points(layering.gradient[name]) for name in GRADIENT_FIELDS)
    vp0, vs0 = at_points(layering.properties["vp0"]), at_points(layering.properties["vs0"], "vs0")
    speed = vp0 + kx * x[None, ..., None] + ky * y[None, ..., None] + kz * (z - datum)
    speed = speed + at_points(np.zeros(count), ADDED_SPEED)
    failed = (shares > 0) & ~((speed > 0) & (vp0 > 0) & (vs0 >= 0))
    if checked and xp is np and failed.any():
        raise _velocity_error(
            layering, (east[..., None], north[..., None], levels), failed, index, speed
        )

    # Velocities scale with this factor, stiffnesses with its square, and the rest not at all.
    factor = speed / vp0
    weights = shares, shares * factor, shares * factor**2
    turning = [
        name
        for name, fields, folded in zip(
            layering.names, layering.fields, layering.folded, strict=True
        )
        if folded or fields.keys() & ANGLES
    ]
    if turning and not sharp and "c11" not in layering.properties:
        raise InputError(
            f"the axes of {turning[0]} turn from point to point, so they cannot be blended; "
            "leave `blend` at 0"
        )
    angles = {} if sharp else mean_angles(shares, layering.properties, layering.symmetry)
    values = {
        name: angles[name]
        if name in ANGLES and not sharp
        else (weights[PROPERTIES[name].speed_power] * at_points(column, name)).sum(0)
        for name, column in layering.properties.items()
    }
    if xp is not np or failed.any():
        values = {name: xp.where(failed.any(0), np.nan, value) for name, value in values.items()}
    return Samples(values, layer, (z > depths[-1:] + slack[-1:]).any())


def rock_fault(layering: Layering, axes: Axes, samples: Samples) -> str | None:
    """A message that says where fields first make unstable rock on a grid, or None.

    Traced values cannot be judged, and give None.
    """
    # Written rock is checked with the model, and a field of vp0 only scales it.
    changed = np.array([bool(fields.keys() - {"vp0", *ANGLES}) for fields in layering.fields])
    if not changed.any() or is_traced(samples):
        return None
    index = np.clip(np.asarray(samples.layer) - 1, 0, len(changed) - 1)
    judged = changed[index]
    values = {name: np.asarray(value)[judged] for name, value in samples.values.items()}
    if (stable := _stable(values)).all():
        return None
    first = np.argmin(stable)
    place = np.argwhere(judged)[first]
    x, y, z = (float(axis[at]) for axis, at in zip(axes, place, strict=True))
    return (
        f"{layering.names[index[*place]]}: its fields make rock that is not physical, first at "
        f"x = {x:.9g}, y = {y:.9g}, z = {z:.9g} km, where vp0 = {values['vp0'][first]:.4g} and "
        f"vs0 = {values['vs0'][first]:.4g} km/s; check the fields of vs0 and of the anisotropy"
    )


def _stable(values: dict[str, np.ndarray]) -> np.ndarray:
    """Whether the stiffness at each point is real and positive definite."""
    zero = np.zeros_like(values["vp0"])
    if "c11" in values:
        voigt = np.zeros((len(zero), 6, 6))
        for name, (i, j) in STIFFNESS_CONSTANTS.items():
            voigt[:, j, i] = np.nan_to_num(values[name])
        return (np.linalg.eigvalsh(voigt)[:, 0] > 0) & (values["vs0"] < values["vp0"])
    # With a symmetry axis, epsilon1 and epsilon2 are both epsilon, and so on.
    parameters = (
        values.get(name, values.get(name.rstrip("12"), zero)) for name in Tsvankin._fields
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(moduli(Tsvankin(*parameters))[1])


def _varying_properties(
    layering: Layering, index: int, xy: AnyArray, z: AnyArray
) -> dict[str, AnyArray]:
    """The properties (points,) of one layer that its fields or its fold change, under the points
    ``xy`` at the depths ``z``.

    They are not yet scaled with vp0, whose field comes under the key `ADDED_SPEED`.
    """
    xp = namespace(layering.interfaces, layering.fields, xy, z)
    fields = layering.fields[index]
    added = {name: field_on_columns(field, xy, z).ravel() for name, field in fields.items()}
    found = {ADDED_SPEED: added.pop("vp0")} if "vp0" in added else {}
    if layering.folded[index]:
        slope = broadcast_interface(layering.interfaces[index + 1], xy.shape[1]).at(xy).slope
        steepness, azimuth = to_polar(*xp.repeat(slope, len(z), axis=1))
        added |= dict(tilt=xp.degrees(xp.arctan(steepness)), tilt_azimuth=azimuth)
    if not added:
        return found
    return found | properties_of(
        layering.media[index], list(layering.properties), with_stiffness(added)
    )


def _axis(values: ArrayLike, name: str) -> AnyArray:
    """One axis of a grid as a 1-D array of floats. It raises `InputError` if it is not one."""
    xp = namespace(values)
    try:
        axis = xp.atleast_1d(xp.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a 1-D axis of numbers, in km") from None
    if axis.ndim != 1 or not axis.size:
        raise InputError(f"{name} must be a 1-D axis with points, not of shape {axis.shape}")
    if xp is np and not np.isfinite(axis).all():
        raise InputError(f"{name} holds a value that is not a finite number")
    return axis


def _layer_names(model: Model) -> list[str]:
    return [
        f"layer{n}" + (f" ({layer.name})" if layer.name else "")
        for n, layer in enumerate(model.layers, 1)
    ]


def _velocity_error(
    layering: Layering, axes: Axes, failed: AnyArray, index: AnyArray, speed: AnyArray
) -> InputError:
    """The error that names the first grid point, and its layer, with a velocity that ``failed``.

    ``failed`` is a mask (layers mixed, nx, ny, nz). ``index`` holds the layer, and ``speed`` the
    vp0 (km/s), at each of its entries.
    """
    first = np.unravel_index(np.argmax(failed), failed.shape)
    name = layering.names[np.broadcast_to(index, failed.shape)[first]]
    x, y, z = (np.broadcast_to(axis, failed.shape[1:])[first[1:]] for axis in axes)
    return InputError(
        f"{name}: its gradient or field takes vp0 to {speed[first]:.4g} km/s at x = {x:.9g}, "
        f"y = {y:.9g}, z = {z:.9g} km; velocities must be positive, so shrink the grid or mend that"
    )


def layer_shares(below: AnyArray, crossed: AnyArray, blend: Number) -> AnyArray:
    """Each layer's weight (layers, nx, ny, nz) at each point, with ramps ``blend`` km high.

    ``below`` is how far each point lies under each interface between layers, in km. Its ramp is

        R = t²·(3 − 2·t),    t = below/blend + 1/2, clipped to the range from 0 to 1

    A weight is the ramp at a layer's top less that at its bottom. So the result is the sharp model
    smoothed along z, and a layer that pinches out leaves no trace. ``crossed`` is the sharp step,
    for a traced ``blend`` that turns out to be zero.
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
    """The tilt, tilt azimuth and x1 azimuth at each point, as weighted means over the layers.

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

    The angles lie near those of the main layer, which has the largest weight·|sin tilt|. Both are
    zero where no layer has any weight.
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
    """Values (layers,) reshaped to broadcast against the layers' weights (layers, nx, ny, nz)."""
    return values[:, None, None, None]
