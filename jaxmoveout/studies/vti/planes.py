"""Tables 1-3 of Grechka, Pech and Tsvankin (2002): plane interfaces, with something known."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.report import Report, converged, statistic
from jaxmoveout.studies.vti.models import (
    by_name,
    figure_7,
    picks_with_errors,
    two_lines,
    vti_layers,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GRID = np.meshgrid(*[np.linspace(-0.3, 0.3, 3)] * 2)  # the CMPs of Table 1, km
LINE = np.linspace(-0.4, 0.4, 9), 0.0  # the x and y of the CMPs of Table 2, km
TITLES = {1: "δ of layer 1 known", 2: "a 2-D model with every vp0 known", 3: "δ = k·ε"}
# The paper's estimates, by table.
PRINTED = {
    1: by_name("vp0 epsilon delta", (0.99, 0.09, None), (2.02, 0.18, 0.09), (2.96, 0.18, 0.07))
    | by_name(
        "bottom.depth bottom.dip bottom.azimuth",
        (1.0, 29.8, -10.0), (1.98, 29.9, 30.4), (3.98, 10.3, 70.5),
    ),
    2: by_name("epsilon delta", (0.08, 0.04), (0.19, 0.1), (0.08, 0.05)),
    3: by_name("vp0 epsilon", (0.98, 0.18), (1.98, 0.17)),
}  # fmt: skip
MEDIA = [(1.0, 0.08, 0.04), (2.0, 0.2, 0.1), (3.0, 0.1, 0.05)]
PLANES = [jm.Plane(1.0, 30.0, -10.0), jm.Plane(2.0, 30.0, 30.0), jm.Plane(4.0, 10.0, 70.0)]
FIGURE_5 = vti_layers(MEDIA, PLANES)
FIGURE_6 = vti_layers(MEDIA, [jm.Plane(plane.depth, plane.dip, 0.0) for plane in PLANES])


def plane_problems() -> dict[int, jm.Problem]:
    """The inverse problems of Tables 1-3, by table, each starting at its true model.

    Each fits P-wave picks in VTI layers, with vs0 fixed. Table 1 also fixes δ of layer 1, Table 2
    fixes every vp0 of a 2-D model, and Table 3 ties δ = k·ε in both its layers.
    """

    def problem(model: jm.Model, picks: jm.Table, *fixed: str, **ties: str) -> jm.Problem:
        """The problem with each vs0 and the ``fixed`` parameters held, and these ``ties``."""
        constraints = jm.Constraints(fixed=["*.vs0", *fixed], ties=ties)
        return jm.Problem(model, picks, constraints=constraints)

    k = 0.15 / 1.1 / 0.2  # for η = 0.05
    tied = figure_7(k, k)
    ties = {f"layer{n}.delta": f"{k} * layer{n}.epsilon" for n in (1, 2)}
    return {
        1: problem(
            FIGURE_5,
            picks_with_errors(FIGURE_5, GRID[0], GRID[1], time_error=0.005),
            "layer1.delta",
        ),
        2: problem(FIGURE_6, picks_with_errors(FIGURE_6, *LINE, time_error=0.01), "*.vp0"),
        3: problem(tied, picks_with_errors(tied, *two_lines(200, 0.01), time_error=0.01), **ties),
    }


def tables(realizations: int) -> Iterator[Report]:
    """Grechka, Pech and Tsvankin (2002), Tables 1-3 and Figures 5 and 6: plane interfaces."""
    for number, problem in plane_problems().items():
        found = jm.ensemble(problem, realizations)
        true, std = statistic(found, "true"), statistic(found, "std")
        errors = {name: value - true[name] for name, value in PRINTED[number].items()}
        rows = [
            (name, true[name], PRINTED[number][name], f"{error:.2f}", f"{std[name]:.3f}")
            for name, error in errors.items()
        ]
        within = sum(abs(error) <= 2 * std[name] for name, error in errors.items())
        notes = [
            f"{converged(found)}, from the true model.",
            f"{within} of the paper's {len(rows)} errors lie within twice our std.",
        ]
        yield Report(
            f"Table {number}: {TITLES[number]}",
            ["parameter", "true", "paper's draw", "its error", "our std"],
            rows,
            notes,
            {f"vti-table-{number}": jm.plot.spreads(found)} | _rays(number),
        )


def _rays(table: int) -> dict[str, "Figure"]:
    """The figure of zero-offset rays that goes with Table 1 or 2, by its name. Table 3 has none."""
    deepest_first = 3, 2, 1  # so that no ray hides a shorter one
    labels = [f"reflector {n}" for n in deepest_first]
    if table == 1:
        rays = [jm.zero_offset(FIGURE_5, GRID[0], GRID[1], n) for n in deepest_first]
        return {"vti-figure-5": jm.plot.view3d(FIGURE_5, *rays, labels=labels)}
    if table == 2:
        rays = [jm.zero_offset(FIGURE_6, *LINE, n) for n in deepest_first]
        return {"vti-figure-6": jm.plot.section(FIGURE_6, *rays, labels=labels)}
    return {}
