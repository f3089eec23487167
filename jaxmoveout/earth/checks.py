"""Why a model cannot be used, in words.

A field is a smooth change of one rock parameter within a layer, given by a spline's control values.
Messages call the part that is checked ``name``.
"""

import re
from collections.abc import Mapping

import jax
import numpy as np

from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.fields import Field, FieldSpacing, variable_parameters
from jaxmoveout.earth.interfaces import (
    Interface,
    Plane,
    Spline,
    SplineSpacing,
    table_of,
)
from jaxmoveout.earth.model import (
    Block,
    Layer,
    Model,
    named_interfaces,
    named_media,
    reflector_label,
)
from jaxmoveout.earth.routes import plan_route
from jaxmoveout.earth.surfaces import interface_depth
from jaxmoveout.media.checks import check_medium
from jaxmoveout.media.gradient import GRADIENT_FIELDS
from jaxmoveout.media.medium import Medium
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.roles import number
from jaxmoveout.numerics.arrays import is_traced

FINEST, COARSEST = 1e-10, 1e-2  # s: the range of a model's tolerance


def check_model(model: Model) -> None:
    """Check that a model is sound, and say why if it is not.

    Each medium must be stable, each interface well formed, and each path must name parts that
    exist. `read_model`, `Problem` and the ray functions make this check themselves. It needs
    concrete values: under `jit` an unstable medium gives a `Status` instead.

    Args:
        model: The model. Its bottoms may be left out, as in the start of an inversion.

    Raises:
        InputError: At the first fault. The message names the layer and the cause.
    """
    if not model.layers and not model.blocks:
        raise InputError("the model has no layers")
    if model.tolerance is not None and not FINEST <= model.tolerance <= COARSEST:
        raise InputError(
            f"tolerance = {model.tolerance:g} must be in s, from {FINEST:g} to {COARSEST:g}"
        )
    for name in [*model.blocks, *model.interfaces]:
        if re.fullmatch(r"layer\d+|surface", name) or not re.fullmatch(r"[\w -]+", name):
            raise InputError(f"{name!r} cannot name a block or interface: it is taken or has signs")
    interfaces = named_interfaces(model)
    for name, interface in interfaces.items():
        if interface is not None:
            check_interface(interface, name)
    for n, layer in enumerate(model.layers, 1):
        check_layer(layer, f"layer{n}" + (f" ({layer.name})" if layer.name else ""))
    for n, layer in enumerate(model.layers, 1):
        name = layer.bottom_name or ""
        if name and (name.strip().isdecimal() or reflector_label(model, name) != str(n)):
            raise InputError(
                f"layer{n}.bottom cannot be named {name!r}: a name needs letters, and must differ "
                "from the others by more than letter case or signs"
            )
    for index in range(len(model.layers)):
        check_velocity(model, index)
    for name, block in model.blocks.items():
        check_layer(block, name)
    # These calls raise if a block or a path names a part that does not exist.
    named_media(model)
    for path in model.paths:
        plan_route(model, path.name, ["P"], ())


def check_if_concrete(model: Model) -> None:
    """Run `check_model`, unless the model is traced and so has no values to check."""
    if not is_traced(model):
        with jax.ensure_compile_time_eval():
            check_model(model)


def check_layer(layer: Layer | Block, name: str) -> None:
    """Raise `InputError` if the medium, gradient, fields or alignment of a layer or block are
    unsound. Messages call it ``name``.
    """
    check_medium(layer.medium, name)
    for field in GRADIENT_FIELDS:
        value = getattr(layer, field)
        if value is not None and (np.ndim(value) or not np.isfinite(value)):
            raise InputError(f"{name}: {field} is not a finite number")
    bottom = getattr(layer, "bottom", None)
    if isinstance(bottom, SplineSpacing):
        _check_spacing(bottom.spacing, 2, name)
    if not isinstance(layer.field, Mapping):
        raise InputError(f'{name}: field must be a dict by parameter, such as {{"vp0": Field(…)}}')
    for key, variation in layer.field.items():
        check_field(layer.medium, key, variation, name)
    angles = "tilt", "tilt_azimuth", "rotation"
    if layer.aligned and any(
        angle in layer.field or getattr(layer.medium, angle, None) is not None for angle in angles
    ):
        raise InputError(f"{name}: aligned sets the tilt, so leave out tilt and tilt_azimuth")


