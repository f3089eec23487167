"""A user's own velocity model as fields.

A field is a smooth change that is added to one rock parameter within a layer: a cubic B-spline in
x, y and z, with control values at evenly spaced nodes. A cube holds rock properties on a grid.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxmoveout.base.display import Printable, TextTable
from jaxmoveout.base.errors import InputError, suggestion, warn
from jaxmoveout.base.files import PathLike
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.field_fitting import fitted_field, unwrapped
from jaxmoveout.earth.fields import STIFFNESS_CONSTANTS, Field, variable_parameters
from jaxmoveout.earth.gridding import grid_axes, layering_of, sample_columns
from jaxmoveout.earth.model import Layer, Model, is_open
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.properties import ANGLES, PROPERTIES, THOMSEN
from jaxmoveout.earth.splines import spline_axes
from jaxmoveout.io.cubes import FAR_FROM_ORIGIN, Cube, from_dataset, read_cube
from jaxmoveout.io.field_reader import RANGES, spacing_fault, unit_faults
from jaxmoveout.media.packing import local_vp0
from jaxmoveout.media.registry import MEDIA
from jaxmoveout.media.roles import number, roles

Values = ArrayLike | Mapping[str, ArrayLike]
Source = PathLike | Sequence[PathLike] | Values | Callable[..., Values]
ROUNDING = 1e-6  # a parameter that differs less from its written value gets no field


@dataclass(frozen=True, repr=False)
class FieldFit(Printable):
    """A model whose fields are fitted to a grid, from `fit_fields`. Printing it says how well.

    Attributes:
        model: The model.
        rms: For each field, by a name such as `layer1.field.vp0`, the rms difference from the
            grid within its layer, in the parameter's unit.
        worst: The largest such difference.
        grid: The grid's size and extent as they were read, in words.
    """

    model: Model
    rms: dict[str, float]
    worst: dict[str, float]
    grid: str

    def _sheet(self) -> TextTable:
        rows = []
        for name, rms in self.rms.items():
            layer, _, key = name.split(".")
            field = self.model.layers[int(layer.removeprefix("layer")) - 1].field[key]
            nodes = " x ".join(map(str, getattr(field, "shape", ())))
            rows.append(
                [name, nodes, f"{rms:.3g}", f"{self.worst[name]:.3g}", PROPERTIES[key].unit]
            )
        return TextTable(
            ["field", "nodes", "rms misfit", "worst", "unit"], rows, f"Fields fitted to {self.grid}"
        )


def fit_fields(
    source: Source,
    spacing: float | Sequence[float],
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    model: Model | None = None,
) -> FieldFit:
    """Fit fields to rock properties on a grid or to a function, by least squares.

    Properties have the names of model files, such as `vp0` and `epsilon`, and a bare array is
    `vp0`. Velocities that exceed 20 are taken to be in m/s. NaN marks a gap. A field is smooth, so
    put sharp contrasts at the interfaces of a `model`.

    Args:
        source: A netCDF file or an xarray dataset over x, y and z. Or SEG-Y cubes in depth, one for
            each property, named as `write_grid` names them. Or an array (nx, ny, nz), or a dict of
            them. Or a function of x, y and z that takes such arrays, and returns one or a dict.
        spacing: The distance between nodes in km: one number, or (dx, dy, dz).
        x: For an array or a function, the axis along x in km. Leave it out if nothing varies there.
        y: The same along y.
        z: The same for the depths.
        model: Layers that divide the grid. Each keeps its rock and its gradient, and gets fields
            for the difference, in place of its old fields of the grid's properties. A property
            that a layer cannot take gives a warning. By default there is one layer with no bottom,
            with the mean rock, and with vs0 = vp0/2 unless that is given.

    Returns:
        The model, and the misfit of each field.

    Examples:
        >>> import numpy as np
        >>> axis = np.linspace(0.0, 2.0, 21)
        >>> fit = jm.fit_fields(lambda x, y, z: 2.0 + 0.1 * x * z, spacing=0.5, x=axis, z=axis)
        >>> round(float(jm.grid(fit.model, 1.0, 0.0, 1.5)["vp0"][0, 0, 0]), 6)
        2.15
    """
    steps = _node_spacing(spacing)
    cube = _as_cube(source, (x, y, z))
    for name, values in cube.values.items():
        _check_units(f"the grid's {name}", name, values, cube.axes)
        if name in ("vp0", "vs0") and np.nanmin(values) <= 0:
            raise InputError(
                f"{name} is not positive everywhere; mark such points with NaN, or leave it out"
            )
    model = model or _one_layer_model(cube)
    rotation = spline_axes(cube.azimuth)
    along, across, depths = cube.axes
    east, north = np.tensordot(rotation.T, np.meshgrid(along, across, indexing="ij"), 1)
    layering = layering_of(model)
    # A field of vp0 that stays scales the other velocities, so their fields must allow for it.
    stays = {"vp0"} - cube.values.keys()
    kept = [{key: old[key] for key in stays & old.keys()} for old in layering.fields]
    sampled, layer_number, _ = sample_columns(layering._replace(fields=kept), east, north, depths)
    written = {name: np.asarray(array) for name, array in sampled.items()}
    within = (layer_number > 0) & (layer_number <= len(model.layers))
    if not any(np.isfinite(array[within]).any() for array in cube.values.values()):
        raise InputError(f"the grid has no value within the model's layers; it has {cube}")
    shift = rotation @ np.asarray(model_origin(model))[:, 0]
    axes = (along - shift[0], across - shift[1], depths)
    layers, rms, worst = [], {}, {}
    for n, given_layer in enumerate(model.layers, 1):
        part = {
            name: np.where(layer_number == n, array, np.nan) for name, array in cube.values.items()
        }
        part = {name: array for name, array in part.items() if np.isfinite(array).any()}
        changes, unused = _field_targets(given_layer, part, written)
        if unused:
            warn(f"layer{n} cannot take the grid's {', '.join(unused)}, so that is left out")
        fields = {key: old for key, old in given_layer.field.items() if key not in changes}
        for key, (change, factor) in changes.items():
            # A last layer with no bottom must have some field, if only one of zeros.
            needed = not fields and n == len(model.layers) and is_open(model)
            if needed or np.nanmax(np.abs(change)) > ROUNDING:
                field, misfit = fitted_field(change, axes, steps, cube.azimuth)
                name = f"layer{n}.field.{key}"
                misfit = np.abs(misfit * factor)
                _check_units(name, key, np.asarray(field.spline), field.ranges)
                fields[key] = field
                rms[name] = float(np.sqrt(np.nanmean(misfit**2)))
                worst[name] = float(np.nanmax(misfit))
        layers.append(replace(given_layer, field=fields))
    fitted = replace(model, layers=layers)
    check_model(fitted)
    return FieldFit(fitted, rms, worst, str(cube))


def _node_spacing(spacing: float | Sequence[float]) -> np.ndarray:
    """The checked spacing of nodes along x, y and z, in km, from one number or three."""
    try:
        steps = np.broadcast_to(np.asarray(spacing, float), 3)
    except (TypeError, ValueError):
        raise InputError("`spacing` must be a positive number of km, or three") from None
    if cause := spacing_fault(steps):
        raise InputError(cause)
    return steps


def _check_units(label: str, name: str, values: ArrayLike, axes: Iterable[np.ndarray]) -> None:
    """Refuse ``values`` of the parameter ``name``, or x, y and z ``axes``, in an unlikely unit.

    These are the checks of a model file, so that a fitted model can be read back. ``label`` begins
    the message.
    """
    for _, cause in unit_faults(name, values, dict(zip(RANGES, axes, strict=True))):
        raise InputError(f"{label}: {cause}")


def _as_cube(source: Source, axes: tuple[ArrayLike | None, ...]) -> Cube:
    """Turn any source of `fit_fields` into a cube: files, a dataset, arrays or a function.

    Several files must hold different properties on one grid. ``axes`` are the x, y and z (km) of
    arrays or of a function, with None where nothing varies. A bare array is vp0.
    """
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if (
        isinstance(paths, list | tuple)
        and paths
        and all(isinstance(one, str | os.PathLike) for one in paths)
    ):
        first, *others = cubes = [read_cube(Path(one)) for one in paths]
        for path, other in zip(paths[1:], others, strict=True):
            same = all(
                a.shape == b.shape and np.allclose(a, b)
                for a, b in zip(first.axes, other.axes, strict=True)
            )
            if (
                not same
                or sum(len(other.values.keys() & one.values.keys()) > 0 for one in cubes) > 1
            ):
                raise InputError(
                    f"{path} must hold another property on the grid of {paths[0]}, "
                    "and be named for it, as in cube.epsilon.sgy"
                )
        return first._replace(
            values={name: one for cube in cubes for name, one in cube.values.items()}
        )
    if hasattr(source, "data_vars"):
        return from_dataset(source, "the dataset")  # type: ignore[arg-type]
    if all(axis is None for axis in axes):
        raise InputError("an array or a function needs its axes x, y and z, in km")
    points = tuple(map(np.asarray, grid_axes(*(0.0 if axis is None else axis for axis in axes))))  # type: ignore[arg-type]
    values = source(*np.meshgrid(*points, indexing="ij")) if callable(source) else source
    named = values if isinstance(values, Mapping) else {"vp0": values}
    for name in [name for name in named if name not in PROPERTIES]:
        raise InputError(f"unknown property {name!r}; {suggestion(name, PROPERTIES)}")
    return Cube.of({name: np.asarray(one) for name, one in named.items()}, points, "the grid")


def _one_layer_model(cube: Cube) -> Model:
    """A model of one layer with no bottom, whose rock is the mean of a cube's.

    The rock is the first kind of medium that has all the cube's properties, with vs0 = vp0/2 unless
    that is given. The layer gets a vp0 field of zero, which lets it go without a bottom. A cube far
    from x = y = 0 gives the model its centre as the origin.
    """
    if "vp0" not in cube.values:
        raise InputError("the grid has no vp0, so it needs a `model` to add its fields to")
    means = {
        name: float(np.nanmean(unwrapped(values) if name in ANGLES else values))
        for name, values in cube.values.items()
    }
    kinds = [kind.cls for kind in MEDIA if set(means) <= set(roles(kind.cls))]
    if not kinds:
        raise InputError(
            f"no one kind of rock has all of {', '.join(means)}; "
            "give Thomsen's or Tsvankin's parameters"
        )
    medium = kinds[0](**{"vs0": means["vp0"] / 2} | means)
    origin = cube.centre.round(3) if np.hypot(*cube.centre) > FAR_FROM_ORIGIN else None
    return Model([Layer(medium, field={"vp0": Field([[[0.0]]])})], origin=origin)


def _field_targets(
    layer: Layer, part: dict[str, np.ndarray], written: dict[str, np.ndarray]
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray | float]], list[str]]:
    """The values that each of a layer's fields should take, to match its ``part`` of the grid.

    ``part`` holds the grid's properties (nx, ny, nz), with NaN outside the layer. ``written`` holds
    the model's own at the same points, without the fields that are to be fitted. The first result
    maps each field's parameter to a pair (change, factor), with

        value on the grid = (the layer's value + change)·factor

    The factor allows for velocities and stiffnesses that scale with the local vp0. The second
    result lists the properties that differ from the layer's, but can get no field.
    """
    vp0 = part.get("vp0", written["vp0"])
    found, used = {}, set()
    for key, role in variable_parameters(layer.medium).items():
        name = key if key in part else THOMSEN.get(key, "")
        if name not in part or key in STIFFNESS_CONSTANTS or (layer.aligned and key in ANGLES[:2]):
            continue
        factor = 1.0 if key == "vp0" else (vp0 / local_vp0(layer.medium)) ** role.speed_power
        change = part[name] / factor - (written[key] if key == "vp0" else number(layer.medium, key))
        if np.isfinite(change).any():
            found[key] = unwrapped(change) if key in ANGLES else change, factor
            used.add(name)

    def differs(name: str) -> bool:
        """Whether the grid's property differs from the layer's, once scaled to the grid's vp0."""
        # With a symmetry axis, epsilon1 and epsilon2 are both epsilon, and so on.
        expected = written.get(name, written.get(name.rstrip("12"), 0.0))
        expected = expected * (vp0 / written["vp0"]) ** PROPERTIES[name].speed_power
        return not (np.isclose(part[name], expected, atol=ROUNDING) | np.isnan(part[name])).all()

    return found, [name for name in part if name not in used and differs(name)]
