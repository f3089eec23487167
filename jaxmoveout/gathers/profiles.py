"""Velocity functions with no positions, each fitted alone as a flat earth."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from jaxmoveout.base.display import progress_bar
from jaxmoveout.base.errors import InputError, InputWarning, warn
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.earth.gridding import grid
from jaxmoveout.earth.model import Model
from jaxmoveout.fitting.inversion import invert
from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.unlinked import KEPT_COLUMNS, usable_events
from jaxmoveout.inverse.problem import Problem, setup_of
from jaxmoveout.parameters.constraints import Constraints

FLAT_EARTH = (
    "The functions of {} have no positions, so each is fitted alone, as a flat earth. For one "
    "model of them all, give `coordinates` or `cdp_spacing`."
)
DEPTH_STEP = 0.02  # km, of a profile
DEEPEST = 30.0  # km: no profile goes further down


def invert_functions(
    model: Model,
    events: Columns,
    *,
    constraints: Constraints | None = None,
    noise: str | Mapping[str, float | str] | None = None,
    loss: Literal["squares", "huber", "cauchy"] = "squares",
    progress: bool = True,
) -> dict[int, Result]:
    """Fit each stacking-velocity function alone, as a flat earth.

    That is a constrained Dix inversion, for functions whose positions are not known. For one model
    of functions that have positions, give `unlinked_events` to a `Problem`.

    Args:
        model: The start of every fit, such as one layer with a gradient, a field and no bottom.
        events: A table with `cdp`, `t0` in s and `vnmo` in km/s, as from `read_table`.
        constraints: What is free, and any priors, as for `Problem`.
        noise: The error of `vnmo`, such as `"vnmo=2%"`, as for `Problem`.
        loss: As for `Problem`.
        progress: Whether to show a bar on standard error.

    Returns:
        Each function's result, by its CDP number. Its model lies under x = y = 0.
    """
    table = usable_events(Table(events))
    table.require("cdp")
    functions, results = list(table.select(columns=KEPT_COLUMNS).groups("cdp")), {}
    with progress_bar("functions", len(functions), progress) as advance:
        for (cdp,), function in functions:
            data = Table(function, x=0.0, y=0.0, mode="P")
            # Each result keeps its cautions, so a warning for each function would add nothing.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                try:
                    problem = Problem(model, data, constraints=constraints, noise=noise, loss=loss)
                except InputError as error:
                    raise InputError(f"cdp {cdp}: {error}") from None
                result = invert(problem, progress=False)
            cautions = [FLAT_EARTH.format(table.source), *result.cautions]
            results[int(cdp)] = replace(result, cautions=cautions)
            advance(1)
    if failed := [str(cdp) for cdp, result in results.items() if not result.converged]:
        warn(f"the fit did not converge at cdp {', '.join(failed)}")
    return results


def profiles(results: Mapping[int, Result]) -> Table:
    """Tabulate each fitted function's vp0 and its error against depth, down to its last pick.

    ``results`` come from `invert_functions`. The columns are ``cdp``, ``z`` (km), the two-way
    vertical time ``t0`` (s), and ``vp0`` and ``sigma_vp0`` (km/s).
    """
    tables = []
    for cdp, result in results.items():
        last = np.max(setup_of(result.problem).datasets[0].table["t0"])
        z, vp0, t0 = np.zeros(0), np.zeros(0), np.zeros(1)
        while t0[-1] < last and len(z) * DEPTH_STEP < DEEPEST:  # a velocity may vanish further down
            z = DEPTH_STEP * (0.5 + np.arange(len(z) + 1 + int((last - t0[-1]) / 2 / DEPTH_STEP)))
            vp0 = np.ravel(grid(result.model, 0.0, 0.0, z)["vp0"])
            t0 = np.cumsum(2 * DEPTH_STEP / vp0) - DEPTH_STEP / vp0
        std = np.ravel(result.grid_std(0.0, 0.0, z)["vp0"])
        std = np.where(np.isfinite(std), std, np.nan)
        tables.append(
            Table(cdp=cdp, z=z.round(6), t0=t0, vp0=vp0, sigma_vp0=std).select(t0 <= last)
        )
    return concatenate(tables)
