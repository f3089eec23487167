"""Layers, blocks, paths and the model that holds them.

A body is a layer or a block. A field is a smooth change of one of its rock's parameters. It has a
fold if its rock's x3 axis is aligned with the normal of a curved interface.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from jaxmoveout.base.display import Printable, TextTable, describe
from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.fields import Field, FieldSpacing
from jaxmoveout.earth.interfaces import Interface, Plane, Polynomial, Spline, SplineSpacing
from jaxmoveout.media.gradient import (
    DATUM,
    GRADIENT_FIELDS,
    LATERAL_GRADIENT,
    VERTICAL_GRADIENT,
    has_gradient,
)
from jaxmoveout.media.medium import Medium
from jaxmoveout.media.roles import Number, Role, optional
from jaxmoveout.numerics.arrays import ArrayLike, PyTree
from jaxmoveout.numerics.pytree import pytree, static

ORIGIN = Role("km", None)
UNREACHED_DEPTH = 1e3  # km: the depth of the plane that closes a last layer with no bottom
Fields = dict[str, Field | FieldSpacing]


@pytree
class Layer:
    """A medium, from the interface above it down to its own bottom.

    The layer is homogeneous unless it has a gradient, a field or a fold. Its vp0 at a point is

        vp0 + kx·x + ky·y + kz·(z − datum) + field(x, y, z)

    with x and y from the model's origin. All other velocities scale with it, so the anisotropy
    stays the same. A part of the gradient that is left out is zero, and stays fixed in an
    inversion.

    Attributes:
        medium: The rock: `Isotropic`, `TI`, `Orthorhombic` or `Anisotropic`.
        bottom: A `Plane`, `Polynomial` or `Spline`. A starting model may leave it out to have a
            plane built from the data, or give a `SplineSpacing` to have a spline built. A last
            layer with a field needs none in any model: its rock then goes on downwards.
        aligned: Keep the medium's x3 axis normal to the bottom. Over a curved bottom that makes a
            folded layer: x3 is the normal of the bottom vertically under each point. The medium
            must have no tilt of its own.
        name: A name that can stand for `layerN` in paths and constraints.
        kx: The gradient of vp0 along x, in 1/s.
        ky: The gradient of vp0 along y, in 1/s.
        kz: The gradient of vp0 with depth, in 1/s.
        datum: The depth at which the medium has its written velocities, in km. It is zero by
            default, and is never free.
        field: A `Field` for each parameter of the medium that varies smoothly, by the parameter's
            name. A starting model may give a `FieldSpacing` instead.
        bottom_name: A name that tables can give as the `reflector`, such as that of a well top.

    Examples:
        ```python
        shale = jm.TI(vp0=2.0, vs0=1.0, epsilon=0.2, delta=0.1)
        dipping = jm.Layer(shale, jm.Plane(depth=1.0, dip=20.0), aligned=True)
        compacted = jm.Layer(shale, jm.Plane(depth=2.0), kz=0.5, datum=1.0)
        ```
    """

    medium: Medium
    bottom: Interface | SplineSpacing | None = None
    aligned: bool = static(False)
    name: str | None = static(None)
    kx: Number | None = optional(LATERAL_GRADIENT)
    ky: Number | None = optional(LATERAL_GRADIENT)
    kz: Number | None = optional(VERTICAL_GRADIENT)
    datum: Number | None = optional(DATUM)
    field: Fields = dataclasses.field(default_factory=dict, hash=False)
    bottom_name: str | None = static(None)


def written_bottom(layer: Layer) -> Interface | None:
    """A layer's bottom, or None if that is left out or given only by its spacing."""
    return None if isinstance(layer.bottom, SplineSpacing) else layer.bottom


