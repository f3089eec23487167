"""Predictions for one table or one function, and their Jacobians.

A term sees a model as its numbers, and the free parameters only through their tangents. So none
of its compiled programs depends on what is free.
"""

import numpy as np
from jax import Array

from jaxmoveout.data.datasets import Dataset
from jaxmoveout.data.kind import ColumnKernel
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.rows import Rows
from jaxmoveout.earth.routes import Route
from jaxmoveout.numerics.arrays import AnyArray, is_traced, namespace, on_host
from jaxmoveout.numerics.compiling import compiled
from jaxmoveout.numerics.forward_mode import Pushed, push_forward
from jaxmoveout.numerics.pytree import joined, pytree, static, take
from jaxmoveout.parameters.naming import Layout
from jaxmoveout.parameters.slots import Slots, for_lanes, slots_of
from jaxmoveout.rays.blocks import differentiate_rays, padded, trace_rays


@pytree
class RayTerm:
    """Some columns of a table. Its data run column by column, in the table's order of rows.

    Its rays are sorted by their paths, the shortest first, so that a block skips what legs it can.
    """

    slots: Slots
    route: Route
    keys: AnyArray
    ray_of_row: AnyArray
    shift: AnyArray  # (columns, 1), back to survey coordinates
    kernel: ColumnKernel = static()
    columns: tuple[int, ...] = static()  # among the kernel's
    paths: tuple[int, ...] = static()  # how many rays take each

    def predict(self, numbers: AnyArray, long_job: bool) -> tuple[AnyArray, AnyArray]:
        model = self.slots.filled(numbers[None])
        values, status = trace_rays(self.kernel, model, self.route, self.keys, long_job)
        values = values[np.array(self.columns)][:, self.ray_of_row] + self.shift
        return values.ravel(), namespace(status).tile(status[self.ray_of_row], len(self.columns))

    def linearize(self, numbers: AnyArray, tangents: AnyArray, long_job: bool) -> Pushed:
        """For numbers (lanes, numbers) and their Jacobian (lanes, numbers, free)."""
        xp, lanes = namespace(self, numbers), len(numbers)
        route = self.route if is_traced((self, numbers)) else padded(self.route)
        model, keys = self.slots.filled(numbers), self.keys.repeat(lanes, -1)
        found = differentiate_rays(self.kernel, model, for_lanes(route, lanes), keys, long_job)
        values, status, by_slot = (one.reshape(-1, lanes, *one.shape[1:]) for one in found)

        # The chain rule, path by path: its rays all cross the same numbers.
        ends = np.cumsum(self.paths)
        crossed = self.slots.along(take(route, ends - 1))
        tangents = xp.concatenate([xp.zeros_like(tangents[:, :1]), tangents], 1)
        jacobian = joined(
            [
                by_slot[end - count : end] @ tangents[:, crossed[path]][None]
                for path, (end, count) in enumerate(zip(ends, self.paths, strict=True))
            ]
        )

        order = (
            self.ray_of_row[None, None],
            np.arange(lanes)[:, None, None],
            np.array(self.columns)[None, :, None],
        )
        return Pushed(
            (values[order] + self.shift[None]).reshape(lanes, -1),
            xp.tile(status[self.ray_of_row].T, (1, len(self.columns))),
            jacobian[order].reshape(lanes, -1, jacobian.shape[-1]),
        )


@pytree
class FunctionTerm:
    """`Measurements`. Nothing is known of the function's cost, so it is always optimized."""

    measurements: Measurements
    layout: Layout = static()

    def __call__(self, numbers: AnyArray, _: None = None) -> tuple[Array, Array]:
        return self.measurements.predict(self.layout.unflatten(numbers), None)

    def predict(self, numbers: AnyArray, long_job: bool) -> tuple[AnyArray, AnyArray]:
        return on_host(_called(self, numbers))

    def linearize(self, numbers: AnyArray, tangents: AnyArray, long_job: bool) -> Pushed:
        return push_forward(self, numbers, tangents)


Term = RayTerm | FunctionTerm


def term_of(dataset: Dataset, layout: Layout) -> Term:
    rows = dataset.source
    if not isinstance(rows, Rows):
        return FunctionTerm(Measurements(rows.function), layout)
    crossed = np.vstack([rows.route.legs, rows.route.medium, rows.route.interface])
    _, path, counts = np.unique(crossed, axis=1, return_inverse=True, return_counts=True)
    order, kernel = np.argsort(path.ravel(), kind="stable"), rows.kind.kernel(dataset.columns)
    return RayTerm(
        slots_of(layout),
        take(rows.route, order),
        rows.keys[:, order],
        np.argsort(order),
        rows.shift(dataset.columns),
        kernel,
        tuple(kernel.names.index(name) for name in dataset.columns),
        tuple(counts.tolist()),
    )


@compiled()
def _called(term: FunctionTerm, numbers: AnyArray) -> tuple[Array, Array]:
    return term(numbers)
