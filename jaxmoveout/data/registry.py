"""The kinds of table that a model predicts."""

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Table
from jaxmoveout.data import (
    check_shots,
    horizons,
    picks,
    times,
    unlinked,
    unlinked_times,
    vsp,
    wells,
)
from jaxmoveout.data.kind import Kind

KINDS: list[Kind] = [
    *(picks.PICKS, horizons.HORIZONS, unlinked.UNLINKED),
    *(vsp.VSP, times.TIMES, check_shots.CHECK_SHOTS, wells.WELLS),
    unlinked_times.UNLINKED_TIMES,
]


def kind_of(table: Table) -> Kind:
    """The kind of a table, such as picks or times, from the names of its columns.

    It is the last of `KINDS` that recognizes the table and finds its required key columns there. A
    table with a ``reflector`` is not taken for check shots on that ground alone. If no kind fits,
    the error names what the table lacks of the nearest one. A table with no rows is refused too.
    """
    kinds = [kind for kind in KINDS if kind.recognizes(table)]
    kind = max(kinds, key=lambda kind: sum(name in table for name in kind.keys) / len(kind.keys))
    for candidate in kinds:
        if all(name in table for name in candidate.required_keys):
            kind = candidate if candidate.positions or "reflector" not in table else kind
    table.require(*kind.required_keys)
    if not table.rows:
        raise InputError(f"{table.source} has no rows")
    return kind