@pytree
class Block:
    """A medium outside the stack of layers, such as a fault block or one limb of a thrust sheet.

    A block has no extent of its own. Only the rays of a `Path` that names it cross it, between the
    interfaces that the path gives. Its name is its key in the model's `blocks`.

    Attributes:
        medium: The rock.
        aligned: The name of an interface that the medium's x3 axis stays normal to, such as
            `"layer1.bottom"` or a key of the model's `interfaces`.
        kx: The gradient of vp0 along x, in 1/s, as in `Layer`.
        ky: The gradient of vp0 along y, in 1/s.
        kz: The gradient of vp0 with depth, in 1/s.
        datum: The depth at which the medium has its written velocities, in km. It is zero by
            default, and is never free.
        field: A `Field` for each parameter that varies smoothly, as in `Layer`.
    """

    medium: Medium
    aligned: str | None = static(None)
    kx: Number | None = optional(LATERAL_GRADIENT)
    ky: Number | None = optional(LATERAL_GRADIENT)
    kz: Number | None = optional(VERTICAL_GRADIENT)
    datum: Number | None = optional(DATUM)
    field: Fields = dataclasses.field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Path:
    """An event's own way down, where it does not simply cross the layers in order.

    Paths describe reflections from faults, from interfaces of several segments and from under
    bending sheets, as in Grechka, Pech, Tsvankin and Han (2001). Medium `through[k]` ends at
    `interfaces[k]`, and the last interface reflects. The ray comes up through the same media.

    Attributes:
        name: What tables and the ray functions give as the `reflector` of this event.
        through: The names of the layers and blocks that the ray crosses, from the top down.
        interfaces: The name of the interface at which each of them ends.
        modes: The mode of each leg, down and up alike, with `"*"` for the mode that the table
            gives. By default that mode holds on every leg.

    Examples:
        A reflection from a fault under the first layer, traced with `reflector="fault"`.

        ```python
        model = jm.Model(
            [jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(0.5))],
            blocks={"wedge": jm.Block(jm.TI(2.5, 1.2, epsilon=0.2), aligned="ramp")},
            interfaces={"ramp": jm.Plane(depth=1.5, dip=30.0)},
            paths=[jm.Path("fault", ["layer1", "wedge"], ["layer1.bottom", "ramp"])],
        )
        ```
    """

    name: str
    through: Sequence[str]
    interfaces: Sequence[str]
    modes: Sequence[str] | None = None

    def __hash__(self) -> int:
        return hash(self.name)


