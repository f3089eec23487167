"""Users' tables and functions: their values, their errors, and the columns that no fit uses.

A table's key columns say where and what is measured, and decide its kind, such as picks or times.
Its value columns hold the measurements. A table with no values is a planned survey, whose data are
the model's own predictions. ``noise`` is the user's statement of errors, such as ``tau0=1%,w=2%``.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmoveout.base.correlations import PREFIX, check_pairs, correlation_matrices, stated_pairs
from jaxmoveout.base.errors import InputError, warn
from jaxmoveout.base.table import Columns, Table, unmasked
from jaxmoveout.data.kind import Column, CorrelationBlocks, Kind
from jaxmoveout.data.measurements import Measurements
from jaxmoveout.data.noise import Noise
from jaxmoveout.data.plans import MEASURED, measured_cells
from jaxmoveout.data.quantities import NUMBER
from jaxmoveout.data.registry import kind_of
from jaxmoveout.data.rows import Rows, plan_rows
from jaxmoveout.data.times import SHARED, is_error_across_rows
from jaxmoveout.earth.model import Model
from jaxmoveout.numerics.arrays import PyTree
from jaxmoveout.numerics.status import Status

Data = Columns | Measurements
_VALUE = Column("value", NUMBER)
# The package writes these beside the values, and nobody expects a fit to use them.
DESCRIPTIVE = (
    *("layer", "inline", "crossline", "semblance", "significance", "max_offset", "t0_bottom"),
    *("eta", "eta1", "eta2", "eta3", "eta_azimuth"),
)
# Columns that `read_table` converts, each with the columns that it becomes. A row that has one of
# the converted values is not reported as holding unused data.
CONVERTED = {
    "t0": ("tau0",),
    "sigma_t0": ("sigma_tau0",),
    "vfast": ("w11",),
    "vslow": ("w11",),
    "azimuth": ("w11", "line_azimuth"),
    "sigma_vfast": ("sigma_w11",),
    "sigma_vslow": ("sigma_w11",),
    "sigma_azimuth": ("sigma_w11", "line_azimuth"),
}


class Dataset(NamedTuple):
    """One table or one `Measurements`, as a problem holds it: its rays or function, and its values.

    ``observed`` (columns, rows) holds the values of ``columns``, with NaN where not measured.
    """

    source: Rows | Measurements
    table: Table
    columns: tuple[str, ...]
    observed: np.ndarray
    synthetic: bool = False  # it has no measured values, and takes the model's own predictions
    planned: np.ndarray | bool = True  # the cells (columns, rows) that take those predictions

    @property
    def kind(self) -> Kind | None:
        return self.source.kind if isinstance(self.source, Rows) else None

    @property
    def keys(self) -> Table:
        return self.table.select(columns=self.kind.keys if self.kind else ())

    @property
    def correlated(self) -> bool:
        """Whether the table states correlations between the errors of its columns."""
        return bool(stated_pairs(self.table, self.columns))

    @property
    def values(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, self.observed, strict=True))

    def with_predictions(self, values: np.ndarray, status: np.ndarray) -> "Dataset":
        """The dataset with a model's ``values`` (columns, rows) as observations, in its planned
        cells.

        A row whose ``status`` (rows,) is not zero has no ray, and is left out with a warning. If no
        planned row has a ray, `InputError` is raised.
        """
        wanted = np.broadcast_to(self.planned, values.shape).any(0)
        if (failed := np.flatnonzero(wanted & (status != 0))).size:
            cause = f"{self.table.place(failed[0])}: {Status(status[failed[0]]).label}"
            if failed.size == wanted.sum():
                raise InputError(f"the model has no ray for any row ({cause})")
            message = f"{failed.size} row(s) have no ray and are left out; the first is {cause}"
            warn(message)
        return self._replace(observed=np.where(self.planned & (status == 0), values, np.nan))

    def sigma(self, noise: Noise) -> np.ndarray:
        """The standard deviations (columns, rows) of the data: the table's ``sigma_`` columns where
        it has them, else those that ``noise`` states, else the defaults.
        """
        values, sigmas = self.values, []
        for name, observed in values.items():
            stated = np.asarray(self.table.get(f"sigma_{name}", np.nan), float)
            assumed = noise.sigma(self.kind.column(name) if self.kind else _VALUE, values)
            sigmas.append(np.where(np.isnan(stated), assumed, stated))
            for row in np.flatnonzero(np.isfinite(observed) & ~(sigmas[-1] > 0))[:1]:
                raise InputError(f"{self.table.place(row)}: sigma_{name} must be positive")
        return np.array(sigmas)

    def takes_default(self, noise: Noise) -> np.ndarray:
        """Which cells (columns, rows) have an error that neither the table nor the noise states."""
        stated = [
            self.table.get(f"sigma_{name}", np.full(self.table.rows, np.nan))
            for name in self.columns
        ]
        named = np.array([[name in noise.levels] for name in self.columns])
        return np.isnan(np.array(stated, float)) & ~named & np.isfinite(self.observed)

    def correlations(self) -> list[CorrelationBlocks]:
        """Blocks of data whose errors are correlated.

        Each pair holds the places (blocks, size) of some data in ``observed.ravel()``, and their
        correlation matrices (blocks, size, size). No datum is in two blocks. A row's correlations
        stand in columns such as ``corr_tau0_vnmo``; where a cell is empty they are zero. The
        times that stand for one scanned event make a block across rows.
        """
        measured = np.isfinite(self.observed)
        if stated_pairs(self.table, self.columns):
            places = np.arange(measured.size).reshape(measured.shape).T
            return [(places, correlation_matrices(self.table, self.columns, measured))]
        if self.kind and self.kind.blocks and self.columns[0] == self.kind.names()[0]:
            return self.kind.blocks(self.table, measured[0])
        return []

    def shared_errors(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The errors that the data of an event have in common, or None if the table states none.

        Such an error is a sum of n known patterns, with random amplitudes that are the same
        throughout the event. Returns each datum's value in each pattern (data, n), and the number
        of its event (data,), in the order of ``observed.ravel()``. Only the first column, the time,
        has such errors, so the patterns are zero for the others.
        """
        shared = self.kind.shared if self.kind and self.columns[0] == self.kind.names()[0] else None
        if not shared or not (found := shared(self.table)):
            return None
        other_columns = self.observed.size - self.table.rows
        return np.pad(found[0], [(0, other_columns), (0, 0)]), np.tile(found[1], len(self.columns))

    def patterns(self, noise: Noise) -> np.ndarray:
        """The systematic time errors that ``noise`` states, as patterns (patterns, data) in s.

        Each pattern is the ``linear`` or the ``sine`` function of offset in the times of one event,
        and is zero for all other data. A dataset with no reflection times has no patterns.
        """
        if not (self.kind and self.kind.correlated and self.columns[0] == self.kind.names()[0]):
            return np.zeros((0, self.observed.size))
        first_column = self.kind.correlated(self.table, noise.correlated)
        return np.pad(first_column, [(0, 0), (0, self.observed.size - self.table.rows)])


