"""The papers' objective: interfaces follow from τ0 and p, and only the media are fitted.

Liu and Tsvankin (2019), equation 7; Grechka, Pech and Tsvankin (2002), equation 19. The slopes fit
by construction. The τ0 column carries the depth term: how far each mode puts the reflector under
its CMP (z) from where all modes together do (z̄), as τ0 + gain·(1 − z/z̄).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.picks import MOVEOUT, ZERO_OFFSET
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.routes import Route
from jaxmoveout.moveout.rebuild import picked_layers, rebuild_layers, require_fixed_axes
from jaxmoveout.numerics.arrays import AnyArray, namespace, on_host
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.forward_mode import Pushed, evaluate, push_forward
from jaxmoveout.numerics.pytree import pytree, static, take
from jaxmoveout.numerics.status import first_failure
from jaxmoveout.numerics.tensors import dot, reciprocal
from jaxmoveout.parameters.naming import Layout, values_of

DEPTH_WEIGHT = 0.5  # the paper's α
FEWEST_RAYS = 16


@pytree
class Rebuild:
    """From a model's numbers and (τ0, p1, p2) to its rebuilt numbers, then each ray's 1 − z/z̄.

    The rays are padded with ones of no weight.
    """

    route: Route
    positions: AnyArray  # (2, rays) in survey coordinates
    weight: AnyArray
    group: AnyArray  # rays with one CMP and reflector share a number
    layout: Layout = static()
    layers: tuple[int, ...] = static()

    def __call__(self, numbers: AnyArray, measured: AnyArray) -> tuple[Array, Array]:
        picks, model = jnp.concatenate([self.positions, measured]), self.layout.unflatten(numbers)
        model, foot = rebuild_layers(model, self.route, picks, self.weight, self.layers)
        assert foot is not None
        across = dot(foot.slowness[:2], foot.point[:2] - self.positions + model_origin(model))
        depth = foot.point[2] + across * reciprocal(foot.slowness[2])
        weighted = jnp.stack([depth * self.weight, jnp.asarray(self.weight)], 1)
        total, count = jax.ops.segment_sum(weighted, self.group, len(depth))[self.group].T
        mismatch = 1 - depth * count * reciprocal(total)
        return jnp.concatenate([values_of(model, self.layout), mismatch]), foot.status


@pytree
class RebuiltPicks:
    """Where the picks lie among a problem's data, and what takes the place of their τ0 and p."""

    rebuild: Rebuild
    depth_gain: AnyArray
    first: int = static()  # of the picks' data
    columns: tuple[str, ...] = static()

    @property
    def rows(self) -> int:
        return len(self.depth_gain)

    def measured(self, observed: AnyArray) -> AnyArray:
        """τ0, p1 and p2 as (..., 3, padded rays), from the data (..., data)."""
        rays = np.minimum(np.arange(len(self.rebuild.weight)), self.rows - 1)
        return observed[..., self.first + self.rows * np.arange(3)[:, None] + rays]

    def rebuilt(self, numbers: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The result of `Rebuild`, with its status."""
        return evaluate(self.rebuild, numbers, self.measured(observed), long_job=False)

    def linearize(
        self, numbers: AnyArray, tangents: AnyArray, observed: AnyArray, long_job: bool
    ) -> Pushed:
        return push_forward(self.rebuild, numbers, tangents, self.measured(observed), long_job)

    def with_depth_term(
        self,
        values: AnyArray,
        status: AnyArray,
        observed: AnyArray,
        found: tuple[AnyArray, AnyArray],
    ) -> tuple[AnyArray, AnyArray]:
        """All predictions and statuses (lanes, data), given the mismatches and their statuses."""
        xp, (mismatch, lost) = namespace(values, observed), (one[:, : self.rows] for one in found)
        start, slopes, end = self.first, self.first + self.rows, self.first + 3 * self.rows
        tau0 = observed[:, start:slopes] + self.depth_gain[None] * mismatch
        values = xp.hstack([values[:, :start], tau0, observed[:, slopes:end], values[:, end:]])
        lost = xp.tile(lost, (1, len(self.columns)))
        lost = xp.pad(lost, [(0, 0), (start, status.shape[1] - start - lost.shape[1])])
        return values, first_failure(lost, status)

    def with_depth_rows(self, jacobian: AnyArray, of_mismatch: AnyArray) -> AnyArray:
        xp, end = namespace(jacobian), self.first + 3 * self.rows
        tau0 = self.depth_gain[None, :, None] * of_mismatch[:, : self.rows]
        return xp.hstack([jacobian[:, : self.first], tau0, 0 * tau0, 0 * tau0, jacobian[:, end:]])

    def is_moveout(self, data: int) -> np.ndarray:
        """Which data are not the picks' τ0, slopes or values along a line's slope."""
        kept = np.repeat(np.isin(self.columns, MOVEOUT), self.rows)
        return np.pad(kept, (self.first, data - self.first - len(kept)), constant_values=True)

    def pulled_back(self, numbers: AnyArray, observed: AnyArray, cotangents: AnyArray) -> AnyArray:
        """From cotangents (n, results) of `Rebuild` to those of τ0, p1 and p2, (n, 3·rows)."""
        xp, count = namespace(cotangents), len(cotangents)
        padded = xp.pad(cotangents, [(0, padded_count(count, FEWEST_RAYS) - count), (0, 0)])
        pull = _pulled_back.for_job(long=False)
        found = on_host(pull(self.rebuild, numbers, self.measured(observed), padded))
        return found[:count, :, : self.rows].reshape(count, -1)


def rebuilt_picks(
    model: Model, layout: Layout, picks: Dataset, sigma: np.ndarray, first: int
) -> RebuiltPicks:
    """``sigma`` is (columns, rows)."""
    rows, observed, count = picks.source, picks.observed, picks.table.rows
    assert isinstance(rows, Rows)
    moveout = [i for i, name in enumerate(picks.columns) if name in MOVEOUT]
    if picks.columns[:3] != ZERO_OFFSET or np.isnan(observed[:3]).any() or not moveout:
        raise InputError("rebuilding interfaces needs tau0, p1 and p2 in every row, and ellipses")
    if rows.route.reflector.max() > len(model.layers):
        raise InputError("only layers' bottoms can be rebuilt; use the joint objective for paths")
    require_fixed_axes(model)
    places = np.vstack([rows.keys[:2], rows.route.reflector])
    group = np.unique(places, axis=1, return_inverse=True)[1].ravel()
    rays = np.arange(padded_count(count, FEWEST_RAYS))
    route, positions, group = take((rows.route, rows.keys[:2] + rows.origin[:, None], group), rays)
    layers = picked_layers(model, rows.route)
    rebuild = Rebuild(route, positions, 1.0 * (rays < count), group, layout, layers)
    # As in equation 7, a relative error in depth counts α times as much as one in the ellipse.
    relative = np.nanmedian(sigma[moveout[0]] / np.abs(observed[moveout[0]]))
    return RebuiltPicks(rebuild, DEPTH_WEIGHT * sigma[0] / relative, first, picks.columns)


@compiled()
def _pulled_back(
    rebuild: Rebuild, numbers: AnyArray, measured: AnyArray, cotangents: AnyArray
) -> Array:
    _, pull = jax.vjp(lambda measured: rebuild(numbers, measured)[0], measured)
    return jax.vmap(pull)(cotangents)[0]