@pytree
class Model(Printable):
    """Layers from the top down, with optional topography, blocks, interfaces and paths.

    Layers count from 1, and reflector n is the bottom of layer n. Layer n is called `layerN` or by
    its name, and its bottom `layerN.bottom`. So parameters have names such as `layer1.vp0` and
    `layer2.bottom.dip`.

    A model is a frozen JAX pytree. It passes through `jit` and `vmap`, and the gradient of a
    function of a model is a model too. Building one checks nothing; `check_model` does.

    Attributes:
        layers: The layers, from the top down. As a Python sequence it counts from 0.
        surface: The interface on which sources and receivers lie. By default it is z = 0.
        blocks: Media outside the stack of layers, by name.
        interfaces: Interfaces that are no layer's bottom, by name.
        paths: The events that cross those blocks and interfaces.
        origin: The survey coordinates (2,), in km, from which interfaces and gradients take x and
            y. It keeps them well conditioned in map coordinates. By default it is (0, 0).
        tolerance: The error in time, in s, that rays through fields and folds may have. Their steps
            of integration follow from it. By default it is 2e-5.

    Examples:
        ```python
        sand = jm.Layer(jm.Isotropic(vp0=2.0, vs0=1.0), jm.Plane(depth=0.8))
        shale = jm.Layer(jm.TI(2.6, 1.3, epsilon=0.2, delta=0.1), jm.Plane(depth=1.5, dip=15.0))
        model = jm.Model([sand, shale])
        ```
    """

    layers: Sequence[Layer]
    surface: Interface | None = None
    blocks: dict[str, Block] = field(default_factory=dict)
    interfaces: dict[str, Interface] = field(default_factory=dict)
    paths: Sequence[Path] = static(())
    origin: ArrayLike | None = optional(ORIGIN, (2,))
    tolerance: float | None = static(None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", tuple(self.layers))
        object.__setattr__(self, "paths", tuple(self.paths))

    def with_layer(self, index: int, **changes: PyTree) -> "Model":
        """A copy with some fields of one layer, or of its medium, replaced.

        Args:
            index: The layer's place in `layers`, counted from 0.
            **changes: New values by field name, such as `bottom`, `kz`, `vp0` or `epsilon`.

        Returns:
            The new model. This one is left as it was.

        Examples:
            >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
            >>> model.with_layer(0, vp0=2.2).layers[0].medium
            Isotropic(vp0=2.2, vs0=1.0)
        """
        layer = self.layers[index]
        of_layer = {
            f.name: changes.pop(f.name) for f in dataclasses.fields(layer) if f.name in changes
        }
        layer = replace(layer, **of_layer)
        layers = list(self.layers)
        layers[index] = replace(layer, medium=replace(layer.medium, **changes))
        return replace(self, layers=layers)

    def _sheet(self) -> TextTable:
        """The table that printing a model shows, with a row for each of its parts."""
        rows = [("surface", describe(self.surface))] * (self.surface is not None)
        for n, layer in enumerate(self.layers, 1):
            name = f"layer{n}" + (f" ({layer.name})" if layer.name else "")
            rows.append((name, _describe_rock(layer) + ", aligned" * layer.aligned))
            rows.append(("  bottom", describe(layer.bottom) if layer.bottom else "left out"))
        for name, block in self.blocks.items():
            aligned = f", aligned with {block.aligned}" * bool(block.aligned)
            rows.append((name, _describe_rock(block) + aligned))
        rows += [(name, describe(interface)) for name, interface in self.interfaces.items()]
        for path in self.paths:
            legs = zip(path.through, path.interfaces, strict=False)
            rows.append(
                (f"path {path.name}", ", ".join(f"{medium} to {end}" for medium, end in legs))
            )
        rows += [("origin", describe(self.origin))] * (self.origin is not None)
        return TextTable(["part", "km, km/s and degrees"], rows, "Model", left=True)


def named_interfaces(model: Model) -> dict[str, Interface | None]:
    """Every interface by name, in the order that rays index them: the surface, the bottoms, and the
    rest. A bottom that is still to be built is None.
    """
    bottoms = {f"layer{n}.bottom": written_bottom(layer) for n, layer in enumerate(model.layers, 1)}
    extra = dict(sorted(model.interfaces.items()))
    return {"surface": model.surface or Plane(0.0), **bottoms, **extra}


def is_open(model: Model) -> bool:
    """Whether the last layer has a field and no bottom, so that its rock goes on downwards."""
    return bool(model.layers and model.layers[-1].field) and model.layers[-1].bottom is None


def all_interfaces(model: Model) -> list[Interface]:
    """Every interface, in the order that rays index them. A missing bottom raises `InputError`.

    A last layer with a field needs no bottom, and then ends at a plane too deep for rays to reach.
    """
    named = named_interfaces(model)
    if is_open(model):
        named[f"layer{len(model.layers)}.bottom"] = Plane(UNREACHED_DEPTH)
    for name in [name for name, interface in named.items() if interface is None]:
        raise InputError(f"{name} is missing; only the start of an inversion may leave it out")
    return [interface for interface in named.values() if interface is not None]


def written_fields(body: Layer | Block, name: str = "a layer") -> dict[str, Field]:
    """The fields of a layer or block, by parameter. One with no nodes yet raises `InputError`."""
    for key in [key for key, given in body.field.items() if isinstance(given, FieldSpacing)]:
        raise InputError(
            f"the field of {key} in {name} has a spacing and no nodes; only the start of an "
            "inversion may leave those out"
        )
    return {key: given for key, given in body.field.items() if isinstance(given, Field)}


def named_bodies(model: Model) -> dict[str, Layer | Block]:
    """Every layer and block, in the order that rays index them."""
    layers = {f"layer{n}": layer for n, layer in enumerate(model.layers, 1)}
    return {**layers, **dict(sorted(model.blocks.items()))}


def named_fields_of(model: Model) -> dict[str, Field]:
    """Every field, by a name such as ``layer1.field.vp0``."""
    bodies = named_bodies(model).items()
    return {
        f"{name}.field.{key}": given
        for name, body in bodies
        for key, given in written_fields(body, name).items()
    }


def fold_of(model: Model, body: Layer | Block) -> str | None:
    """The name of the curved interface that a medium is aligned with, if there is one."""
    if not body.aligned or not hasattr(body.medium, "tilt"):
        return None
    interfaces = named_interfaces(model)
    if isinstance(body, Block):
        name = resolve(model, str(body.aligned), interfaces)
    else:
        name = f"layer{[layer is body for layer in model.layers].index(True) + 1}.bottom"
    return name if isinstance(interfaces[name], Polynomial | Spline) else None


def variation(model: Model, body: Layer | Block) -> str | None:
    """Why rays are not straight in a layer or block, in words. None if they are."""
    if body.field:
        return f"a field of {', '.join(body.field)}"
    return "a fold" if fold_of(model, body) else "a gradient" if has_gradient(body) else None


def require_homogeneous(model: Model, what: str, remedy: str) -> None:
    """Raise `InputError` if any layer or block has a gradient, a field or a fold.

    The message says ``what`` needs homogeneous rock, and ends in the ``remedy``.
    """
    for name, body in named_bodies(model).items():
        if cause := variation(model, body):
            raise InputError(f"{name} has {cause}, but {what} needs homogeneous rock; {remedy}")


def named_media(model: Model) -> dict[str, Medium]:
    """Every medium by name, in the order that rays index them. One that is aligned with a plane has
    that plane's tilt.
    """
    interfaces = named_interfaces(model)
    media = {
        f"layer{n}": _normal_to(layer.medium, written_bottom(layer) if layer.aligned else None)
        for n, layer in enumerate(model.layers, 1)
    }
    for name, block in sorted(model.blocks.items()):
        plane = interfaces[resolve(model, block.aligned, interfaces)] if block.aligned else None
        media[name] = _normal_to(block.medium, plane)
    return media


def reflector_label(model: Model, label: str) -> str:
    """The number of the bottom that has this name; or else the label as it is.

    Files spell one well top in several ways, so letter case, spaces and punctuation do not count.
    """

    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name)).lower()

    names = [plain(layer.bottom_name or "") for layer in model.layers]
    return str(names.index(plain(label)) + 1) if plain(label) and plain(label) in names else label


