"""Stacking velocities at regular times, from the events of a scan.

By Dix's formula, V²·t0 = Σ v²·Δt is linear in the squared interval velocities v². Those are fitted
to the events of a CMP and its neighbours, under a prior that keeps them near each other. V² may
also change linearly along the line, so that neighbours on one side alone do not bias it.
"""

import numpy as np

from jaxmoveout.base.display import round_step
from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Table, concatenate
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY
from jaxmoveout.gathers.trend import neighbours_along

USUAL_STEPS, MOST_STEPS = 20, 1000  # time steps in a function: by default, and at most
USUAL_ERROR = 0.01  # the relative error of a velocity that states none
LEAST_ERROR = 0.002  # a relative error that is added to every velocity's, in quadrature
# In the time to the last event, the squared interval velocity may wander by this many times V².
RANDOM_WALK = 2.0
INTERVALS = 100  # their times grow as a square, since velocity changes fastest near the surface


def velocity_functions(events: Columns, every: float | None = None) -> Table:
    """Each CMP's stacking velocity at regular times, with its standard deviation.

    A function is a smooth fit to the sound events of its CMP and of up to five on each side, if
    those lie within a tenth of the longest offset. It spans the times of these events. Its errors
    grow between events, and wherever those scatter more than their own errors allow.

    Args:
        events: A table from `scan`, or any with `t0` in s and `vnmo` in km/s.
        every: The step in two-way time, in s. By default a round one that gives 20 to 50 steps.

    Returns:
        A table of `cdp`, `x`, `y`, `t0`, `vnmo` and `sigma_vnmo`. Neighbouring values share their
            errors, so give a fit the events themselves.

    Examples:
        >>> events = dict(t0=[0.5, 1.0], vnmo=[2.0, 2.0])
        >>> jm.velocity_functions(events, every=0.25)["vnmo"].round(3).tolist()
        [2.0, 2.0, 2.0]
    """
    table = Table(events)
    table.require("t0", "vnmo")
    blank: dict = dict(cdp=1, x=np.nan, y=np.nan, max_offset=0.0, sigma_vnmo=np.nan, status="ok")
    table = Table(table, **{name: value for name, value in blank.items() if name not in table})
    usable = (
        np.isin(table["status"], PRIMARY + AVERAGED_PRIMARY)
        & (table["t0"] > 0)
        & (table["vnmo"] > 0)
    )
    if not usable.any():
        raise InputError(f"{table.source} has no sound event with a velocity")
    table, last = table.select(usable), table["t0"][usable].max()
    every = round_step(last / USUAL_STEPS) if every is None else every
    if not last / MOST_STEPS <= every <= last:
        raise InputError(f"`every` must be in s, from {last / MOST_STEPS:.2g} to {last:.2g} here")
    order = np.argsort(table["cdp"], kind="stable")
    rows_by_cmp = np.split(order, np.unique(table["cdp"][order], return_index=True)[1][1:])
    first = table.select([rows[0] for rows in rows_by_cmp], ("cdp", "x", "y"))
    spread = np.nanmax(table["max_offset"], initial=0)
    numbers = np.array([table[name] for name in ("t0", "vnmo", "sigma_vnmo", "x", "y")], float)
    functions = []
    for index, near in enumerate(neighbours_along(np.c_[first["x"], first["y"]], spread)):
        rows = np.concatenate([rows_by_cmp[k] for k in near[near >= 0]])
        place = {name: column[index] for name, column in first.items()}
        displacements = np.nan_to_num(numbers[3:, rows] - [[place["x"]], [place["y"]]]) / (
            spread or 1
        )
        functions.append(Table(place, **_fit_function(numbers[:3, rows], displacements, every)))
    return concatenate(functions)


def _fit_function(events: np.ndarray, displacements: np.ndarray, every: float) -> dict:
    """Fit one CMP's velocity function, and return its columns at times ``every`` s apart.

    ``events`` holds t0, vnmo and its error (3, events). ``displacements`` (2, events) lead from
    this CMP to each event's, in units of the longest offset. The columns are ``t0``, ``vnmo`` and
    ``sigma_vnmo``.

    The fit is linear least squares for the squared interval velocities and a lateral gradient of
    V², with a random-walk prior. It is reweighted so that outliers count for less.
    """
    t0, vnmo, sigma = events
    edges, unit = t0.max() * np.linspace(0, 1, INTERVALS + 1) ** 2, np.mean(vnmo**2)

    def dix_matrix(ends: np.ndarray) -> np.ndarray:
        """The matrix from the squared interval velocities to the rms V² at the times ``ends``."""
        return np.clip(ends[:, None] - edges[:-1], 0, np.diff(edges)) / ends[:, None]

    lateral = np.vstack([displacements, displacements * t0 / t0.max()]).T
    design, squares = np.hstack([dix_matrix(t0), lateral]), vnmo**2 / unit
    error = 2 * squares * np.hypot(np.nan_to_num(sigma / vnmo, nan=USUAL_ERROR), LEAST_ERROR)
    steps = np.diff(np.eye(INTERVALS), axis=0) * np.sqrt(INTERVALS) / RANDOM_WALK
    prior, inflation = np.eye(design.shape[1]) / RANDOM_WALK**2, np.ones(len(t0))
    prior[:INTERVALS, :INTERVALS] = steps.T @ steps
    for _ in range(5):  # IRLS: events that miss by more than their errors count for less
        weighted = design / (error * inflation)[:, None]
        covariance = np.linalg.inv(weighted.T @ weighted + prior)
        fitted = covariance @ weighted.T @ (squares / (error * inflation))
        inflation = np.sqrt(1 + ((design @ fitted - squares) / error) ** 2)
    times = every * np.arange(max(round(t0.min() / every), 1), round(t0.max() / every) + 1)
    to_output = np.pad(
        dix_matrix(np.clip(times, t0.min(), t0.max())), [(0, 0), (0, lateral.shape[1])]
    )
    velocity = np.sqrt(unit * np.maximum(to_output @ fitted, squares.min() / 2))
    std = unit * np.sqrt(((to_output @ covariance) * to_output).sum(1)) / (2 * velocity)
    # Beyond the events the function is level, though the true one may rise as the root of t0.
    std = np.hypot(std, velocity * np.log(times / np.clip(times, t0.min(), t0.max())) / 2)
    return dict(
        t0=np.array([float(f"{time:.12g}") for time in times]), vnmo=velocity, sigma_vnmo=std
    )
