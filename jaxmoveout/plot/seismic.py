"""A gather before and after NMO correction, beside its semblance."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.table import Columns
from jaxmoveout.gathers.correction import events_at, nmo_correct, stack
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.semblance import semblance
from jaxmoveout.moveout.nonhyperbolic import Coefficients, coefficients, times_at
from jaxmoveout.plot.canvas import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def gather(traces: Gather, events: Columns, stretch: float = 2.2) -> "Figure":
    """The traces with the events' curves; semblance; the corrected traces; their stack."""
    figure, axes = panels(1, 4, (13, 6), sharey=True, width_ratios=(4, 4, 4, 1.2))
    before, panel, after, stacked = axes
    rows, times = events_at(traces, events), traces.times
    theta, corrected = (
        np.array([coefficients(row) for row in rows]),
        nmo_correct(traces, events, stretch),
    )
    distance = np.hypot(*traces.vectors.T)
    order, clip = np.argsort(distance, kind="stable"), np.percentile(np.abs(traces.data), 99.5) or 1
    ticks = np.unique(np.linspace(0, len(order) - 1, 6).round().astype(int))
    for ax, shown, title in (
        (before, traces, f"CMP {traces.cdp}"),
        (after, corrected, "NMO-corrected"),
    ):
        extent = -0.5, len(order) - 0.5, times[-1], times[0]
        ax.imshow(
            shown.data[order].T, cmap="gray_r", vmin=-clip, vmax=clip, aspect="auto", extent=extent
        )
        ax.set_xticks(ticks, [f"{one:.2f}" for one in distance[order][ticks]])
        ax.set(xlabel="offset of each trace (km)", title=title)
    for event in theta:
        before.plot(np.asarray(times_at(event, traces.vectors[order].T)), color="C1", lw=0.7)
    picks = Coefficients(*theta.T)
    picked = np.asarray(picks.w_mean) ** -0.5
    velocities = np.linspace(0.7 * picked.min(), 1.3 * picked.max(), 100)
    image = panel.pcolormesh(
        velocities, times, np.asarray(semblance(traces, velocities)).T, vmin=0, rasterized=True
    )
    panel.plot(picked, picks.t0, "o", mfc="none", mec="r", ms=9)
    panel.set(xlabel="NMO velocity (km/s)", title="Along hyperbolas")
    figure.colorbar(image, ax=panel, label="semblance (no unit)")
    stacked.plot(stack(corrected) / clip, times, "k", lw=0.7)
    stacked.set(xlabel="amplitude\n(relative)", title="Stack")
    before.set(ylabel="two-way time (s)", ylim=(times[-1], times[0]))
    return figure
