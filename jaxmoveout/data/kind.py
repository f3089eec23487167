"""What a kind of datum, such as picks or traveltimes, must provide.

A table's key columns say where and what is measured, and its value columns hold the measurements.
The kernel of a kind is the JAX function that traces a batch of rays and predicts those values. A
field is a smooth change of a rock parameter within a layer, given as a spline in x, y and z.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmoveout.base.table import Table
from jaxmoveout.data.quantities import Quantity
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import Legs, PackedModel
from jaxmoveout.earth.routes import Route, plan_route
from jaxmoveout.earth.varying import PackedFields
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.numerics.tensors import Vector
from jaxmoveout.rays.kernels import Predicted

Values = Mapping[str, np.ndarray]  # a table's measured columns
# From the legs, the modes, the keys and the names that are wanted, to columns and a status.
# Beside the columns, `CROSSINGS` says where each branch meets each interface: (branches, legs + 1,
# 2, rays). Without it, every interface must be read at the first two keys. `RAYS` holds those
# of `TracedRays.packed`, from which a fit starts its next search.
Prediction = Callable[[Legs, Array, Vector, tuple[str, ...]], tuple[Mapping[str, PyTree], Array]]
CROSSINGS, RAYS = "crossings", "rays"
# The places (blocks, size) of some data, and their correlation matrices (blocks, size, size).
CorrelationBlocks = tuple[np.ndarray, np.ndarray]
TYPICAL_SLOWNESS = 0.3  # s/km, for slopes picked without a velocity


class Column(NamedTuple):
    """A value that a model predicts.

    Attributes:
        error: Its default standard deviation: a fraction of ``scale``, or a function of the row.
            It must not depend on the direction of the survey's axes.
        scale: Gives the size of the vector or matrix that it is part of. By default its own size.
        groups: Names that cover it and related columns in a statement of noise, as ``w`` does w11.
        along_line: It is measured along the table's ``line_azimuth``.
        headings: Else the azimuths along which it is measured, in degrees, if it has a direction.
        axis: 0 or 1, if it is a position that the kernel measures from the model's origin.
        one_way: For a time, the factor that makes it a one-way time; otherwise zero.
    """

    name: str
    quantity: Quantity
    error: float | Callable[[Values], np.ndarray] = 0.01
    scale: Callable[[Values], np.ndarray] | None = None
    groups: tuple[str, ...] = ()
    along_line: bool = False
    axis: int | None = None
    one_way: float = 0.0
    headings: tuple[float, ...] = ()

    def size(self, values: Values) -> np.ndarray:
        """The typical size of the value in each row, for relative errors: its ``scale``, or else
        its own magnitude, with 1 in place of zero.
        """
        if self.scale:
            return self.scale(values)
        return np.where((size := norm(values, (self.name,))) > 0, size, 1.0)

    def default_sigma(self, values: Values) -> np.ndarray:
        """The standard deviation in each row, for a table that states none."""
        return self.error(values) if callable(self.error) else self.error * self.size(values)


class RoughPicks(NamedTuple):
    """Approximate zero-offset picks, from which to guess a reflector that a start leaves out.

    ``terms`` holds a mapping for each of the one-way time τ0 and its slopes p1 and p2. It maps a
    table's columns to the factors (rows,) that turn them into that quantity. In each row, the first
    of those columns that is measured is used. A row with no τ0 is left out.
    """

    x: np.ndarray
    y: np.ndarray
    mode: np.ndarray
    terms: tuple[Mapping[str, float | np.ndarray], ...]


def _any_table(table: Table) -> bool:
    return True


def _no_doubts(model: Model, table: Table) -> list[str]:
    return []


def _never(model: PackedModel) -> bool:
    return False


def through_fields(model: PackedModel) -> bool:
    """Whether a model has fields or folded layers, so that a fit must keep its rays.

    It serves as `Kind.searches` for rays that need no search. They are kept only because the
    derivatives with respect to the fields use them again.
    """
    return isinstance(model.media, PackedFields)


def always(model: PackedModel) -> bool:
    """True for any model. It is `Kind.searches` for rays that must always be searched for."""
    return True


@dataclass(frozen=True)
class Kind:
    """A kind of table.

    Attributes:
        positions: Key columns in pairs of x and y. The kernel gets them from the model's origin,
            followed by the ``depths``, and by ``line_azimuth`` if any column lies along a line.
        labels: Key columns of text: what reflects or is measured, then the modes.
        plan: From the model and the labels to the rays' route.
        predict: The kernel, which gives the columns and a status for a batch of rays. Its
            derivatives come from autodiff.
        column_sets: Sets of columns to compile for, smallest first. By default all are one set.
        rough_picks: From a table, its values and each row's reflector, to `RoughPicks`.
        planned: What a table of keys alone stands for. By default all that need no line.
        noise_example: If given, a statement of noise must name one of the columns.
        correlated: From a table and correlated errors by name, to their patterns (patterns, rows)
            in the first column.
        shared: From a table to the errors that its rows share in the first column, if it states
            any: each row's values (rows, n) in its group's n patterns, and that group's number.
        depths: Key columns that hold a depth.
        by_layer: Whether a row's route ends at the deepest layer that its values depend on.
        doubts: From a model and a table, to sentences on what its predictions take for granted.
        blocks: From a table and which rows are measured in the first column, to the groups of rows
            whose errors in that column are correlated.
        searches: Whether, in a given model, its kernel returns its `RAYS` for a fit to use again.
        given: Further key columns of numbers, which the kernel gets after the ``depths``. Each has
            the value that stands in for it, or None if a table must have it.
        recognizes: Whether a table may be of this kind, where its key columns do not tell.
        field_orders: For some columns, the order of the highest spatial derivative of a field to
            which they are sensitive. It is 0 for a traveltime, 1 for what depends on the path of a
            ray, and by default 2.
    """

    name: str
    positions: tuple[str, ...]
    labels: tuple[str, ...]
    columns: tuple[Column, ...]
    plan: Callable[[Model, list[np.ndarray]], Route]
    predict: Prediction
    column_sets: tuple[tuple[str, ...], ...] = ()
    planned: tuple[str, ...] = ()
    noise_example: str | None = None
    rough_picks: Callable[[Table, Values, np.ndarray], RoughPicks] | None = None
    correlated: Callable[[Table, Mapping[str, tuple[float, ...]]], np.ndarray] | None = None
    shared: Callable[[Table], tuple[np.ndarray, np.ndarray] | None] | None = None
    depths: tuple[str, ...] = ()
    by_layer: bool = True
    doubts: Callable[[Model, Table], list[str]] = _no_doubts
    blocks: Callable[[Table, np.ndarray], list[CorrelationBlocks]] | None = None
    searches: Callable[[PackedModel], bool] = _never
    given: tuple[tuple[str, float | None], ...] = ()
    recognizes: Callable[[Table], bool] = _any_table
    field_orders: tuple[tuple[str, int], ...] = ()

    @property
    def required_keys(self) -> tuple[str, ...]:
        """The key columns that a table of this kind must have."""
        needed = [name for name, default in self.given if default is None]
        return (*self.positions, *self.depths, *needed, *self.labels)

    @property
    def keys(self) -> tuple[str, ...]:
        """All key columns, with the optional ones last."""
        has_line = any(column.along_line for column in self.columns)
        optional = [name for name, default in self.given if default is not None]
        return (*self.required_keys, *optional, *["line_azimuth"] * has_line)

    def names(self, with_line: bool = True) -> tuple[str, ...]:
        """The names of the value columns. Those measured along a line come only ``with_line``."""
        return tuple(column.name for column in self.columns if with_line or not column.along_line)

    def column(self, name: str) -> Column:
        return self.columns[self.names().index(name)]

    def kernel(self, wanted: tuple[str, ...]) -> "ColumnKernel":
        """The ray kernel for the smallest set of columns that holds all the ``wanted`` ones."""
        sets = (*self.column_sets, self.names())
        names = next(column_set for column_set in sets if set(wanted) <= set(column_set))
        order = max(dict(self.field_orders).get(name, 2) for name in names)
        return ColumnKernel(self.predict, names, order)


@dataclass(frozen=True)
class ColumnKernel:
    """A ray kernel that gives the columns ``names`` of one kind of table.

    ``field_order`` is the order of the highest spatial derivative of a field on which they depend.
    """

    predict: Prediction
    names: tuple[str, ...]
    field_order: int

    def __call__(self, legs: Legs, modes: Array, keys: Vector) -> Predicted:
        """Predict the values (columns, rays) and the statuses of a batch of rays.

        ``legs`` holds the media and interfaces that each ray crosses, ``modes`` (branches, legs,
        rays) its wave modes, and ``keys`` (keys, rays) the numbers in its row's key columns. A
        branch is the way down or the way up.

        If the model has splines, the result also holds the x and y at which each branch meets each
        interface. If ``legs`` brings earlier rays, it holds the new ones, to start the next search.
        """
        columns, status = self.predict(legs, modes, keys, self.names)
        values = jnp.stack([columns[name] for name in self.names])
        rays = None if legs.earlier is None else columns.get(RAYS)
        if legs.controls is None:
            return Predicted(values, status, None, rays)
        at_keys = jnp.resize(keys, (2, keys.shape[1]))[None, None]
        shape = (modes.shape[0], modes.shape[1] + 1, *at_keys.shape[2:])
        crossings = jnp.broadcast_to(columns.get(CROSSINGS, at_keys), shape)
        return Predicted(values, status, crossings, rays)


def norm(values: Values, names: tuple[str, ...]) -> np.ndarray:
    """For each row, the Euclidean length of the named columns. One not measured counts as zero."""
    zero = np.zeros(len(next(iter(values.values()))))
    return np.sqrt(sum((np.nan_to_num(values[n]) ** 2 for n in names if n in values), zero))


def as_text(label: np.ndarray) -> np.ndarray:
    """A column of labels as strings, with whole numbers written as "1" and not as "1.0"."""
    whole = label.dtype.kind == "f" and (label == np.round(label)).all()
    return (label.astype(int) if whole else label).astype(str)


def plan_reflections(model: Model, labels: list[np.ndarray]) -> Route:
    """The routes of reflections, from label columns: the reflector, then a mode for each branch."""
    reflector, *modes = labels
    return plan_route(model, reflector, modes, reflector.shape)
