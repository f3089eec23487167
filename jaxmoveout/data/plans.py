"""Tables that say what is measured, and how well, but leave the values to the model."""

from collections.abc import Collection

import numpy as np

from jaxmoveout.base.correlations import stated_pairs
from jaxmoveout.base.table import Table
from jaxmoveout.data.registry import kind_of
from jaxmoveout.data.times import is_error_across_rows

MEASURED = "measured_"  # before a value's name: the column that says which rows measure it


def plan_of(table: Table, overridden: Collection[str]) -> Table:
    """Turn a table of measurements into the plan of a survey: its keys and errors, without values.

    Each value column becomes a boolean column ``measured_<name>``, which is true where it had a
    value. A column that has errors but no values counts as measured wherever it has an error. The
    ``overridden`` columns lose their ``sigma_``, so that the user's statement of noise applies
    instead.
    """
    kind = kind_of(table)
    cells = {name: table.get(name, table.get(f"sigma_{name}")) for name in kind.names()}
    marks = {name: ~np.isnan(column) for name, column in cells.items() if column is not None}
    kept = [
        *kind.keys,
        *(f"sigma_{name}" for name, rows in marks.items() if rows.any() and name not in overridden),
        *stated_pairs(table, kind.names()),
        *filter(is_error_across_rows, table),
    ]
    marked = {MEASURED + name: rows for name, rows in marks.items()}
    plan = Table(table.select(columns=kept), **marked)
    plan.unread = ()
    return plan


def measured_cells(plan: Table) -> dict[str, np.ndarray]:
    """For each value column that the plan's table measured, the rows that did."""
    marks = {name.removeprefix(MEASURED): plan[name] for name in plan if name.startswith(MEASURED)}
    return {name: rows for name, rows in marks.items() if rows.any()}
