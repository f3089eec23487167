"""Predictions for one table or one function, and their Jacobians."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Earth, Route, stack_model
from jaxmoveout.inverse.kinds import TIMES, Kind, plan_table
from jaxmoveout.numerics.batching import in_blocks, lanes_as_rays
from jaxmoveout.numerics.errors import InputError
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.numerics.status import Status, flag
from jaxmoveout.numerics.table import Table
from jaxmoveout.rays.shooting import RAYS_PER_BLOCK


@pytree
class Measurements:
    """Data of the user's own: ``function(model)`` predicts ``observed``, to within ``sigma``.

    The function is any JAX function to an array, and NaN from it counts as a missing ray. Without
    ``observed``, the data are the starting model's own predictions.
    """

    function: Callable[[Any], ArrayLike] = static()
    observed: Any = None
    sigma: Any = 1.0

    def predict(self, model: Any, observed: Array) -> tuple[Array, Array]:
        values = jnp.ravel(jnp.asarray(self.function(model), dtype=float))
        return values, flag(~jnp.isfinite(values), Status.NOT_CONVERGED)


@pytree
class RayTerm:
    """Some columns of a table. Its data run column by column."""

    route: Route
    modes: tuple[Array, ...]
    keys: Any  # (keys, rays), with positions taken from the model's origin
    shift: Any  # (columns, 1), back to survey coordinates
    kind: Kind = static()
    columns: tuple[str, ...] = static()

    def predict(self, model: Model, observed: Array | None = None) -> tuple[Array, Array]:
        earth = stack_model(model)

        def block(route: Route, modes: tuple, keys: Array) -> tuple[Array, Array]:
            return _values(self.kind, self.columns, earth.along(route), modes, keys)

        return self._flat(*in_blocks(block, self.route, self.modes, self.keys, size=RAYS_PER_BLOCK))

    def linearize(self, earth: Earth, tangents: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Values, statuses and Jacobian, given the Jacobians over x of `earth_tables`.

        A ray has few outputs, and each has its own copy of what it crosses. So one reverse pass for
        each column gives every ray's derivatives at once, however many parameters there are.
        """
        trace = lanes_as_rays(partial(_sensitivities, self.kind, self.columns))
        values, status, by_leg = trace(earth.along(self.route), self.modes, self.keys)
        jacobian = jnp.zeros(())
        for partials, index, tangent in zip(by_leg, self.route[:2], tangents, strict=True):
            visits = index[..., None] == jnp.arange(tangent.shape[1])[None, None]
            by_entry = jnp.einsum("clfr,lrm->crfm", partials, visits.astype(partials.dtype))
            jacobian += by_entry.reshape(values.size, -1) @ tangent.reshape(-1, tangent.shape[-1])
        return *self._flat(values, status), jacobian

    def _flat(self, values: Array, status: Array) -> tuple[Array, Array]:
        return (values + self.shift).ravel(), jnp.tile(status, len(self.columns))


def ray_term(model: Model, kind: Kind, table: Table, columns: tuple[str, ...]) -> RayTerm:
    origin = np.zeros(2) if model.origin is None else np.asarray(model.origin, float)
    keys = [table[name] - origin[axis % 2] for axis, name in enumerate(kind.positions)]
    if kind.line_columns or not keys:
        keys.append(np.nan_to_num(table.get("line_azimuth", np.zeros(table.rows))))
    for row in np.flatnonzero(~np.isfinite(keys).all(0))[:1]:
        raise InputError(f"{table.place(row)}: a position is missing or not finite")
    routes = plan_table(model, kind, table)
    shift = [[dict(point_x=origin[0], point_y=origin[1]).get(name, 0.0)] for name in columns]
    modes = tuple(route.mode for route in routes)
    return RayTerm(routes[0], modes, np.array(keys, float), np.array(shift), kind, columns)


def earth_tables(earth: Earth) -> tuple[Array, Array]:
    """What parameters can change, as (entries, media) and (entries, interfaces)."""
    return _pack(_variable(earth), 0)


def _variable(earth: Earth) -> tuple[list[Array], list[Array]]:
    media = earth.media
    if media.isotropic:
        return [media.speeds], [earth.surfaces.coefficients]
    leaves = jax.tree.leaves((media.axes, media.determinant, media.sh))
    return leaves, [earth.surfaces.coefficients]


def _with_variable(earth: Earth, leaves: list[Array], coefficients: list[Array]) -> Earth:
    media = earth.media
    if media.isotropic:
        media = replace(media, speeds=leaves[0])
    else:
        parts = jax.tree.structure((media.axes, media.determinant, media.sh)).unflatten(leaves)
        media = replace(media, axes=parts[0], determinant=parts[1], sh=parts[2])
    return Earth(media, replace(earth.surfaces, coefficients=coefficients[0]))


def _pack(variable: tuple[list[Array], list[Array]], leading: int) -> tuple[Array, Array]:
    media, surfaces = (
        jnp.concatenate([a.reshape(*a.shape[:leading], -1, a.shape[-1]) for a in leaves], leading)
        for leaves in variable
    )
    return media, surfaces


def _values(kind: Kind, columns: tuple, legs: Earth, modes: tuple, keys: Array) -> tuple:
    options = {"with_rtm": "vrtm" in columns} if kind == TIMES else {}
    values, status = kind.kernel(legs, modes, keys, **options)
    return jnp.stack([values[name] for name in columns]), status


def _sensitivities(kind: Kind, columns: tuple, legs: Earth, modes: tuple, keys: Array) -> tuple:
    def block(legs: Earth, modes: tuple, keys: Array) -> tuple:
        def values_for(*variable: list[Array]) -> tuple[Array, Array]:
            return _values(kind, columns, _with_variable(legs, *variable), modes, keys)

        values, pull, status = jax.vjp(values_for, *_variable(legs), has_aux=True)
        basis = jnp.broadcast_to(jnp.eye(len(columns))[..., None], (len(columns), *values.shape))
        return values, status, _pack(jax.vmap(pull)(basis), 2)

    return in_blocks(block, legs, modes, keys, size=2 * RAYS_PER_BLOCK)
