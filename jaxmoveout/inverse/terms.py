"""Predictions for one table, one function or the priors, and their Jacobians.

A term sees a model as its numbers: all its parameters as one vector. It sees the free parameters x
only through ``tangents``, the Jacobian of the numbers with respect to x. So none of its compiled
programs depends on what is free. A status is zero where a value could be predicted.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.kind import ColumnKernel
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.packing import PackedModel
from jaxmoveout.earth.routes import Route
from jaxmoveout.numerics.arrays import AnyArray, PyTree, concatenated, namespace, scatter_add
from jaxmoveout.numerics.devices import rays_per_batch
from jaxmoveout.numerics.forward_mode import evaluate, fingerprint, pull_back, push_forward
from jaxmoveout.numerics.parallel import Client, on_cores, run_chunks
from jaxmoveout.numerics.pytree import joined, part, pytree, static, take
from jaxmoveout.numerics.sparse import Sparse, sparse_matrix, sparse_rows, stacked
from jaxmoveout.numerics.status import status_for_fits
from jaxmoveout.parameters.controls import Pairs, control_pairs
from jaxmoveout.parameters.naming import VectorLayout
from jaxmoveout.parameters.priors import Scales
from jaxmoveout.parameters.slots import Slots, for_each_fit
from jaxmoveout.rays.batches import differentiate_rays, padded_route, trace_rays
from jaxmoveout.solver.normal import MOST_FORMED

BATCHES_PER_PIECE = 4  # batches of rays in one task of a core or a worker
# the floor of a prior's divisor: a bottom that is still to be built lies at depth zero
LEAST_SCALE = 0.1
# Values, their statuses, their Jacobian, and the rays that the next linearization can start from.
Linearized = tuple[AnyArray, AnyArray, "AnyArray | Sparse", PyTree]


class Term:
    """One part of a problem's data, as a function of the model's numbers. Each term is a pytree.

    By default it is a JAX function, ``__call__``, which is differentiated by autodiff. Its cost is
    unknown, so its program is optimized.
    """

    cost: int = 0  # in rays; a function of the user's counts one for each value

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        raise NotImplementedError

    def predict(self, numbers: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The values (data,) and their statuses, for one model's numbers."""
        return evaluate(self, numbers)

    def linearize(self, numbers: AnyArray, tangents: AnyArray) -> Linearized:
        """The values and statuses (fits, data), the Jacobian (fits, data, free) and any rays, for
        numbers (fits, numbers) whose own Jacobian is ``tangents`` (fits or 1, numbers, free).
        """
        return *push_forward(self, numbers, tangents), None

    def sparsely(self, numbers: np.ndarray, tangents: Sparse) -> Linearized:
        """The values and statuses (1, data) of a single fit, its sparse Jacobian (data, free), and
        any rays. Very many parameters need reverse mode.
        """
        if tangents.shape[1] > MOST_FORMED:
            values, status = self.predict(numbers)
            columns = np.arange(len(numbers))
            batches = map(np.nan_to_num, pull_back(self, numbers, len(values)))
            rows = stacked(
                [sparse_rows(batch, columns, len(numbers)) @ tangents for batch in batches]
            )
            return values[None], status[None], rows, None
        values, status, rows = push_forward(self, numbers[None], tangents.toarray()[None])
        rows, free = np.where(status[..., None] == 0, rows, 0), rows.shape[2]
        return values, status, sparse_rows(rows, np.arange(free), free), None


