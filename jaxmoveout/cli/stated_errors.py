"""Warnings where `--noise` and a table's own columns do not mean the same data."""

import warnings
from pathlib import Path

import jaxmoveout as jm
from jaxmoveout.base.errors import warn
from jaxmoveout.inverse.problem import setup_of


def check_planned(problem: jm.Problem, paths: list[Path]) -> None:
    """`--at` reads only keys, so its errors could differ from `invert`'s for no visible reason."""
    setup = setup_of(problem)
    for path, planned in zip(paths, setup.datasets, strict=True):
        table = _whole(path)
        held = [name for name in planned.kind.names() if name in table] if planned.kind else []
        unmeasured = [name for name in planned.columns if name not in held]
        if unmeasured and (held or ("line_azimuth" in table and "w12" in unmeasured)):
            wanted = ", ".join(held) or "tau0, p_line, vnmo"
            warn(
                f"{path} has no {', '.join(unmeasured)}, but they are taken as measured, so the "
                f"errors may be far too small. In --noise, name only what is measured: {wanted}"
            )
        unstated = [name for name in held if name not in setup.noise.levels]
        if unread := [f"sigma_{name}" for name in unstated if f"sigma_{name}" in table]:
            warn(
                f"{path}: --at reads only key columns, not {', '.join(unread)}; state those errors "
                "with --noise"
            )


def check_measured(problem: jm.Problem) -> None:
    """Noise for a column that is absent was probably meant for one that now takes its default."""
    setup = setup_of(problem)
    measured = {name for one in setup.datasets for name in one.columns}
    unused = [name for name in setup.noise.levels if name not in measured]
    by_default = dict.fromkeys(
        name
        for one in setup.datasets
        for name in one.columns
        if name not in setup.noise.levels and f"sigma_{name}" not in one.table
    )
    if unused and by_default:
        warn(
            f"--noise names {', '.join(unused)}, which no table has, and leaves "
            f"{', '.join(by_default)} at the default errors"
        )


def _whole(path: Path) -> jm.Table | dict:
    """Its values may be faulty, since `--at` does not need them."""
    with warnings.catch_warnings(action="ignore", category=jm.InputWarning):
        try:
            return jm.read_table(path)
        except jm.InputError:
            return {}
