"""Gathers flattened by a fitted model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.plot.canvas import panels
from jaxmoveout.plot.seismic import balanced, show_traces
from jaxmoveout.prestack.flattening import flatten
from jaxmoveout.prestack.recording import evenly, geometry_of, places_of, thinned

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN, MOST_TRACES = 4, 200


def flattened(
    result: Result,
    gathers: Gather | Sequence[Gather],
    converted: Gather | Sequence[Gather] | None = None,
) -> "Figure":
    """Draw some of the gathers that `invert_gathers` fitted, with the model's moveout removed.

    Up to four are shown, spread over the survey. Each reflection should lie flat along its line.
    Dots are the times that were measured.

    Args:
        result: What `invert_gathers` returned.
        gathers: The P-wave gathers that were fitted.
        converted: The PS gathers, if any. They get a second row of panels.

    Returns:
        The figure.
    """
    waves = [("P", gathers)]
    if converted is not None:
        modes = [] if result.times is None else [str(up) for up in result.times["up"] if up != "P"]
        waves.append((modes[0] if modes else "SV", converted))
    rows = [[one] if isinstance(one, Gather) else one for _, one in waves]
    columns = min(max(map(len, rows)), SHOWN)
    size = 2.5 + 2.8 * columns, 6.5 * len(rows) ** 0.7
    figure, axes = panels(len(rows), columns, size, sharey="row", squeeze=False)
    for (up, _), survey, row in zip(waves, rows, axes, strict=True):
        some = [thinned(survey[int(k)], MOST_TRACES) for k in evenly(len(survey), columns)]
        some, t0 = [one for one in some if len(one.data)], list[float]()
        for ax, one, geometry in zip(row, some, geometry_of(some, places_of(some)), strict=False):
            traces, period = balanced(one)
            flat = flatten(result, traces, geometry, up, period)
            order = show_traces(ax, flat.gather, f"CMP {one.cdp}" + f", P-{up}" * (up != "P"))
            ax.hlines(flat.t0, -0.5, len(order) - 0.5, "C1", lw=0.7)
            ax.plot(flat.measured[:, order].T, ".", color="c", ms=3)
            t0 += flat.t0[np.isfinite(flat.t0)].tolist()
        margin = 0.15 * max(t0, default=1.0)
        row[0].set_ylim(max(t0, default=1.0) + margin, max(min(t0, default=0.0) - margin, 0))
        row[0].set_ylabel("two-way time at zero offset (s)")
    figure.suptitle("Flattened by the model; dots are measured times")
    return figure
