"""The papers' objective: interfaces follow from τ0 and p, and only the media are fitted.

Liu and Tsvankin (2019), equation 7; Grechka, Pech and Tsvankin (2002), equation 19.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.kinds import ELLIPSE
from jaxmoveout.data.terms import RayTerm
from jaxmoveout.earth.model import Model
from jaxmoveout.moveout.rebuild import picked_layers, rebuild_layers, reflection_points
from jaxmoveout.numerics.pytree import pytree, static
from jaxmoveout.numerics.status import first_failure
from jaxmoveout.numerics.tensors import dot, reciprocal

DEPTH_WEIGHT = 0.5  # the paper's α


@pytree
class RebuiltTerm:
    """Stands in for the picks' `RayTerm`, whose first three columns are τ0, p1 and p2.

    The slopes fit by construction. The τ0 column carries the depth term: how far each mode puts the
    reflector under its CMP from where all modes together do.
    """

    rays: RayTerm
    positions: Any  # (2, rays) in survey coordinates
    group: Any  # rays with one CMP and reflector share a number
    depth_gain: Any
    layers: tuple[int, ...] = static()

    def rebuild(self, model: Model, observed: Array) -> Model:
        weight = jnp.ones(len(self.group))
        return rebuild_layers(model, self.rays.route, self._picks(observed), weight, self.layers)

    def predict(self, model: Model, observed: Array) -> tuple[Array, Array]:
        """For a model that `rebuild` has made."""
        picks, count = self._picks(observed), len(self.group)
        values, status = self.rays.predict(model)
        foot = reflection_points(model, self.rays.route, picks)
        across = dot(foot.slowness[:2], foot.point[:2] - self.rays.keys[:2])
        depth = foot.point[2] + across * reciprocal(foot.slowness[2])
        total = jax.ops.segment_sum(jnp.stack([depth, jnp.ones(count)], 1), self.group, count)
        mismatch = 1 - depth * total[self.group, 1] * reciprocal(total[self.group, 0])
        fitted = [picks[2] + self.depth_gain * mismatch, picks[3], picks[4], values[3 * count :]]
        status = first_failure(jnp.tile(foot.status, len(self.rays.columns)), status)
        return jnp.concatenate(fitted), status

    def _picks(self, observed: Array) -> Array:
        return jnp.concatenate([self.positions, observed.reshape(-1, len(self.group))[:3]])


def rebuilt_term(
    model: Model, rays: RayTerm, observed: np.ndarray, sigma: np.ndarray
) -> RebuiltTerm:
    """``observed`` and ``sigma`` are (columns, rays)."""
    moveout = [i for i, name in enumerate(rays.columns) if name in (*ELLIPSE, "vnmo")]
    if rays.columns[:3] != ("tau0", "p1", "p2") or np.isnan(observed[:3]).any() or not moveout:
        raise InputError("rebuilding interfaces needs tau0, p1 and p2 in every row, and ellipses")
    layers, reflectors = picked_layers(model, rays.route), np.asarray(rays.route.interface[-1])
    if reflectors.max() > len(model.layers):
        raise InputError("only layers' bottoms can be rebuilt; use the joint objective for paths")
    group = np.unique(np.vstack([rays.keys[:2], reflectors]), axis=1, return_inverse=True)[1]
    # As in equation 7, a relative error in depth counts α times as much as one in the ellipse.
    relative = np.nanmedian(sigma[moveout[0]] / np.abs(observed[moveout[0]]))
    origin = np.zeros(2) if model.origin is None else np.asarray(model.origin)
    positions = rays.keys[:2] + origin[:, None]
    return RebuiltTerm(rays, positions, group.ravel(), DEPTH_WEIGHT * sigma[0] / relative, layers)
