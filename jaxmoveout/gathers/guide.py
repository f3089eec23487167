"""A velocity function that steers a scan."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.base.table import Columns, Table
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.statuses import ROUGH, SOUND


class Corridor(NamedTuple):
    """The velocities that a pick may have, at each time of a gather."""

    times: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def holds(self, t0: float, velocity: float) -> bool:
        lowest, highest = (np.interp(t0, self.times, one) for one in (self.lowest, self.highest))
        return bool(lowest <= velocity <= highest)


class Guide(NamedTuple):
    cdps: np.ndarray
    functions: list[tuple[np.ndarray, np.ndarray]]  # t0 and vnmo at each
    width: float

    def corridor(self, gather: Gather) -> Corridor:
        """Velocity runs linearly between the guide's times and CDP numbers, and level beyond."""
        place = float(np.interp(gather.cdp, self.cdps, np.arange(len(self.cdps))))
        before, after = (
            np.interp(gather.times, *self.functions[int(k)])
            for k in (np.floor(place), np.ceil(place))
        )
        velocity = before + place % 1 * (after - before)
        return Corridor(gather.times, velocity * (1 - self.width), velocity * (1 + self.width))

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest velocity in any corridor."""
        velocities = np.concatenate([vnmo for _, vnmo in self.functions])
        return velocities.min() * (1 - self.width), velocities.max() * (1 + self.width)


def guide_of(columns: Columns, width: float) -> Guide:
    if not 0 < width < 1:
        raise InputError(f"the corridor is a fraction of the velocity, such as 0.1, not {width:g}")
    table = Table(columns)
    table.require("t0", "vnmo")
    usable = np.isin(table.get("status", "ok"), SOUND + ROUGH)
    table = table.select(usable & np.isfinite(table["t0"] + table["vnmo"]))
    if not table.rows:
        raise InputError(f"{table.source} has no velocity to guide a scan")
    odd = (table["vnmo"] < 0.02) | (table["vnmo"] > 30) | (table["t0"] < 0) | (table["t0"] > 60)
    for row in np.flatnonzero(odd)[:1]:
        raise InputError(f"{table.place(row)}: a guide's t0 must be in s, and its vnmo in km/s")
    table = Table(table, cdp=table.get("cdp", 0)).select(np.argsort(table["t0"], kind="stable"))
    groups = list(table.groups("cdp"))
    functions = [(rows["t0"], rows["vnmo"]) for _, rows in groups]
    return Guide(np.array([cdp for (cdp,), _ in groups]), functions, width)
