"""A table's rows as rays, and what a model predicts for them."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.kind import Kind
from jaxmoveout.data.quantities import VELOCITY
from jaxmoveout.data.registry import kind_of
from jaxmoveout.earth.checks import check_model
from jaxmoveout.earth.model import Model
from jaxmoveout.earth.packing import model_origin, pack_model
from jaxmoveout.earth.routes import Route
from jaxmoveout.moveout.picks import NO_VELOCITY
from jaxmoveout.numerics.status import status_labels
from jaxmoveout.rays.blocks import trace_rays


class Rows(NamedTuple):
    kind: Kind
    route: Route
    keys: np.ndarray  # (keys, rows), with positions taken from the model's origin
    origin: np.ndarray

    def shift(self, columns: tuple[str, ...]) -> np.ndarray:
        """(columns, 1), from the kernel's values back to survey coordinates."""
        axes = [self.kind.column(name).axis for name in columns]
        return np.array([[0.0 if axis is None else self.origin[axis]] for axis in axes])

    def predicted(self, model: Model, columns: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Values (columns, rows), NaN where there are none, and each row's status."""
        kernel = self.kind.kernel(columns)
        values, status, _ = trace_rays(kernel, pack_model(model), self.route, self.keys)
        values = np.asarray(values)[[kernel.names.index(name) for name in columns]]
        is_velocity = np.array([[self.kind.column(name).quantity == VELOCITY] for name in columns])
        missing = (status != 0) | (is_velocity & (values > NO_VELOCITY / 2))
        return np.where(missing, np.nan, values + self.shift(columns)), np.asarray(status)


def plan_rows(model: Model, table: Table) -> Rows:
    kind, origin = kind_of(table), np.asarray(model_origin(model))[:, 0]
    keys = [table[name] - origin[axis % 2] for axis, name in enumerate(kind.positions)]
    keys += [table[name] for name in kind.depths]
    if "line_azimuth" in kind.keys or not keys:
        keys.append(np.nan_to_num(table.get("line_azimuth", np.zeros(table.rows))))
    for row in np.flatnonzero(~np.isfinite(keys).all(0))[:1]:
        raise InputError(f"{table.place(row)}: a position is missing or not finite")
    return Rows(kind, _route(model, kind, table), np.array(keys, float), origin)


def predict(model: Model, at: Columns) -> Table:
    """What a model gives at the rows of a table.

    The key columns say which kind of table it is, and so what is predicted:

    | Table | Key columns | Predicted columns |
    |---|---|---|
    | Picks | `x, y, reflector, mode` | `tau0, p1, p2, w11, w12, w22` |
    | Times | `sx, sy, rx, ry, reflector, down, up` | `time`, its slopes, the reflection point |
    | VSP times | `sx, sy, rx, ry, rz, mode` | `time`, one way |
    | Check shots | `layer, mode` | `vertical_velocity` |
    | Wells | `well_x, well_y, reflector` | `depth` |

    The slopes of a time are `dt_dsx`, `dt_dsy`, `dt_drx` and `dt_dry`, and its reflection point is
    `point_x`, `point_y` and `point_z`. With a `line_azimuth` column, picks also get `p_line` and
    `vnmo` along that line, and times get `vrtm`. Units are km, s and degrees. Under JAX's
    transformations, use `zero_offset` or `two_point` instead.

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
    check_model(model)
    table = Table(at)
    rows = plan_rows(model, table)
    columns = rows.kind.names(with_line="line_azimuth" in table)
    values, status = rows.predicted(model, columns)
    for doubt in rows.kind.doubts(model, table):
        warn(doubt)
    found = dict(zip(columns, values, strict=True))
    return Table(table.select(columns=rows.kind.keys), **found, status=status_labels(status))


def as_text(label: np.ndarray) -> np.ndarray:
    whole = label.dtype.kind == "f" and (label == np.round(label)).all()
    return (label.astype(int) if whole else label).astype(str)


def _route(model: Model, kind: Kind, table: Table) -> Route:
    """An error names the first row at fault."""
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
