"""Warnings where `--noise` and a table's own columns do not mean the same data."""

import jaxmoveout as jm
from jaxmoveout.base.errors import warn
from jaxmoveout.data.plans import measured_cells
from jaxmoveout.inverse.problem import setup_of


def check_planned(problem: jm.Problem) -> None:
    """Warn where a planned survey counts values as measured that its table does not hold.

    In a planned survey the model's own predictions replace the table's values. A column that
    `--noise` names counts as measured in every row, and a table of positions alone stands for the
    time, the slopes and the whole NMO ellipse. Either can make the predicted errors too small.
    """
    setup = setup_of(problem)
    for planned in setup.datasets:
        table, held = planned.table, measured_cells(planned.table)
        unmeasured = [name for name in planned.columns if name not in held]
        if unmeasured and (held or ("line_azimuth" in table and "w12" in unmeasured)):
            wanted = ", ".join(held) or "tau0, p_line, vnmo"
            warn(
                f"{table.source} has no {', '.join(unmeasured)}, but they are taken as measured, "
                "so the errors may be far too small. In --noise, name only what is measured: "
                f"{wanted}"
            )
        if partial := [n for n, rows in held.items() if n in setup.noise.levels and not rows.all()]:
            warn(
                f"{table.source} has empty cells in {', '.join(partial)}, but what --noise names "
                "is taken as measured in every row, so the errors may be too small"
            )


def check_measured(problem: jm.Problem) -> None:
    """Warn if `--noise` names a column that no table has, while another takes its default error.

    That noise was probably meant for the other column.
    """
    setup = setup_of(problem)
    measured = {name for dataset in setup.datasets for name in dataset.columns}
    unused = [name for name in setup.noise.levels if name not in measured]
    by_default = dict.fromkeys(
        name
        for dataset in setup.datasets
        for name in dataset.columns
        if name not in setup.noise.levels and f"sigma_{name}" not in dataset.table
    )
    if unused and by_default:
        warn(
            f"--noise names {', '.join(unused)}, which no table has, and leaves "
            f"{', '.join(by_default)} at the default errors"
        )
