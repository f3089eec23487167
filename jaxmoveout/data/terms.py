"""Predictions for one table or one function, and their Jacobians."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data.kinds import TIMES, Kind, plan_table
from jaxmoveout.earth.interfaces import Surfaces
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.routes import Earth, Route, prepare_model
from jaxmoveout.media.packing import PackedMedia
from jaxmoveout.numerics.batching import in_blocks, lanes_as_rays
from jaxmoveout.numerics.pytree import pytree, static, take
from jaxmoveout.numerics.status import Status, flag
from jaxmoveout.numerics.tensors import ArrayLike
from jaxmoveout.rays.shooting import RAYS_PER_BLOCK

Parts = tuple[PackedMedia, Surfaces]
Entries = tuple[Array, Array]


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
        earth = prepare_model(model)

        def block(route: Route, modes: tuple, keys: Array) -> tuple[Array, Array]:
            return _values(self.kind, self.columns, earth.along(route), modes, keys)

        return self._flat(*in_blocks(block, self.route, self.modes, self.keys, size=RAYS_PER_BLOCK))

    def linearize(self, parts: Parts, tangents: Entries) -> tuple[Array, Array, Array]:
        """Values, statuses and Jacobian (x first), given the Jacobians over x of `entries`.

        A ray has few outputs, and each has its own copy of what it crosses. So one reverse pass for
        each column gives every ray's derivatives at once, however many parameters there are.
        """
        counts = tuple(tangent.shape[-1] for tangent in tangents)
        trace = lanes_as_rays(partial(_sensitivities, self.kind, self.columns, counts))
        legs = take(parts[0], self.route.medium), take(parts[1], self.route.interface)
        values, status, partials = trace(legs, self.route, self.modes, self.keys)
        media, surfaces = (
            tangent.reshape(len(tangent), -1) @ own.swapaxes(0, 1).reshape(-1, values.size)
            for tangent, own in zip(tangents, partials, strict=True)
        )
        return *self._flat(values, status), media + surfaces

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


def entries(parts: Parts) -> Entries:
    """What parameters can change, as (entries, media) and (entries, interfaces)."""
    media, surfaces = (
        jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(own)])
        for own in _variable(parts)
    )
    return media, surfaces


def _variable(parts: Parts) -> tuple:
    return {name: getattr(parts[0], name) for name in ("moduli", "angles", "voigt")}, parts[
        1
    ].coefficients


def _values(kind: Kind, columns: tuple, legs: Earth, modes: tuple, keys: Array) -> tuple:
    options = {"with_rtm": "vrtm" in columns} if kind == TIMES else {}
    values, status = kind.kernel(legs, modes, keys, **options)
    return jnp.stack([values[name] for name in columns]), status


def _sensitivities(kind: Kind, columns: tuple, counts: tuple[int, ...], *rays: Any) -> tuple:
    """The last results are (columns, entries of `entries`, rays)."""

    def block(legs: Parts, route: Route, modes: tuple, keys: Array) -> tuple:
        def values_for(rock: dict, coefficients: Array) -> tuple[Array, Array]:
            media = jax.vmap(PackedMedia.derive)(replace(legs[0], **rock))
            return _values(
                kind,
                columns,
                Earth(media, replace(legs[1], coefficients=coefficients)),
                modes,
                keys,
            )

        values, pull, status = jax.vjp(values_for, *_variable(legs), has_aux=True)
        basis = jnp.broadcast_to(jnp.eye(len(columns))[..., None], (len(columns), *values.shape))
        by_leg = jax.vmap(pull)(basis)
        return values, status, tuple(map(_by_entry, by_leg, route, counts))

    return in_blocks(block, *rays, size=2 * RAYS_PER_BLOCK)


def _by_entry(by_leg: Any, index: Array, count: int) -> Array:
    """Add derivatives (columns, legs, ..., rays) up by the medium or interface of each leg.

    As a sum, XLA would fuse this with what comes before and after, which is several times slower.
    """
    leaves = jax.tree.leaves(by_leg)

    def add(leg: Array, totals: list[Array]) -> list[Array]:
        visits = index[leg][None] == jnp.arange(count)[:, None]
        return [
            total + jnp.where(jnp.broadcast_to(visits, total.shape), leaf[:, leg][..., None, :], 0)
            for total, leaf in zip(totals, leaves, strict=True)
        ]

    zeros = [jnp.zeros((len(a), *a.shape[2:-1], count, a.shape[-1])) for a in leaves]
    totals = jax.lax.fori_loop(0, len(index), add, zeros)
    return jnp.hstack([total.reshape(len(total), -1, total.shape[-1]) for total in totals])
