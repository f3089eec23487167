"""Tables of parameters in which a large spline takes one row."""

from collections.abc import Sequence

import numpy as np

from jaxmoveout.numerics.arrays import AnyArray
from jaxmoveout.parameters.naming import key

MOST_LISTED = 16  # nodes: a spline with more takes one row


def row_groups(names: Sequence[str]) -> dict[str, list[int]]:
    """The rows of a table of parameters: each row's label, and the places of its parameters.

    A place is an index into ``names``. Each parameter has its own row, except that a spline with
    more than `MOST_LISTED` nodes has one for all.
    """
    fields: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        field = name.partition("[")[0] if key(name) == "spline" else name
        fields.setdefault(field, []).append(place)
    groups = {}
    for field, places in fields.items():
        if len(places) > MOST_LISTED:
            groups[f"{field} ({len(places):,} nodes)"] = places
        else:
            groups |= {names[place]: [place] for place in places}
    return groups


def summary_rows(names: Sequence[str], *columns: AnyArray) -> list[list[str | float]]:
    """The rows of a table of parameters: a label, then a cell from each of the columns (free,).

    An infinite value is shown as unresolved. A large spline's row has the range over its nodes.
    """
    arrays = [np.asarray(column) for column in columns]
    return [
        [label, *(_cell(array[places]) for array in arrays)]
        for label, places in row_groups(names).items()
    ]


def _cell(values: np.ndarray) -> str | float:
    """One cell of the table: a single value, the range of several, or "unresolved"."""
    known = values[~np.isinf(values)]
    if not known.size or len(values) == 1:
        return float(known[0]) if known.size else "unresolved"
    lacking = f", {len(values) - len(known):,} unresolved" * (len(known) < len(values))
    return f"{known.min():.4g} to {known.max():.4g}{lacking}"
