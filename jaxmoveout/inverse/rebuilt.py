"""The rebuilt objective: interfaces follow from the picks, and only the media are fitted.

A pick holds a one-way zero-offset time τ0 (s), its slopes p1 and p2 (s/km), and an NMO ellipse. For
each trial of the media, τ0 and p are map-migrated to rebuild the interfaces, and the ellipses are
compared: Liu and Tsvankin (2019), equation 7; Grechka, Pech and Tsvankin (2002), equation 19.

The slopes fit by construction. The τ0 column carries the depth term: how far each mode puts the
reflector under its CMP (z) from where all modes together do (z̄), as τ0 + gain·(1 − z/z̄).

A model's numbers are all its parameters as one vector. The vector x holds the free ones, each
divided by its natural scale.
"""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.noise import Noise
from jaxmoveout.data.picks import MOVEOUT, PICKS, ZERO_OFFSET
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin
from jaxmoveout.earth.routes import Route
from jaxmoveout.inverse.system import System
from jaxmoveout.moveout.rebuild import picked_layers, rebuild_layers, require_fixed_axes
from jaxmoveout.numerics.arrays import AnyArray, PyTree, namespace, on_host, replaced
from jaxmoveout.numerics.batching import padded_count
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.forward_mode import evaluate, push_forward
from jaxmoveout.numerics.pytree import pytree, static, take
from jaxmoveout.numerics.status import first_failure
from jaxmoveout.numerics.tensors import dot, reciprocal
from jaxmoveout.parameters.naming import VectorLayout, values_of
from jaxmoveout.solver.linearization import Linear
from jaxmoveout.solver.noise import Whitening

DEPTH_WEIGHT = 0.5  # α of equation 7: the weight of the depth term beside the ellipses
FEWEST_RAYS = 16  # rays are padded to at least this many, so that small tables share a program


@pytree
class Rebuild:
    """A JAX function that rebuilds a model's interfaces from picks of τ0, p1 and p2.

    The rays are padded with ones of no weight.
    """

    route: Route
    positions: AnyArray  # (2, rays) in survey coordinates
    weight: AnyArray
    group: AnyArray  # rays with one CMP and reflector share a number
    layout: VectorLayout = static()
    layers: tuple[int, ...] = static()

    def __call__(self, numbers: AnyArray, measured: AnyArray) -> tuple[Array, Array]:
        """The rebuilt model's numbers followed by each ray's 1 − z/z̄, and each ray's status.

        ``measured`` (3, rays) holds τ0, p1 and p2. A ray's z is the depth, under its CMP, of the
        plane that is normal to it at its reflection point. z̄ is the mean z of its group.
        """
        picks = jnp.concatenate([self.positions, measured])
        model = self.layout.unflatten(numbers)
        model, foot = rebuild_layers(model, self.route, picks, self.weight, self.layers)
        assert foot is not None
        across = dot(foot.slowness[:2], foot.point[:2] - self.positions + model_origin(model))
        depth = foot.point[2] + across * reciprocal(foot.slowness[2])
        weighted = jnp.stack([depth * self.weight, jnp.asarray(self.weight)], 1)
        total, count = jax.ops.segment_sum(weighted, self.group, len(depth))[self.group].T
        mismatch = 1 - depth * count * reciprocal(total)
        return jnp.concatenate([values_of(model, self.layout), mismatch]), foot.status


