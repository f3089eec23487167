"""Layers, blocks, paths and the model that holds them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from jaxmoveout.base.display import Printable, Sheet, describe
from jaxmoveout.base.errors import InputError, suggestion
from jaxmoveout.earth.interfaces import Interface, Plane, SplineSpacing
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


@pytree
class Layer:
    """A medium down to ``bottom``.

    If ``aligned``, the medium's x3 axis stays normal to the bottom, which must be a plane. A
    starting model may leave ``bottom`` out, to have it built from the picks.

    With a gradient (1/s), vp0 at a point is vp0 + kx·x + ky·y + kz·(z − datum), with x and y from
    the model's origin and ``datum`` in km. All other velocities scale with it, so the anisotropy
    stays the same. ``datum`` is never free.
    """

    medium: Medium
    bottom: Interface | SplineSpacing | None = None
    aligned: bool = static(False)
    name: str | None = static(None)
    kx: Number | None = optional(LATERAL_GRADIENT)
    ky: Number | None = optional(LATERAL_GRADIENT)
    kz: Number | None = optional(VERTICAL_GRADIENT)
    datum: Number | None = optional(DATUM)


def written_bottom(layer: Layer) -> Interface | None:
    """None if it is still to be built."""
    return None if isinstance(layer.bottom, SplineSpacing) else layer.bottom


@pytree
class Block:
    """A medium outside the stack of layers, which only paths cross.

    ``aligned`` names the plane that its x3 axis stays normal to. A gradient is as in `Layer`.
    """

    medium: Medium
    aligned: str | None = static(None)
    kx: Number | None = optional(LATERAL_GRADIENT)
    ky: Number | None = optional(LATERAL_GRADIENT)
    kz: Number | None = optional(VERTICAL_GRADIENT)
    datum: Number | None = optional(DATUM)


@dataclass(frozen=True)
class Path:
    """An event's own way down: medium ``through[k]`` ends at ``interfaces[k]``; the last reflects.

    ``modes`` may fix the mode of each leg, with "*" for the mode that the table gives.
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

    Layer n is called ``layerN`` or by its name, and its bottom ``layerN.bottom``. Interfaces take x
    and y from ``origin`` (km), which keeps them well conditioned in map coordinates.
    """

    layers: Sequence[Layer]
    surface: Interface | None = None
    blocks: dict[str, Block] = field(default_factory=dict)
    interfaces: dict[str, Interface] = field(default_factory=dict)
    paths: Sequence[Path] = static(())
    origin: ArrayLike | None = optional(ORIGIN, (2,))

    def __post_init__(self) -> None:
        object.__setattr__(self, "layers", tuple(self.layers))
        object.__setattr__(self, "paths", tuple(self.paths))

    def with_layer(self, index: int, **changes: PyTree) -> "Model":
        """A copy with fields of ``layers[index]``, or of its medium, replaced."""
        layer = self.layers[index]
        of_layer = {
            f.name: changes.pop(f.name) for f in dataclasses.fields(layer) if f.name in changes
        }
        layer = replace(layer, **of_layer)
        layers = list(self.layers)
        layers[index] = replace(layer, medium=replace(layer.medium, **changes))
        return replace(self, layers=layers)

    def _sheet(self) -> Sheet:
        rows = [("surface", describe(self.surface))] * (self.surface is not None)
        for n, layer in enumerate(self.layers, 1):
            name = f"layer{n}" + (f" ({layer.name})" if layer.name else "")
            rows.append((name, _rock(layer) + ", aligned" * layer.aligned))
            rows.append(("  bottom", describe(layer.bottom) if layer.bottom else "left out"))
        for name, block in self.blocks.items():
            aligned = f", aligned with {block.aligned}" * bool(block.aligned)
            rows.append((name, _rock(block) + aligned))
        rows += [(name, describe(interface)) for name, interface in self.interfaces.items()]
        for path in self.paths:
            legs = zip(path.through, path.interfaces, strict=False)
            rows.append(
                (f"path {path.name}", ", ".join(f"{medium} to {end}" for medium, end in legs))
            )
        rows += [("origin", describe(self.origin))] * (self.origin is not None)
        return Sheet(["part", "km, km/s and degrees"], rows, "Model", left=True)


def named_interfaces(model: Model) -> dict[str, Interface | None]:
    """Every interface, in the order that rays index them."""
    bottoms = {f"layer{n}.bottom": written_bottom(layer) for n, layer in enumerate(model.layers, 1)}
    extra = dict(sorted(model.interfaces.items()))
    return {"surface": model.surface or Plane(0.0), **bottoms, **extra}


def named_bodies(model: Model) -> dict[str, Layer | Block]:
    """Every layer and block, in the order that rays index them."""
    layers = {f"layer{n}": layer for n, layer in enumerate(model.layers, 1)}
    return {**layers, **dict(sorted(model.blocks.items()))}


def require_homogeneous(model: Model, what: str, remedy: str) -> None:
    for name, body in named_bodies(model).items():
        if has_gradient(body):
            raise InputError(f"{name} has a gradient, but {what} needs homogeneous rock; {remedy}")


def named_media(model: Model) -> dict[str, Medium]:
    """Every medium, in the order that rays index them, with alignment applied."""
    interfaces = named_interfaces(model)
    media = {
        f"layer{n}": _normal_to(layer.medium, written_bottom(layer) if layer.aligned else None)
        for n, layer in enumerate(model.layers, 1)
    }
    for name, block in sorted(model.blocks.items()):
        plane = interfaces[resolve(model, block.aligned, interfaces)] if block.aligned else None
        media[name] = _normal_to(block.medium, plane)
    return media


def resolve(model: Model, name: str, known: Sequence[str] | dict) -> str:
    """The standard name for one that may start with a layer's own name."""
    for n, layer in enumerate(model.layers, 1):
        if layer.name and name not in known and f"{name}.".startswith(f"{layer.name}."):
            name = f"layer{n}{name[len(layer.name) :]}"
    if name not in known:
        raise InputError(f"the model has no {name!r}; {suggestion(name, known)}")
    return name


def _rock(body: Layer | Block) -> str:
    written = [name for name in GRADIENT_FIELDS if getattr(body, name) is not None]
    return describe(body.medium) + "".join(f", {n}={describe(getattr(body, n))}" for n in written)


def _normal_to(medium: Medium, plane: Interface | None) -> Medium:
    if plane is None or not hasattr(medium, "tilt"):
        return medium
    if not isinstance(plane, Plane):
        raise InputError("a medium cannot be aligned with a curved interface")
    return replace(medium, tilt=plane.dip, tilt_azimuth=plane.azimuth)
