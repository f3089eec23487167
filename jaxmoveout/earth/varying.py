"""Media with fields or folds as arrays, and their rock at any point.

A field is a smooth change of one rock parameter, given by a spline. In a fold, the rock's x3 axis
follows the normal of a curved interface. The written rock is the medium without them. ``controls``
is the table of all splines' control values. Probes are zeros that are added to a spline where a ray
reads it, so as to give each ray its own derivatives with respect to it.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoveout.earth.field_splines import FieldNodes, Taylor, field_nodes
from jaxmoveout.earth.fields import with_stiffness
from jaxmoveout.earth.model import Model, fold_of, named_bodies, named_interfaces, written_fields
from jaxmoveout.earth.splines import WINDOW, SplineNodes
from jaxmoveout.earth.steps import most_steps, step_length, tolerance_of
from jaxmoveout.earth.surfaces import PackedInterfaces
from jaxmoveout.media.packing import ANGLES, Media, PackedMedia
from jaxmoveout.numerics.arrays import AnyArray, as_floats, namespace
from jaxmoveout.numerics.implicit import value_and_jacobian
from jaxmoveout.numerics.pytree import pytree, static, take
from jaxmoveout.numerics.tensors import Scalar, Vector, reciprocal

SLOPES = ("slope_x", "slope_y")  # what varies in a fold is the slope of its surface
VELOCITY_FACTOR = "vp0"  # the field of vp0 is read as the factor on all velocities
FOLD = "fold"  # the key of the probes on a fold's spline
Probes = dict[str, AnyArray]


@pytree
class Folds:
    """The surface that each medium folds with. Its numbers are the last of `PackedFields`."""

    folded: AnyArray  # which media do
    nodes: SplineNodes | None
    shape: tuple[int, int] | None = static()
    rows: int = static()


@pytree
class PackedFields(PackedMedia):
    """Packed media, some of which have fields or folds.

    Attributes:
        nodes: For each parameter that has a field in any medium.
        step: The length (km) of a step of integration in each medium.
        tolerance: The model's, in s, for each medium.
        most_steps: In one leg, when derivatives are taken.
        probes: Zeros (branches, steps, stages, k, rays) for each of `varied`. Along a ray they are
            added to the first k terms of a field's series, or to the 16 controls of a fold.
    """

    _: KW_ONLY
    nodes: dict[str, FieldNodes]
    folds: Folds | None
    step: AnyArray
    tolerance: AnyArray
    most_steps: int = static()
    probes: Probes | None = None

    @property
    def varied(self) -> tuple[str, ...]:
        """The names of what depends on control values: each field, and any fold of a spline."""
        return (*self.nodes, *[FOLD] * bool(self.folds and self.folds.nodes))

    def prepare(self, mode: AnyArray | None = None) -> "VaryingMedia":
        """Compute the written rock for rays of a ``mode``, and keep how it varies beside it."""
        return VaryingMedia(**vars(self.prepare_with({}, mode)), packed=self)

    def with_offsets(self, added: AnyArray) -> "PackedFields":
        """The same media, for control values that lie ``added`` places further along the table."""
        nodes = {
            name: replace(grid, offset=grid.offset + added) for name, grid in self.nodes.items()
        }
        folds = self.folds
        if folds and folds.nodes:
            folds = replace(folds, nodes=folds.nodes._replace(offset=folds.nodes.offset + added))
        return replace(self, nodes=nodes, folds=folds)


@pytree
class VaryingMedia(Media):
    """The written rock, and how it varies."""

    _: KW_ONLY
    packed: PackedFields

    def series(
        self, controls: AnyArray, point: Vector, order: int, probes: Probes | None
    ) -> dict[str, Taylor]:
        """The Taylor series about each point of all that varies, by name, to some ``order``.

        That is each field, the `SLOPES` of a fold, and the `VELOCITY_FACTOR`,
        from the gradient and the field of vp0. Any ``probes`` are those of one Runge-Kutta stage.
        """
        packed, gradient = self.packed, self.gradient
        probes = probes or {}
        terms = {
            name: grid.along_grid(controls, point, order) for name, grid in packed.nodes.items()
        }
        for name in [name for name in terms if name in probes]:
            added = jnp.unstack(probes[name])
            terms[name][: len(added)] = [a + b for a, b in zip(terms[name], added, strict=False)]
        terms |= self._slopes(controls, point[:2], probes.get(FOLD))
        found = {name: Taylor.of(derivatives) for name, derivatives in terms.items()}
        found |= {name: grid.turned_back(found[name]) for name, grid in packed.nodes.items()}
        assert gradient is not None
        factor = Taylor(gradient.factor(point), gradient.k, jnp.zeros((3, *point.shape)))
        if VELOCITY_FACTOR in found:
            slowness = reciprocal(self.speeds[0])
            factor = jax.tree.map(
                lambda a, b: a + b * jnp.broadcast_to(slowness, b.shape),
                factor,
                found[VELOCITY_FACTOR],
            )
        return found | {VELOCITY_FACTOR: factor}

    def local(self, values: Mapping[str, Scalar], mode: AnyArray) -> Media:
        """The rock at points where the fields and a fold's slopes have these ``values``.

        The values are named as in `series`. The `VELOCITY_FACTOR` is not yet applied to the rock.
        """
        packed = self.packed
        media: Media = self
        added = with_stiffness(
            {name: values[name] for name in packed.nodes if name != VELOCITY_FACTOR}
        )
        if added.keys() - ANGLES:
            media = packed.prepare_with(added, mode)
        axes = packed.axes(added) if added.keys() & ANGLES else self.axes
        if packed.folds:
            slope_x, slope_y = (values[name] for name in SLOPES)
            cos_dip = jax.lax.rsqrt(1 + slope_x**2 + slope_y**2)
            fold_axes = packed.axes(added, (-slope_x * cos_dip, -slope_y * cos_dip, cos_dip))
            axes = jnp.where(packed.folds.folded[None, None], fold_axes, axes)
        return replace(media, axes=axes)

    def _slopes(
        self, controls: AnyArray, xy: Vector, probes: AnyArray | None
    ) -> dict[str, list[Scalar]]:
        """The slopes ∂z/∂x and ∂z/∂y of the fold's surface at points (2, rays), named by `SLOPES`.

        Each is a list of its value and its first and second derivatives, as `ORDERS` lists them.
        The result is empty if no medium is folded.
        """
        if (folds := self.packed.folds) is None:
            return {}
        probes = None if probes is None else probes.reshape(1, WINDOW, WINDOW, -1)
        packed = PackedInterfaces(
            self.packed.numbers[-folds.rows :], folds.nodes, folds.shape, probes
        )
        surface = packed.prepare().reading(controls)
        patch, change = value_and_jacobian(surface.at, xy)
        found = {}
        for axis, name in enumerate(SLOPES):
            (x, y), ((xx, xy), (_, yy)) = patch.curvature[axis], change.curvature[axis]
            zero = jnp.zeros_like(x)
            found[name] = [patch.slope[axis], x, y, zero, xx, xy, zero, yy, zero, zero]
        return found


def with_fields(
    media: PackedMedia, model: Model, interfaces: PackedInterfaces, controls: AnyArray | None
) -> tuple[PackedFields, AnyArray]:
    """The model's packed media with their fields and folds, and the table of all controls.

    Each medium gets its fields' grids, a copy of the one of the ``interfaces`` that it folds with,
    and its step of integration. The fields' control values are appended to the interfaces'
    ``controls``.
    """
    bodies = list(named_bodies(model).values())
    xp = namespace(model)
    # After the interfaces' controls comes one zero, which media without a field read.
    tables = [np.zeros(0) if controls is None else controls, np.zeros(1)]
    nodes = {}
    written = [written_fields(body, name) for name, body in named_bodies(model).items()]
    for name in sorted({name for by_name in written for name in by_name}):
        fields = [by_name.get(name) for by_name in written]
        offsets = []
        for field in fields:
            offsets.append(sum(map(len, tables if field else tables[:1])))
            tables += [as_floats(field.spline).ravel()] if field else []
        nodes[name] = field_nodes(fields, offsets)
    numbers, folds = media.numbers, None
    index = np.array(
        [list(named_interfaces(model)).index(fold_of(model, body) or "surface") for body in bodies]
    )
    folded = np.array([fold_of(model, body) is not None for body in bodies])
    if folded.any():
        surfaces = take(interfaces, index)
        numbers = xp.concatenate([numbers, surfaces.numbers])
        folds = Folds(folded, surfaces.nodes, surfaces.shape, len(surfaces.numbers))
    parts: dict = vars(media) | dict(numbers=numbers, nodes=nodes, folds=folds)
    parts["step"] = xp.asarray([step_length(model, body) for body in bodies])
    parts["tolerance"] = np.full(len(bodies), tolerance_of(model))
    return PackedFields(**parts, most_steps=most_steps(model)), xp.concatenate(tables)