@pytree
class RebuiltSystem(System):
    """A system whose rays run through the interfaces that are rebuilt from one table's picks."""

    _: KW_ONLY
    rebuild: Rebuild
    depth_gain: AnyArray  # (rows,), in s: what turns each pick's 1 − z/z̄ into a residual of τ0
    first: int = static()  # the place of the picks' first datum among all data
    columns: tuple[str, ...] = static()
    rebuilds: ClassVar[bool] = True

    def model(self, x: AnyArray, observed: AnyArray) -> PyTree:
        """The model at x, with its interfaces rebuilt from the observed picks."""
        return self.parameters.layout.unflatten(self._rebuilt(x, observed)[0])

    def predict(self, x: AnyArray, observed: AnyArray) -> Linear:
        """The predictions at a single x through the rebuilt interfaces, with no Jacobian."""
        numbers, mismatch, lost = self._rebuilt(x, observed)
        linear = self._predicted(numbers)
        return self._with_depth_term(linear, observed[None], mismatch[None], lost[None])

    def linearize(self, x: AnyArray, observed: AnyArray, rays: PyTree = None) -> Linear:
        """The predictions and their Jacobian at x (fits, free). The Jacobian includes how the
        rebuilt interfaces move with the media.
        """
        xp = namespace(x, observed)
        written, tangents = self.parameters.linearize(x)
        rebuilt = push_forward(
            self.rebuild, written, tangents, self._measured(observed), self.long_job
        )
        count, rows = written.shape[1], len(self.depth_gain)
        linear = self._linearized(rebuilt.values[:, :count], rebuilt.tangents[:, :count], rays)
        tau0 = self.depth_gain[None, :, None] * rebuilt.tangents[:, count : count + rows]
        jacobian = self._with_zero_offset(linear.dense(), xp.hstack([tau0, 0 * tau0, 0 * tau0]))
        linear = linear._replace(jacobian=self.parameters.over_x(jacobian, x))
        return self._with_depth_term(linear, observed, rebuilt.values[:, count:], rebuilt.status)

    def at_predicted_data(self, x: AnyArray, observed: AnyArray) -> tuple[Linear, AnyArray]:
        """The linearization where the data are the predictions at x, and those data.

        The interfaces are rebuilt from each model's own times and slopes.
        """
        predicted = System.linearize(self, x, observed).values
        return self.linearize(x, predicted), predicted

    def restricted(self, used: np.ndarray) -> tuple[System, np.ndarray]:
        """The whole system and all its data, since rebuilding needs every pick, used or not."""
        return self, np.ones(len(used), bool)

    def fitted_data(self) -> np.ndarray:
        """Which data the free parameters are to explain: all but the picks' τ0 and slopes."""
        kept = np.repeat(np.isin(self.columns, MOVEOUT), len(self.depth_gain))
        after = sum(self.sizes) - self.first - len(kept)
        return np.pad(kept, (self.first, after), constant_values=True)

    def error_root(
        self, root: AnyArray, frechet: AnyArray, whitening: Whitening, x: AnyArray, data: AnyArray
    ) -> AnyArray:
        """R (data, free), such that the data's errors give x the covariance Rᵀ·R.

        ``frechet`` is the whitened Jacobian F, ``root``ᵀ·``root`` is (FᵀF)⁻¹, and ``whitening`` is
        W. For G = (FᵀF)⁻¹·Fᵀ, most rows of R are those of Gᵀ. But errors in τ0 and p reach the
        residuals r only through the interfaces, so their rows are −σ·G·W·∂r/∂(τ0, p), by reverse
        mode.
        """
        xp, noise, rows = namespace(root), whitening.noise, len(self.depth_gain)
        gain = root.T @ root @ frechet.T
        zero_offset = self.first + np.arange(3 * rows)  # the places of τ0, p1 and p2
        written, rebuilt = self.parameters.all_numbers(x), self._rebuilt(x, data)[0]
        linear = self._linearized(rebuilt[None], np.eye(len(written))[None])
        by_number = self._with_zero_offset(linear.dense(noise.used), np.zeros((1, 1, 1)))[0]
        depth_term = replaced(np.zeros(len(frechet)), (zero_offset[:rows],), self.depth_gain)
        whitened = whitening(xp.hstack([by_number, depth_term[:, None]])[None])[0]
        by_mismatch = (gain * whitened[None, :, -1])[:, zero_offset[:rows]]
        cotangents = xp.hstack([gain @ whitened[:, :-1], by_mismatch])
        padding = padded_count(len(gain), FEWEST_RAYS) - len(gain), len(self.rebuild.weight) - rows
        cotangents = xp.pad(cotangents, [(0, size) for size in padding])
        pull = _pulled_back.for_job(long=False)
        pulled = on_host(pull(self.rebuild, written, self._measured(data), cotangents))
        sigma = (noise.sigma * noise.used.ravel())[None, zero_offset]
        through = -pulled[: len(gain), :, :rows].reshape(len(gain), -1) * sigma
        return replaced(gain, (..., zero_offset), through).T

    def _measured(self, observed: AnyArray) -> AnyArray:
        """τ0, p1 and p2 as (..., 3, padded rays), from the data (..., data)."""
        rows = len(self.depth_gain)
        rays = np.minimum(np.arange(len(self.rebuild.weight)), rows - 1)
        return observed[..., self.first + rows * np.arange(3)[:, None] + rays]

    def _rebuilt(self, x: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """All numbers of the model at x with its interfaces rebuilt from the ``observed`` picks,
        each ray's depth mismatch 1 − z/z̄, and each ray's status.
        """
        written = self.parameters.all_numbers(x)
        found, status = evaluate(self.rebuild, written, self._measured(observed), long_job=False)
        return found[: len(written)], found[len(written) :], status

    def _with_zero_offset(self, array: AnyArray, values: AnyArray) -> AnyArray:
        """An array (fits, data, ...) with other values in the places of τ0, p1 and p2."""
        places = slice(self.first, self.first + 3 * len(self.depth_gain))
        return replaced(array, (slice(None), places), values)

    def _with_depth_term(
        self, linear: Linear, data: AnyArray, mismatch: AnyArray, lost: AnyArray
    ) -> Linear:
        """The predictions with those of τ0, p1 and p2 replaced, so that the residual of τ0 is the
        depth term and those of the slopes are zero.

        ``mismatch`` holds each ray's 1 − z/z̄, and ``lost`` its status in the rebuilding.
        """
        xp, rows, first = namespace(linear, data), len(self.depth_gain), self.first
        term = xp.pad(self.depth_gain[None] * mismatch[:, :rows], [(0, 0), (0, 2 * rows)])
        values = self._with_zero_offset(linear.values, data[:, first : first + 3 * rows] + term)
        lost = xp.tile(lost[:, :rows], (1, len(self.columns)))
        lost = xp.pad(lost, [(0, 0), (first, values.shape[1] - first - lost.shape[1])])
        return linear._replace(values=values, status=first_failure(lost, linear.status))


def rebuilt_system(system: System, model: Model, datasets: list[Dataset], noise: Noise) -> System:
    """The `RebuiltSystem` for a problem's one table of picks, which is checked first.

    Every row needs τ0, p1 and p2, and must belong to a layer's bottom. The modes at one CMP and
    reflector share a z̄. Each pick's gain is α·σ(τ0)/e, for α = `DEPTH_WEIGHT` and the median
    relative error e of the first column of moveout.
    """
    index = [dataset.kind for dataset in datasets].index(PICKS)
    layout = system.parameters.layout
    picks = datasets[index]
    first = sum(system.sizes[:index])
    sigma = picks.sigma(noise)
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
    of_picks: dict = dict(depth_gain=DEPTH_WEIGHT * sigma[0] / relative, columns=picks.columns)
    return RebuiltSystem(**vars(system), **of_picks, rebuild=rebuild, first=first)


@compiled()
def _pulled_back(rebuild: Rebuild, numbers: AnyArray, picks: AnyArray, rows: AnyArray) -> Array:
    """``rows`` (k, outputs) times the Jacobian of ``rebuild`` with respect to the ``picks``
    (3, rays) of τ0, p1 and p2, as (k, 3, rays), by reverse mode.

    The outputs are the rebuilt model's numbers followed by each ray's 1 − z/z̄.
    """
    return jax.vmap(jax.vjp(lambda picks: rebuild(numbers, picks)[0], picks)[1])(rows)[0]
