"""A CMP or RTM gather before and after its moveout is removed.

An RTM gather holds converted-wave traces resorted to a traveltime minimum about one source-receiver
pair, and ``vrtm`` is its NMO velocity. Balanced traces are filtered, and gained so that their noise
has an rms of 1.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.base.table import Columns, Table
from jaxmoveout.gathers.conditioning import balanced, band_of
from jaxmoveout.gathers.correction import nmo_correct, stack, with_moveout
from jaxmoveout.gathers.gather import Gather, RtmPair
from jaxmoveout.gathers.semblance import semblance
from jaxmoveout.gathers.statuses import AVERAGED_PRIMARY, PRIMARY
from jaxmoveout.moveout.nonhyperbolic import coefficients, times_at
from jaxmoveout.plot.canvas import literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CLIP = 3.0  # the amplitude at which balanced traces are clipped; their noise has an rms of 1
MOST_TRACES = 60  # that are drawn as wiggles
MARGIN = 4  # periods above and below the event


def gather(traces: Gather, events: Columns, stretch: float = 2.2) -> "Figure":
    """Draw a gather with what `scan` found in it.

    The panels are the traces with their events' curves, semblance, the NMO-corrected traces, and
    their stack. Traces are shown with automatic gain. Events that are no primaries are dashed, and
    named. A gather resorted to a traveltime minimum (RTM) gets two panels: its traces with the
    hyperbola of `vrtm`, and the same traces flattened along it.

    Args:
        traces: One gather.
        events: The table from `scan`, or a velocity function with `t0` (s) and `vnmo` (km/s).
        stretch: Mute the corrected traces where time over t0 exceeds this.

    Returns:
        The figure, which `plot.save` writes.
    """
    if traces.rtm:
        return rtm_figure(traces, traces.rtm, Table(events))
    figure, axes = panels(1, 4, (13, 6), sharey=True, width_ratios=(4, 4, 4, 1.2))
    before, spectrum, after, stacked = axes
    band = band_of([traces])
    cmp_events = _events_at(traces, Table(events))
    traces = balanced(traces, band)
    period, times = band.period, traces.times
    rows = [cmp_events.row(index) for index in range(cmp_events.rows)]
    order = show_traces(before, traces, f"CMP {traces.cdp}" + ": no event" * (not rows))
    picked = [float(coefficients(row).w_mean) ** -0.5 for row in rows]
    velocities = np.linspace(0.7 * min(picked, default=1.5), 1.3 * max(picked, default=4.5), 100)
    image = spectrum.pcolormesh(
        velocities, times, _excess_semblance(traces, velocities, period).T, vmin=0, rasterized=True
    )
    for row, velocity in zip(rows, picked, strict=True):
        status, t0 = row.get("status", "ok"), row["t0"]
        is_primary = status in PRIMARY + AVERAGED_PRIMARY
        curve = times_at(np.array(coefficients(row)), traces.vectors[order].T)
        before.plot(np.asarray(curve), "C1-" if is_primary else "C0--", lw=0.8)
        spectrum.plot(velocity, t0, "o" if is_primary else "x", mfc="none", mec="r", ms=9)
        if status not in ("ok", ""):
            place = dict(xytext=(8, -3), textcoords="offset points")
            spectrum.annotate(literal(status), (velocity, t0), color="w", size=8, **place)
    spectrum.set(xlabel="NMO velocity (km/s)", title="Along hyperbolas")
    figure.colorbar(image, ax=spectrum, label="semblance above that of noise (no unit)")
    corrected = (
        nmo_correct(traces, cmp_events, stretch) if rows else replace(traces, data=0 * traces.data)
    )
    show_traces(after, corrected, "NMO-corrected")
    stacked.plot(stack(corrected) / CLIP, times, "k", lw=0.7)
    stacked.set(xlabel="amplitude\n(relative)", title="Stack")
    before.set(ylabel="two-way time (s)", ylim=(times[-1], times[0]))
    return figure


def show_traces(ax: "Axes", traces: Gather, title: str) -> np.ndarray:
    """Draw balanced traces side by side in order of offset, and return that order."""
    distance, times = np.hypot(*traces.vectors.T), traces.times
    order = np.argsort(distance, kind="stable")
    ticks = np.unique(np.linspace(0, len(order) - 1, 5).round().astype(int))
    extent = -0.5, len(order) - 0.5, times[-1] + traces.dt / 2, times[0] - traces.dt / 2
    ax.imshow(traces.data[order].T, "gray_r", vmin=-CLIP, vmax=CLIP, aspect="auto", extent=extent)
    ax.set_xticks(ticks, [f"{offset:.2f}" for offset in distance[order][ticks]])
    ax.set(xlabel="offset of each trace (km)", title=title)
    return order


def _events_at(traces: Gather, events: Table) -> Table:
    """The events to draw on a gather: what a scan found at its CMP, or else the nearest function.

    Weak events, and those with no velocity, are left out.
    """
    events.require("t0")
    chosen = with_moveout(events) & (events.get("status", "ok") != "weak")
    if "cdp" in events and "semblance" in events:
        chosen &= events["cdp"] == traces.cdp
    elif "cdp" in events:
        chosen &= events["cdp"] == events["cdp"][np.abs(events["cdp"] - traces.cdp).argmin()]
    return events.select(chosen)


def _excess_semblance(traces: Gather, velocities: np.ndarray, period: float) -> np.ndarray:
    """The semblance above that of noise (velocities, times), in a window of one ``period`` (s).

        max(N·S − 1, 0)/(N − 1)

    S is the semblance along the hyperbolas of these NMO ``velocities`` (km/s), and N the fold
    within the stretch mute t/t0 ≤ 1.5. Noise leaves this near zero at any fold. It is tapered to
    zero where N is low.
    """
    found = np.asarray(semblance(traces, velocities, window=period))
    mute_offset = velocities[:, None] * np.sqrt(
        np.maximum(np.minimum(1.5 * traces.times, traces.times[-1]) ** 2 - traces.times**2, 0)
    )
    fold = np.searchsorted(np.sort(traces.distance[traces.data.any(1)]), mute_offset)
    fade = np.minimum(fold / np.clip(fold.max() / 4, 1, 16), 1)
    return fade * np.maximum(fold * found - 1, 0) / np.maximum(fold - 1, 1)


def rtm_figure(traces: Gather, pair: RtmPair, times: Table) -> "Figure":
    """Draw an RTM gather with the hyperbola of its ``vrtm``, and again flattened along that.

    The hyperbola is t² = time² + X²/vrtm², where X is a trace's offset less that of the ``pair``.
    ``times`` is the table that the scan gave. If it has no ``vrtm`` for this gather, both panels
    show the traces as they are.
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
