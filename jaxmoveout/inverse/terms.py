"""Predictions for one table, one function or the priors, and their Jacobians.

A term sees a model as its numbers, and the free parameters only through their tangents. So none
of its compiled programs depends on what is free.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.kind import ColumnKernel
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.routes import Route
from jaxmoveout.numerics.arrays import (
    AnyArray,
    PyTree,
    added_up,
    concatenated,
    is_traced,
    namespace,
)
from jaxmoveout.numerics.devices import rays_per_block
from jaxmoveout.numerics.forward_mode import Pushed, evaluate, fingerprint, push_forward
from jaxmoveout.numerics.pytree import part, pytree, static, take
from jaxmoveout.numerics.sparse import Sparse, sparse_rows
from jaxmoveout.numerics.status import Status
from jaxmoveout.parameters.naming import Layout
from jaxmoveout.parameters.slots import Slots, for_each_fit
from jaxmoveout.rays.blocks import differentiate_rays, padded, trace_rays
from jaxmoveout.rays.kernels import Derivatives
from jaxmoveout.rays.ray import is_simple, no_rays, with_legs

BLOCKS_PER_PIECE = 4
# From the numbers, their tangents and whether the job is long, to values, statuses and a Jacobian.
SparseRows = tuple[AnyArray, AnyArray, Sparse]
SparseLinearize = Callable[[np.ndarray, Sparse, bool], SparseRows]
Pieces = Iterator[tuple[np.ndarray, SparseLinearize]]


@pytree
class RayTerm:
    """Some columns of a table. Its data run column by column, in the table's order of rows.

    Its rays are sorted by their paths, the shortest first, so that a block skips what legs it can.
    """

    slots: Slots
    route: Route
    keys: AnyArray
    order: AnyArray | None  # each datum's place among the kernel's values, unless it is the same
    shift: AnyArray  # (columns,), back to survey coordinates
    kernel: ColumnKernel = static()
    paths: tuple[int, ...] = static()  # how many rays take each
    searches: bool = static()  # for its rays, so that earlier ones are a better start

    def no_rays(self, fits: int) -> np.ndarray:
        """Packed rays (fits, rays, ...), none of which was found."""
        none = np.moveaxis(no_rays(self.route), -1, 0)
        return np.broadcast_to(none, (fits, *none.shape))

    def predict(self, numbers: AnyArray, long_job: bool) -> tuple[AnyArray, AnyArray]:
        model = self.slots.filled(numbers[None])
        values, status = trace_rays(self.kernel, model, self.route, self.keys, long_job)[:2]
        return part(self._as_data(values[None], status[None]), 0)

    def linearize(
        self, numbers: AnyArray, tangents: AnyArray, long_job: bool, earlier: AnyArray | None
    ) -> tuple[Pushed, PyTree]:
        """For numbers (fits, numbers) and their Jacobian (fits or 1, numbers, free). Also the
        packed rays, if it starts from ``earlier`` ones.
        """
        xp, fits = namespace(self, numbers), len(numbers)
        route = self.route if is_traced((self, numbers)) else padded(self.route)
        model, keys = self.slots.filled(numbers), self.keys.repeat(fits, -1)
        if earlier is not None:
            earlier = earlier.transpose(2, 3, 4, 1, 0).reshape(*earlier.shape[2:], -1)
        routes = for_each_fit(route, fits)
        found = differentiate_rays(self.kernel, model, routes, keys, long_job, earlier)
        found = jax.tree.map(lambda one: one.reshape(-1, fits, *one.shape[1:]), found)
        values, status, by_slot = found[:3]

        # The chain rule, path by path: its rays all cross the same numbers.
        ends = np.cumsum(self.paths)
        crossed = self.slots.along(take(route, ends - 1))
        tangents = xp.concatenate([xp.zeros_like(tangents[:, :1]), tangents], 1)
        by_path = [
            (by_slot[end - count : end] @ tangents[:, crossed[path]][None]).transpose(1, 2, 0, 3)
            for path, (end, count) in enumerate(zip(ends, self.paths, strict=True))
        ]
        jacobian, controls = concatenated(by_path, axis=2), self.slots.places.controls
        if controls is not None:
            by_control = _by_control(found, len(controls))
            jacobian = jacobian + by_control @ tangents[:, controls][:, None]
        data = self._as_data(values.transpose(1, 2, 0), status.T)
        rays = None if found.rays is None else self._unpadded(found.rays).swapaxes(0, 1)
        return Pushed(*data, self._in_order(jacobian)), rays

    def restricted(self, rows: np.ndarray) -> "RayTerm":
        """For those of the table's rows that are true."""
        count, size = len(rows), len(self.shift) * len(rows)
        order = np.arange(size) if self.order is None else np.asarray(self.order)
        column, ray = np.divmod(order[np.tile(rows, len(self.shift))], count)
        kept, ray = np.unique(ray, return_inverse=True)
        path = np.searchsorted(np.cumsum(self.paths), kept, side="right")
        paths = tuple(np.unique(path, return_counts=True)[1].tolist())
        route, keys = take((self.route, self.keys), kept)
        return replace(self, route=route, keys=keys, order=column * len(kept) + ray, paths=paths)

    def pieces(self, size: int, long_job: bool, packed: np.ndarray | None) -> Pieces:
        """Some of the term's ``size`` data at a time, each with the function that linearizes it.

        That starts from the ``packed`` rays of a single fit, and renews them in place.
        """
        count = self.keys.shape[1]
        step = BLOCKS_PER_PIECE * rays_per_block(long_job) * (1 if long_job else 2)
        datum = np.full((len(self.kernel.names), count), -1)  # of each of the kernel's values
        datum.flat[np.arange(size) if self.order is None else self.order] = np.arange(size)
        columns = np.flatnonzero(datum[:, 0] >= 0)
        for first in range(0, count, step):
            data = datum[columns, first : first + step].T
            rays, shift = first + np.arange(len(data)), np.asarray(self.shift)[data // count]
            yield data.ravel(), partial(self._sparsely, (rays, columns, shift, packed))

    def _sparsely(
        self, piece: tuple, numbers: np.ndarray, tangents: Sparse, long_job: bool
    ) -> SparseRows:
        rays, columns, shift, packed = piece
        route, model = padded(take(self.route, rays)), self.slots.filled(numbers[None])
        earlier = None if packed is None else np.moveaxis(packed[0, rays], 0, -1)
        found = differentiate_rays(self.kernel, model, route, self.keys[:, rays], long_job, earlier)
        if found.rays is not None:
            packed[0, rays] = self._unpadded(found.rays)
        entries, places = found.by_slot[:, columns], self.slots.along(route)
        if (controls := self.slots.places.controls) is not None:
            assert found.by_control is not None and found.controls is not None
            entries = np.concatenate([entries, found.by_control[:, columns]], 2)
            places = np.hstack([places, controls[found.controls % len(controls)]])
        status = _for_fits(found.status)
        counts = (places > 0) & (status == 0)[:, None]
        entries = np.where(counts[:, None], entries, 0).reshape(-1, places.shape[1])
        places = np.maximum(places - 1, 0).repeat(len(columns), 0)
        values, status = found.values[:, columns] + shift, status.repeat(len(columns))
        jacobian = sparse_rows(entries, places, len(numbers)) @ tangents
        return np.ravel(values), np.asarray(status), jacobian

    def _unpadded(self, rays: AnyArray) -> AnyArray:
        """Packed rays (..., legs + 2, numbers, branches), with no more legs than the route has."""
        xp = namespace(rays)
        return xp.moveaxis(with_legs(xp.moveaxis(rays, -3, 0), len(self.route.medium)), 0, -3)

    def _as_data(self, values: AnyArray, status: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Each (fits, data), from values (fits, columns, rays) and statuses (fits, rays)."""
        xp = namespace(self, values)
        shift = xp.repeat(self.shift, values.shape[2])[None]
        status = xp.broadcast_to(_for_fits(status)[:, None], values.shape)
        return self._in_order(values) + shift, self._in_order(status)

    def _in_order(self, array: AnyArray) -> AnyArray:
        """(fits, data, ...) from (fits, columns, rays, ...)."""
        flat = array.reshape(len(array), -1, *array.shape[3:])
        return flat if self.order is None else namespace(self, flat).take(flat, self.order, 1)


def _for_fits(status: AnyArray) -> AnyArray:
    """The shadow of a wedge's edge sweeps over picks as a fit moves it, and must not lose them."""
    return status * (status != Status.WEDGE_EDGE)


def _by_control(found: Derivatives, count: int) -> AnyArray:
    """(fits, columns, rays, all controls), from each ray's few, (rays, fits, ...)."""
    assert found.by_control is not None and found.controls is not None
    values = found.by_control.transpose(1, 2, 0, 3)
    rows = np.arange(np.prod(values.shape[:3])).reshape(*values.shape[:3], 1)
    places = rows * count + (found.controls % count).transpose(1, 0, 2)[:, None]
    return added_up(values, places, rows.size * count).reshape(*values.shape[:3], count)


class FunctionTerm:
    """A pytree that is a JAX function of the numbers. Its cost is unknown, so it is optimized."""

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        raise NotImplementedError

    def predict(self, numbers: AnyArray, long_job: bool) -> tuple[AnyArray, AnyArray]:
        return evaluate(self, numbers)

    def linearize(self, numbers: AnyArray, tangents: AnyArray, long_job: bool) -> Pushed:
        return push_forward(self, numbers, tangents)

    def pieces(self, size: int, long_job: bool, packed: np.ndarray | None) -> Pieces:
        yield np.arange(size), self._sparsely

    def _sparsely(self, numbers: np.ndarray, tangents: Sparse, long_job: bool) -> SparseRows:
        values, status, rows = part(push_forward(self, numbers[None], tangents.toarray()[None]), 0)
        rows, columns = np.where(status[:, None] == 0, rows, 0), np.indices(rows.shape)[1]
        return np.asarray(values), np.asarray(status), sparse_rows(rows, columns, rows.shape[1])


@pytree
class MeasuredTerm(FunctionTerm):
    measurements: Measurements
    layout: Layout = static()
    fingerprint: str = static("")

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        return self.measurements.predict(self.layout.unflatten(numbers), None)


@pytree
class PriorTerm(FunctionTerm):
    """Priors are data that are linear in the numbers: each is Σ factors·numbers[places]."""

    places: AnyArray  # (priors, terms)
    factors: AnyArray

    def predict(self, numbers: AnyArray, long_job: bool) -> tuple[AnyArray, AnyArray]:
        return (numbers[self.places] * self.factors).sum(1), np.zeros(len(self.places), np.int32)

    def linearize(self, numbers: AnyArray, tangents: AnyArray, long_job: bool) -> Pushed:
        xp, factors = namespace(self, numbers, tangents), self.factors[None]
        values = (xp.take(numbers, self.places, 1) * factors).sum(2)
        rows = (xp.take(tangents, self.places, 1) * factors[..., None]).sum(2)
        status = np.zeros(values.shape, np.int32)
        return Pushed(values, status, xp.broadcast_to(rows, (*values.shape, rows.shape[2])))

    def _sparsely(self, numbers: np.ndarray, tangents: Sparse, long_job: bool) -> SparseRows:
        rows = sparse_rows(np.asarray(self.factors), np.asarray(self.places), len(numbers))
        return *self.predict(numbers, long_job), rows @ tangents


Term = RayTerm | FunctionTerm


def term_of(dataset: Dataset, layout: Layout, slots: Slots | None) -> Term:
    rows = dataset.source
    if not isinstance(rows, Rows):
        term = MeasuredTerm(Measurements(rows.function), layout)
        return replace(term, fingerprint=fingerprint(term, np.zeros(len(layout.names))))
    assert slots is not None  # only a Model predicts a table
    crossed = np.vstack([rows.route.legs, rows.route.medium, rows.route.interface])
    _, path, counts = np.unique(crossed, axis=1, return_inverse=True, return_counts=True)
    order, kernel = np.argsort(path.ravel(), kind="stable"), rows.kind.kernel(dataset.columns)
    columns = np.array([kernel.names.index(name) for name in dataset.columns])
    places = (columns[:, None] * len(order) + np.argsort(order)).ravel()
    same = np.array_equal(places, np.arange(len(kernel.names) * len(order)))
    route, keys = take((rows.route, rows.keys), order)
    shift, paths = rows.shift(dataset.columns)[:, 0], tuple(counts.tolist())
    simple = is_simple(slots.places.media, slots.places.interfaces)
    searches = rows.kind.searches is not None and (rows.kind.searches == "always" or not simple)
    return RayTerm(slots, route, keys, None if same else places, shift, kernel, paths, searches)