def resolve(model: Model, name: str, known: Sequence[str] | dict) -> str:
    """The standard form of a name that may begin with a layer's own name.

    So ``shale.bottom`` may become ``layer2.bottom``. It raises `InputError` unless the result is
    among the ``known`` names.
    """
    for n, layer in enumerate(model.layers, 1):
        if layer.name and name not in known and f"{name}.".startswith(f"{layer.name}."):
            name = f"layer{n}{name[len(layer.name) :]}"
    if name not in known:
        raise InputError(f"the model has no {name!r}; {suggestion(name, known)}")
    return name


def _describe_rock(body: Layer | Block) -> str:
    """The medium, gradient and fields of a layer or block, in one line of text."""
    written = [name for name in GRADIENT_FIELDS if getattr(body, name) is not None]
    gradient = "".join(f", {n}={describe(getattr(body, n))}" for n in written)
    return describe(body.medium) + gradient + "".join(f", a field of {name}" for name in body.field)


def _normal_to(medium: Medium, plane: Interface | None) -> Medium:
    """The medium with its x3 axis normal to a plane. It is unchanged if the interface is no plane,
    or if the medium cannot tilt.
    """
    if not isinstance(plane, Plane) or not hasattr(medium, "tilt"):
        return medium
    return replace(medium, tilt=plane.dip, tilt_azimuth=plane.azimuth)
