"""A table's rows as rays, and what a model predicts for them.

A table's key columns say where and what is measured. A route lists the media and interfaces that a
row's ray crosses. The kernel is the JAX function that traces the rays of one kind of table.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.kind import Kind, as_text
from jaxmoveout.data.quantities import VELOCITY
from jaxmoveout.data.registry import kind_of
from jaxmoveout.earth.checks import check_if_concrete
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin, pack_model
from jaxmoveout.earth.routes import Route
from jaxmoveout.moveout.picks import NO_VELOCITY
from jaxmoveout.numerics.arrays import AnyArray, as_floats, is_traced, namespace
from jaxmoveout.numerics.status import status_labels
from jaxmoveout.rays.batches import trace_rays


class Rows(NamedTuple):
    """The rows of a table as rays to trace: their routes, and the numbers that the kernel takes."""

    kind: Kind
    route: Route
    keys: AnyArray  # (keys, rows), with positions taken from the model's origin
    origin: AnyArray

    def shift(self, columns: tuple[str, ...]) -> AnyArray:
        """What to add (columns, 1) to the kernel's values to get survey coordinates: the model's
        origin for a position, and zero for any other column.
        """
        axes = [self.kind.column(name).axis for name in columns]
        shifts = [[0.0 if axis is None else self.origin[axis]] for axis in axes]
        return namespace(self.origin).array(shifts)

    def predicted(self, model: Model, columns: tuple[str, ...]) -> tuple[AnyArray, AnyArray]:
        """The model's values (columns, rows), NaN where there are none, and each row's status."""
        kernel = self.kind.kernel(columns)
        values, status = trace_rays(kernel, pack_model(model), self.route, self.keys)[:2]
        values = values[np.array([kernel.names.index(name) for name in columns])]
        is_velocity = np.array([[self.kind.column(name).quantity == VELOCITY] for name in columns])
        missing = (status != 0)[None] | (is_velocity & (values > NO_VELOCITY / 2))
        return namespace(values).where(missing, np.nan, values + self.shift(columns)), status


def plan_rows(model: Model, table: Table, traced: Mapping[str, AnyArray] | None = None) -> Rows:
    """Check a table's key columns, and turn its rows into rays to trace through a model.

    The kernel's keys (keys, rows) are the positions in km from the model's origin, then any depths,
    any further numbers that the kind takes, and any line's azimuth. Columns in ``traced``, which
    hold JAX tracers, take the place of the table's.
    """
    kind = kind_of(table)
    origin = model_origin(model)[:, 0]
    columns = {**table, **(traced or {})}
    finite = np.isfinite([table[name] for name in (*kind.positions, *kind.depths)])
    for row in np.flatnonzero(~finite.all(0))[:1]:
        raise InputError(f"{table.place(row)}: a position is missing or not finite")
    keys = [columns[name] - origin[axis % 2] for axis, name in enumerate(kind.positions)]
    keys += [columns[name] for name in kind.depths]
    xp = namespace(origin, traced)
    for name, default in kind.given:
        values = np.asarray(table.get(name, np.full(table.rows, np.nan)), float)
        if default is None:
            for row in np.flatnonzero(np.isnan(values))[:1]:
                raise InputError(f"{table.place(row)}: {name} is missing")
        keys.append(np.where(np.isnan(values), default or 0.0, values))
    if any(column.along_line for column in kind.columns) or not keys:
        keys.append(xp.nan_to_num(columns.get("line_azimuth", np.zeros(table.rows))))
    return Rows(kind, _route(model, kind, table), xp.array(keys, float), origin)


def predict(model: Model, at: Columns) -> Table:
    """What a model gives at the rows of a table.

    The key columns say which kind of table it is, and so what is predicted:

    | Table | Key columns | Predicted columns |
    |---|---|---|
    | Picks | `x, y, reflector, mode` | `tau0, p1, p2, w11, w12, w22` |
    | Times | `sx, sy, rx, ry, reflector, down, up` | `time`, its slopes, the reflection point |
    | VSP times | `sx, sy, rx, ry, rz, mode` | `time`, one way |
    | Horizons | `x, y, reflector` | `migrated_t0`, two-way along the image ray |
    | Unlinked events | `x, y, t0, mode` | `vnmo` |
    | Check shots | `layer, mode` | `vertical_velocity` |
    | Wells | `well_x, well_y, reflector` | `depth` |

    The slopes of a time are `dt_dsx`, `dt_dsy`, `dt_drx` and `dt_dry`, and its reflection point is
    `point_x`, `point_y` and `point_z`. With a `line_azimuth` column, picks also get `p_line` and
    `vnmo` along that line, and times get `vrtm`, the NMO velocity of a gather resorted to a
    traveltime minimum. Units are km, s and degrees.

    The model and the positions can be traced by `jit`, `vmap` or `grad`. The result is then a plain
    `dict` of the predicted columns alone, whose `status` holds `Status` codes.

    Args:
        model: The model.
        at: A `Table`, or any mapping of columns that broadcast. Only the key columns are read.

    Returns:
        The keys and the predictions, with the rows in their order. The column `status` is `ok`, or
            says why a row's values are NaN.

    Examples:
        >>> model = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(1.0))])
        >>> jm.predict(model, dict(x=0, y=0, reflector=1, mode=["P", "SV"]))["tau0"]
        array([0.5, 1. ])
    """
    check_if_concrete(model)
    table, traced = _apart_from_traced(at)
    rows = plan_rows(model, table, traced)
    columns = rows.kind.names(with_line="line_azimuth" in table)
    values, status = rows.predicted(model, columns)
    found = dict(zip(columns, values, strict=True))
    if is_traced(values):
        return found | {"status": status}  # type: ignore[return-value]
    for doubt in rows.kind.doubts(model, table):
        warn(doubt)
    return Table(table.select(columns=rows.kind.keys), **found, status=status_labels(status))


def _apart_from_traced(at: Columns) -> tuple[Table, dict[str, AnyArray]]:
    """Separate the columns that hold JAX tracers, since a `Table` holds only NumPy arrays.

    Returns a table with zeros in their place, and those columns broadcast to its rows (rows,). A
    label, such as the reflector or the mode, cannot be a tracer.
    """
    traced = {name: as_floats(column) for name, column in at.items() if is_traced(column)}
    if not traced:
        return Table(at), {}
    columns = {**at, **{name: np.zeros(column.shape) for name, column in traced.items()}}
    table, shape = Table(columns), np.broadcast_shapes(*map(np.shape, columns.values()))
    for name in set(traced) & set(kind_of(table).labels):
        raise InputError(f"the column {name!r} cannot be traced by JAX; only positions can")
    return table, {name: jnp.broadcast_to(array, shape).ravel() for name, array in traced.items()}


def _route(model: Model, kind: Kind, table: Table) -> Route:
    """The routes of a table's rows. If a label is wrong, the error names the first row at fault."""
    labels = [as_text(table[name]) for name in kind.labels]
    try:
        return kind.plan(model, labels)
    except InputError:
        for row in np.sort(np.unique(np.stack(labels, 1), axis=0, return_index=True)[1]):
            try:
                kind.plan(model, [label[row : row + 1] for label in labels])
            except InputError as error:
                raise InputError(f"{table.place(row)}: {error}") from None
        raise
