"""A velocity function that steers a scan."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.data.quantities import fastest_velocity
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY


class Guide(NamedTuple):
    """Stacking-velocity functions at some CMPs, and the corridor that a scan keeps to."""

    cdps: np.ndarray  # the CDP number of each function, in rising order
    functions: list[tuple[np.ndarray, np.ndarray]]  # t0 and vnmo at each
    width: float  # the corridor's half-width, as a fraction of the velocity

    def contains(self, cdp: np.ndarray | int, t0: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Whether each ``velocity`` (km/s) lies in the corridor, at its ``cdp`` and ``t0`` (s).

        The guide is interpolated linearly in time and in CDP number, and is constant beyond its
        ends.
        """
        position = np.interp(cdp, self.cdps, np.arange(len(self.cdps)))
        guide_velocity = np.zeros(t0.shape)
        for index in np.unique([np.floor(position), np.ceil(position)]).astype(int):
            guide_velocity += np.maximum(1 - np.abs(position - index), 0) * np.interp(
                t0, *self.functions[index]
            )
        return np.abs(velocity - guide_velocity) <= self.width * guide_velocity

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest velocity in any corridor."""
        velocities = np.concatenate([vnmo for _, vnmo in self.functions])
        return velocities.min() * (1 - self.width), velocities.max() * (1 + self.width)


def guide_of(columns: Columns, width: float) -> Guide:
    """Check a table of ``t0``, ``vnmo`` and perhaps ``cdp``; build a guide from its primaries.

    ``width`` is the corridor's half-width, as a fraction of the velocity.
    """
    if not 0 < width < 1:
        raise InputError(f"the corridor is a fraction of the velocity, such as 0.1, not {width:g}")
    table = Table(columns)
    table.require("t0", "vnmo")
    usable = np.isin(table.get("status", "ok"), PRIMARY + AVERAGED_PRIMARY)
    table = table.select(usable & np.isfinite(table["t0"] + table["vnmo"]))
    if not table.rows:
        raise InputError(f"{table.source} has no velocity to guide a scan")
    implausible = (table["vnmo"] < 0.02) | (table["vnmo"] > fastest_velocity(table["t0"].max()))
    implausible |= (table["t0"] < 0) | (table["t0"] > 60)
    for row in np.flatnonzero(implausible)[:1]:
        raise InputError(f"{table.place(row)}: a guide's t0 must be in s, and its vnmo in km/s")
    table = Table(table, cdp=table.get("cdp", 0)).select(np.argsort(table["t0"], kind="stable"))
    groups = list(table.groups("cdp"))
    functions = [(rows["t0"], rows["vnmo"]) for _, rows in groups]
    return Guide(np.array([cdp for (cdp,), _ in groups]), functions, width)