def check_field(medium: Medium, key: str, field: Field | FieldSpacing, name: str) -> None:
    """Raise `InputError` unless the medium's parameter ``key`` can vary, and its field is sound."""
    if key not in (known := variable_parameters(medium)):
        raise InputError(f"{name}: its rock has no {key!r} to vary; {suggestion(key, known)}")
    name = f"{name}.field.{key}"
    if isinstance(field, FieldSpacing):
        return _check_spacing(field.spacing, 3, name)
    if not isinstance(field, Field):
        raise InputError(f"{name} must be a Field or a FieldSpacing")
    try:
        table = np.asarray(field.spline, float)
        low, high = field.ranges.T
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: its control values and its ranges must be arrays of numbers"
        ) from None
    if table.ndim != 3 or not table.size or not np.isfinite(table).all():
        raise InputError(f"{name}: the control values must be finite numbers (nx, ny, nz)")
    if not np.isfinite([*low, *high, field.x_azimuth or 0]).all():
        raise InputError(f"{name}: its ranges and x_azimuth must be finite")
    if ((low >= high) & (np.array(table.shape) > 1)).any():
        raise InputError(f"{name}: x_range, y_range and z_range must each run from low to high")


def _check_spacing(given: float | tuple[float, ...], axes: int, name: str) -> None:
    """Raise `InputError` unless a spacing is one positive number, or one for each axis."""
    spacing = np.asarray(given, float)
    count = "two" if axes == 2 else "three"
    if spacing.shape not in ((), (axes,)) or not (np.isfinite(spacing) & (spacing > 0)).all():
        raise InputError(f"{name}: the spacing must be a positive number of km, or {count}")


def check_velocity(model: Model, index: int) -> None:
    """Raise `InputError` if kz takes a layer's velocity to zero under the model's origin.

    ``index`` counts layers from 0. The velocity vanishes at z = datum − vp0/kz, and must be
    positive from the layer's top to its bottom. The check is skipped if one of those is missing, or
    if the velocity varies sideways or has a field. Then only a ray or a grid can tell.
    """
    layer = model.layers[index]
    ends = list(named_interfaces(model).values())[index : index + 2]
    if not layer.kz or layer.kx or layer.ky or "vp0" in layer.field or None in ends:
        return
    top, bottom = (float(interface_depth(end, 0.0, 0.0)) for end in ends if end is not None)
    z0 = float(number(layer, "datum") - local_vp0(layer.medium) / layer.kz)
    if -1 < top < bottom < 100 and (z0 >= top if layer.kz > 0 else z0 <= bottom):
        raise InputError(
            f"layer{index + 1}: kz = {layer.kz:g} takes its velocity to zero at z = {z0:.4g} km, "
            f"but it runs from {top:.4g} to {bottom:.4g} km; vp0 is the velocity at z = datum"
        )


def check_interface(interface: Interface, name: str) -> None:
    """Raise `InputError` if an interface has bad numbers, a dip of 90° or more, or bad ranges."""
    if not all(np.isfinite(np.asarray(leaf, float)).all() for leaf in jax.tree.leaves(interface)):
        raise InputError(f"{name}: not a finite number")
    if isinstance(interface, Plane):
        if abs(dip := float(number(interface, "dip"))) >= 90:
            raise InputError(f"{name}: dip = {dip:g} must be under 90°")
        return
    table = np.asarray(table_of(interface), float)
    if np.ndim(table) != 2 or not np.size(table):
        raise InputError(f"{name}: the coefficients must be a list of rows of equal length")
    if not np.isfinite(number(interface, "x_azimuth")):
        raise InputError(f"{name}: x_azimuth is not a finite number")
    if isinstance(interface, Spline) and any(
        low >= high for low, high in (interface.x_range, interface.y_range)
    ):
        raise InputError(f"{name}: x_range and y_range must each run from low to high")