def dataset(model: PyTree, data: Data, noise: Noise) -> Dataset:
    """The `Dataset` of a user's table or `Measurements`, checked against the model.

    A table needs a `Model`, while `Measurements` take any pytree. If a table has no values,
    ``noise`` says which columns it is to measure. A ``shared_error`` column that cannot be used
    gives a warning.
    """
    if isinstance(data, Measurements):
        return _of_function(model, data)
    if not isinstance(model, Model):
        raise InputError("tables are predicted by a Model; other pytrees need Measurements")
    checked = _of_table(model, Table(data), noise)
    states_shared_error = np.nan_to_num(np.asarray(checked.table.get(SHARED, 0.0), float)).any()
    if states_shared_error and checked.shared_errors() is None:
        warn(
            f"{checked.table.source}: {SHARED} is not used, since it holds only for the time of a "
            "reflection in a times table. The errors of the result may be too small"
        )
    return checked


def _of_table(model: Model, table: Table, noise: Noise) -> Dataset:
    """The dataset of a table's measured columns. A table with no values is a planned survey."""
    rows = plan_rows(model, table)
    values = {name: np.asarray(table[name], float) for name in rows.kind.names() if name in table}
    if not values:
        if unread_columns(table):
            warn(f"{lack_of_values(table)}. It can serve to plan a survey, but cannot be fitted")
        return _of_plan(rows, table, noise)
    _check_correlations(rows.kind, table, tuple(values))
    columns = tuple(name for name, column in values.items() if not np.isnan(column).all())
    if not columns:
        raise InputError(f"{table.source} has no measured values")
    observed = np.array([values[name] for name in columns])
    for row in np.flatnonzero(np.isinf(observed).any(0))[:1]:
        raise InputError(f"{table.place(row)}: a value is infinite")
    return Dataset(rows, table, columns, observed)


def has_values(table: Table) -> bool:
    """Whether a table has any value column of its kind, beside the keys."""
    return any(name in table for name in kind_of(table).names())


def unread_columns(table: Table) -> list[str]:
    """Columns of numbers that mean nothing in this kind of table, and may be meant as values."""
    kind = kind_of(table)
    known = {*kind.keys, "cdp", "status"}
    known |= {prefix + name for name in kind.names() for prefix in ("", "sigma_", MEASURED)}
    others = [name for name in table if name not in known and not is_error_across_rows(name)]
    others = [name for name in others if table[name].dtype.kind in "fiu"]
    return [*table.unread, *(name for name in others if not name.startswith(PREFIX))]