@pytree
class RayTerm(Term):
    """The term of a table, whose values come from traced rays. Its data run column by column, in
    the table's order of rows.

    Its rays are sorted by their paths, the shortest first, so that a batch skips what legs it can.
    """

    slots: Slots
    route: Route
    keys: AnyArray
    order: AnyArray | None  # each datum's place among the kernel's values, unless it is the same
    shift: AnyArray  # (columns,), back to survey coordinates
    kernel: ColumnKernel = static()
    cost: int = static()
    paths: tuple[int, ...] = static()  # how many rays take each path
    # whether it searches for its rays, so that earlier ones are a better start
    searches: bool = static()
    long_job: bool = static(False)
    earlier: PyTree = None  # rays (fits, rays, ...) to start from
    client: Client | None = static(None)

    def predict(self, numbers: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The values (data,) and their statuses, from the rays through one model's numbers."""
        model = self.slots.filled(numbers[None])
        values, status = trace_rays(self.kernel, model, self.route, self.keys, self.long_job)[:2]
        return part(self._as_data(values[None], status[None]), 0)

    def linearize(self, numbers: AnyArray, tangents: AnyArray) -> Linearized:
        """The values and statuses (fits, data), the dense Jacobian (fits, data, free) and the rays.

        The kernel differentiates each ray with respect to the numbers that it crosses. The chain
        rule with ``tangents`` (fits or 1, numbers, free) leads from those to the free parameters.
        """
        xp, fits = namespace(self, numbers), len(numbers)
        route = padded_route(self.route, numbers)
        model, rays = self.slots.filled(numbers), for_each_fit(route, fits)
        keys, old_rays = self.keys.repeat(fits, -1), self.earlier
        old_rays = (
            None if old_rays is None else old_rays.swapaxes(0, 1).reshape(-1, *old_rays.shape[2:])
        )
        found = differentiate_rays(self.kernel, model, rays, keys, self.long_job, old_rays)
        pairs = list(
            control_pairs(self.slots.places, take(route, np.arange(len(rays.legs)) // fits), found)
        )
        by_ray = found.values, found.status, found.by_slot, found.rays
        values, status, by_slot, new_rays = jax.tree.map(
            lambda array: array.reshape(-1, fits, *array.shape[1:]), by_ray
        )

        # The chain rule, path by path: its rays all cross the same numbers.
        ends = np.cumsum(self.paths)
        crossed = self.slots.along(take(route, ends - 1))
        tangents = xp.concatenate([xp.zeros_like(tangents[:, :1]), tangents], 1)
        by_path = [
            (by_slot[end - count : end] @ tangents[:, crossed[path]][None]).transpose(1, 2, 0, 3)
            for path, (end, count) in enumerate(zip(ends, self.paths, strict=True))
        ]
        jacobian = concatenated(by_path, axis=2)
        if pairs and (places := self.slots.places.controls) is not None:
            shape = len(found.values), values.shape[2], len(places)
            by_control = sum(
                scatter_add(pair.values, pair.ray, pair.places, shape) for pair in pairs
            )
            by_control = xp.reshape(by_control, (*values.shape, -1)).transpose(1, 2, 0, 3)
            jacobian += by_control @ tangents[:, places][:, None]
        data = self._as_data(values.transpose(1, 2, 0), status.T)
        return (
            *data,
            self._in_order(jacobian),
            None if new_rays is None else new_rays.swapaxes(0, 1),
        )

    def restricted(self, rows: np.ndarray) -> "RayTerm":
        """The term for only those of the table's rows that the mask ``rows`` marks."""
        count, size = len(rows), len(self.shift) * len(rows)
        order = np.arange(size) if self.order is None else np.asarray(self.order)
        column, ray = np.divmod(order[np.tile(rows, len(self.shift))], count)
        kept, ray = np.unique(ray, return_inverse=True)
        path = np.searchsorted(np.cumsum(self.paths), kept, side="right")
        paths = tuple(np.unique(path, return_counts=True)[1].tolist())
        route, keys = take((self.route, self.keys), kept)
        order = column * len(kept) + ray
        return replace(self, route=route, keys=keys, order=order, cost=len(kept), paths=paths)

    def sparsely(self, numbers: np.ndarray, tangents: Sparse) -> Linearized:
        """The values and statuses (1, data) of a single fit, its sparse Jacobian (data, free) and
        its rays. They are traced a few batches at a time, on all cores or on a cluster.
        """
        model, count = self.slots.filled(numbers[None]), self.keys.shape[1]
        step = BATCHES_PER_PIECE * rays_per_batch(self.long_job) * (1 if self.long_job else 2)
        pieces = (
            (*take((self.route, self.keys), piece), part(self.earlier, (0, piece)))
            for piece in np.split(np.arange(count), np.arange(step, count, step))
        )
        shared = _SparseJob(self.kernel, self.slots, model, tangents, self.long_job)
        if self.client is None:
            found = list(on_cores(partial(_sparse_rows, shared), list(pieces)))
        else:
            results = dict(run_chunks(_sparse_rows, shared, pieces, self.client))
            found = [results.pop(index) for index in sorted(results)]
        values, status, new_rays, rows = zip(*found, strict=True)
        order = self._in_order(np.arange(count * values[0].shape[2]).reshape(count, -1).T[None])[0]
        data = self._as_data(joined(values, 1).swapaxes(1, 2), joined(status, 1))
        del found  # the Jacobian is large, so each copy goes as soon as the next is made
        rows = stacked(rows)
        return *data, rows[order], part(joined(new_rays), None)

    def _as_data(self, values: AnyArray, status: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The kernel's values (fits, columns, rays) and statuses (fits, rays) as data: each (fits,
        data), in the table's order and in survey coordinates.
        """
        xp = namespace(self, values)
        shift = xp.repeat(self.shift, values.shape[2])[None]
        status = xp.broadcast_to(status_for_fits(status)[:, None], values.shape)
        return self._in_order(values) + shift, self._in_order(status)

    def _in_order(self, array: AnyArray) -> AnyArray:
        """An array (fits, columns, rays, ...) in the order of the data, as (fits, data, ...)."""
        flat = array.reshape(len(array), -1, *array.shape[3:])
        return flat if self.order is None else namespace(self, flat).take(flat, self.order, 1)


class _SparseJob(NamedTuple):
    """What all rays of one sparse linearization share."""

    kernel: ColumnKernel
    slots: Slots
    model: PackedModel
    tangents: Sparse  # the Jacobian of the numbers with respect to x
    long_job: bool


def _sparse_rows(job: _SparseJob, rays: tuple[Route, AnyArray, PyTree]) -> tuple:
    """Trace and differentiate some rays, given as their route, keys and earlier rays.

    It returns their values, their statuses, the new rays, and the sparse Jacobian with respect to
    x, which has a row for each predicted column of each ray. A ray that failed has zeros there.
    """
    route, keys, earlier = rays
    places = job.slots.places
    route = padded_route(route)
    found = differentiate_rays(job.kernel, job.model, route, keys, job.long_job, earlier)
    numbered = [Pairs(np.arange(keys.shape[1]), job.slots.along(route), found.by_slot)]
    for pairs in control_pairs(places, route, found):
        numbered.append(pairs._replace(places=np.asarray(places.controls)[pairs.places]))
    has_ray = status_for_fits(found.status) == 0
    rows = sum(_as_rows(pairs, has_ray, job.tangents.shape[0]) for pairs in numbered)
    return found.values[None], found.status[None], found.rays, rows @ job.tangents


def _as_rows(pairs: Pairs, valid: AnyArray, numbers: int) -> Sparse:
    """Derivatives as a sparse matrix (rays · columns, ``numbers``), with a row for each predicted
    column of each ray. A ray that is not ``valid`` (rays,) has zeros.

    ``pairs`` holds ray indices (n,), places (n, k) among the model's numbers, and the derivatives
    (n, columns, k) with respect to those. Places count from 1, and 0 is no number. Repeated entries
    add up.
    """
    ray, places, values = pairs
    values, columns = np.where((places > 0)[:, None], values, 0), values.shape[1]
    rows = sparse_rows(values, np.maximum(places - 1, 0)[:, None], numbers)
    target = (columns * ray[:, None] + np.arange(columns)).ravel()
    kept = np.flatnonzero(valid[ray].repeat(columns))
    shape = len(valid) * columns, len(target)
    return sparse_matrix(np.ones(len(kept)), target[kept], kept, shape) @ rows


@pytree
class MeasuredTerm(Term):
    """The term of a user's `Measurements`, whose function gets the model of the numbers."""

    measurements: Measurements
    layout: VectorLayout = static()
    cost: int = static()
    fingerprint: str = static("")

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        return self.measurements.predict(self.layout.unflatten(numbers), None)


@pytree
class PriorTerm(Term):
    """The term of the priors. They are data of the form L/s, where L = Σ factors·numbers[places]
    and s is the prior's divisor from `Scales`, a depth or a velocity relative to its starting
    value. So

        δ(L/s) = (δL − δs·L/s)/s
    """

    places: AnyArray  # (priors, terms)
    factors: AnyArray
    scales: Scales | None = None

    def predict(self, numbers: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The values L/s (priors,) for one model's numbers, and statuses that are all ok."""
        values = self._values(numbers[None])[0][0]
        return values, np.zeros(len(values), np.int32)

    def linearize(self, numbers: AnyArray, tangents: AnyArray) -> Linearized:
        """The values L/s (fits, priors), their statuses, their dense Jacobian, and no rays."""
        xp = namespace(self, numbers, tangents)
        values, by_sum, by_scale = self._values(numbers)

        def change(places: AnyArray, factors: AnyArray) -> AnyArray:
            return (xp.take(tangents, places, 1) * factors[None, ..., None]).sum(2)

        rows = change(self.places, self.factors) * by_sum[..., None]
        if self.scales:
            rows += xp.take(change(*self.scales[1:3]), self.scales.group, 1) * by_scale[..., None]
        return values, np.zeros(values.shape, np.int32), rows, None

    def sparsely(self, numbers: np.ndarray, tangents: Sparse) -> Linearized:
        """The values L/s of a single fit, their statuses, their sparse Jacobian, and no rays."""
        values, by_sum, by_scale = map(np.asarray, self._values(numbers[None]))
        rows = sparse_rows(
            np.asarray(self.factors) * by_sum.T, np.asarray(self.places), len(numbers)
        )
        if self.scales:
            group, places, factors, _ = map(np.asarray, self.scales)
            of_groups = sparse_rows(factors, places, len(numbers))
            rows = rows + sparse_rows(by_scale.T, group[:, None], len(places)) @ of_groups
        return values, np.zeros(values.shape, np.int32), rows @ tangents, None

    def _values(self, numbers: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """L/s (fits, priors), and its derivatives with respect to L and to s. The divisor s is 1
        with no ``scales``, and never less than `LEAST_SCALE`.
        """
        xp = namespace(self, numbers)
        values = (xp.take(numbers, self.places, 1) * self.factors[None]).sum(2)
        if not self.scales:
            return values, xp.ones_like(values), xp.zeros_like(values)
        group, places, factors, offset = self.scales
        scale = ((xp.take(numbers, places, 1) * factors[None]).sum(2) + offset[None])[:, group]
        inverse = 1 / xp.maximum(scale, LEAST_SCALE)
        return values * inverse, inverse, -values * inverse**2 * (scale > LEAST_SCALE)


def term_of(dataset: Dataset, layout: VectorLayout, slots: Slots | None) -> Term:
    """The term that predicts a dataset: a `RayTerm` with its rays sorted by path for a table, or a
    `MeasuredTerm` for a user's function.

    ``layout`` turns the numbers back into a model, and ``slots`` packs them for ray tracing. A
    ray's path is the sequence of media and interfaces that it crosses.
    """
    rows = dataset.source
    if not isinstance(rows, Rows):
        term = MeasuredTerm(Measurements(rows.function), layout, dataset.observed.size)
        return replace(term, fingerprint=fingerprint(term, np.zeros(len(layout.names))))
    assert slots is not None  # only a Model predicts a table
    crossed = np.vstack([rows.route.legs, rows.route.medium, rows.route.interface])
    _, path, counts = np.unique(crossed, axis=1, return_inverse=True, return_counts=True)
    order = np.argsort(path.ravel(), kind="stable")
    kernel = rows.kind.kernel(dataset.columns)
    columns = np.array([kernel.names.index(name) for name in dataset.columns])
    places = (columns[:, None] * len(order) + np.argsort(order)).ravel()
    same = np.array_equal(places, np.arange(len(kernel.names) * len(order)))
    route, keys = take((rows.route, rows.keys), order)
    shift, paths = rows.shift(dataset.columns)[:, 0], tuple(counts.tolist())
    arrays = route, keys, None if same else places, shift
    return RayTerm(slots, *arrays, kernel, len(order), paths, rows.kind.searches(slots.places))
