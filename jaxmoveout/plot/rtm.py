"""An RTM gather, before and after it is flattened."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.table import Table
from jaxmoveout.gathers.gather import Gather, RtmPair
from jaxmoveout.plot.canvas import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRACES = 60  # that are drawn as wiggles
MARGIN = 4  # periods above and below the event


def rtm_figure(traces: Gather, pair: RtmPair, times: Table) -> "Figure":
    """Draw an RTM gather with the hyperbola of its ``vrtm``, and again flattened along that.

    ``times`` is the table that the scan gave.
    """
    times.require("cdp", "time", "vrtm")
    rows = np.flatnonzero(times["cdp"] == traces.cdp)
    row = times.row(rows[0]) if rows.size else {}
    step = len(traces.data) // MOST_TRACES + 1
    added, data = pair.added_offsets(traces.vectors)[::step], traces.data[::step]
    time, velocity = float(row.get("time", pair.time)), float(row.get("vrtm", np.inf))
    hyperbola = np.hypot(time, added / velocity)
    measured = np.polynomial.polynomial.polyval(added, pair.curve)
    top, bottom = measured.min() - MARGIN * pair.period, measured.max() + MARGIN * pair.period
    shown = (traces.times >= top) & (traces.times <= bottom)
    scale = 1.5 * np.ptp(added) / len(added) / max(np.abs(data[:, shown]).max(initial=0), 1e-30)
    figure, axes = panels(1, 2, (10, 5), sharey=True)
    for ax, moveout in zip(axes, (0 * hyperbola, hyperbola - time), strict=True):
        for place, trace, shift in zip(added, data, moveout, strict=True):
            ax.plot(place + scale * trace, traces.times - shift, "k", lw=0.5)
        if "vrtm" in row:
            ax.plot(added, hyperbola - moveout, "C1", lw=1.2)
        ax.set_xlabel("added offset (km)")
    found = f"vrtm = {velocity:.3f} km/s" if "vrtm" in row else f"no vrtm {row.get('status', '')}"
    axes[0].set(title=f"RTM gather {traces.cdp}", ylabel="time (s)", ylim=(bottom, top))
    axes[1].set_title(literal(f"Flattened with {found}" if "vrtm" in row else found))
    return figure