def lack_of_values(table: Table) -> str:
    """The message for a table that has no measured values, with its likely cause."""
    kind, unread = kind_of(table), ", ".join(map(repr, unread_columns(table)))
    cause = f"{unread} is not read, and " if unread else ""
    return (
        f"{table.source} has no measured values: {cause}the values of {kind.name} are headed "
        f"{' or '.join(kind.names())}"
    )


def require_measurements(datasets: list[Dataset]) -> None:
    """Refuse a table that has no values but has unread columns, which are probably misnamed values.

    A fit may take a table of keys alone as synthetic data.
    """
    for data in datasets:
        if data.synthetic and data.kind and unread_columns(data.table):
            raise InputError(lack_of_values(data.table))


def _check_correlations(kind: Kind, table: Table, columns: tuple[str, ...]) -> None:
    """Check that each ``corr_`` column names two values of the table.

    It may name a value that is not fitted, such as the `eta` beside a pick.
    """
    others = [name.removeprefix(MEASURED) for name in table if name not in kind.keys]
    others = [name for name in others if not name.startswith((PREFIX, "sigma_"))]
    check_pairs(table, dict.fromkeys([*columns, *others]), table.source)


def _of_plan(rows: Rows, table: Table, noise: Noise) -> Dataset:
    """The synthetic dataset of a table with no values, which the model's predictions will fill.

    A column that the ``noise`` names is to be predicted in every row. Any other is predicted in the
    rows that its ``measured_`` column marks, or in every row if there are no such marks.
    """
    columns = _columns_to_predict(rows.kind, table, noise)
    _check_correlations(rows.kind, table, columns)
    cells = {
        name: marks for name, marks in measured_cells(table).items() if name not in noise.levels
    }
    planned = np.array([cells.get(name, np.ones(table.rows, bool)) for name in columns])
    observed = np.full(planned.shape, np.nan)
    return Dataset(rows, table, columns, observed, synthetic=True, planned=planned)


def _columns_to_predict(kind: Kind, table: Table, noise: Noise) -> tuple[str, ...]:
    """The value columns that a table with no values stands for.

    They are those that the noise names, or else that the table marks as measured, and those with a
    ``sigma_`` column. If there are none, they are the kind's defaults.
    """
    chosen = noise.levels or measured_cells(table)
    named = tuple(name for name in kind.names() if name in chosen or f"sigma_{name}" in table)
    if not named and noise.levels and kind.noise_example:
        example = kind.noise_example
        raise InputError(f"the noise names nothing in {table.source}; add, say, {example}")
    return named or kind.planned or kind.names(with_line=False)


def _of_function(model: PyTree, data: Measurements) -> Dataset:
    """The dataset of `Measurements`: one column, with a row for each value of the function."""
    shape = np.shape(jax.eval_shape(lambda model: jax.numpy.asarray(data.function(model)), model))
    if 0 in shape:
        raise InputError("the function of Measurements gives no values")
    try:
        sigma = np.broadcast_to(np.asarray(data.sigma, float), shape).ravel()
        values = unmasked(np.asanyarray(data.observed, float))
        observed = np.broadcast_to(values, shape).reshape(1, -1)
    except ValueError:
        raise InputError(f"observed and sigma must fit the function's shape, {shape}") from None
    table = Table(sigma_value=sigma)
    table.source = "the measurements"
    return Dataset(data, table, (_VALUE.name,), observed, data.observed is None)


def unused_columns(table: Table) -> list[str]:
    """One sentence on the columns whose numbers a fit does not use, if there are any."""
    unused = [name for name in unread_columns(table) if _holds_unused_data(table, name)]
    if not unused:
        return []
    sentence = f"The fit did not use {', '.join(map(repr, unused))} of {table.source}"
    if converted := [name for name in unused if name in CONVERTED]:
        sentence += f"; only read_table converts {', '.join(converted)}, in a file of picks"
    return [f"{sentence}."]


def _holds_unused_data(table: Table, name: str) -> bool:
    """Whether a column that no fit reads holds numbers that the user may expect to be used."""
    if name.removeprefix("sigma_") in DESCRIPTIVE:
        return False
    if name not in table:  # a file's column that was never parsed
        return True
    # A VSP's sources are taken to be at the surface, which is what a source depth of zero says.
    lost = np.nan_to_num(table[name]) != 0 if name == "sz" else ~np.isnan(table[name])
    for other in set(CONVERTED.get(name, ())) & set(table):
        lost &= np.isnan(np.asarray(table[other], float))
    return bool(lost.any())
