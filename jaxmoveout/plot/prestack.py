"""Gathers flattened by a fitted model."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmoveout.data.unlinked_times import EVENT
from jaxmoveout.fitting.result import Result
from jaxmoveout.gathers.conditioning import balanced, band_of
from jaxmoveout.gathers.gather import Gather
from jaxmoveout.inverse.survey import survey_area
from jaxmoveout.plot.canvas import panels
from jaxmoveout.plot.geometry import section
from jaxmoveout.plot.seismic import show_traces
from jaxmoveout.prestack.flattening import Flattened, flatten
from jaxmoveout.prestack.recording import (
    as_gather_sequence,
    even_indices,
    geometry_of,
    places_of,
    thinned_gather,
)
from jaxmoveout.prestack.topography import OnSurface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_GATHERS, MOST_TRACES = 4, 200  # gathers in a figure, and traces of each


def flattened(
    result: Result,
    gathers: Gather | Sequence[Gather],
    converted: Gather | Sequence[Gather] | None = None,
) -> "Figure":
    """Draw some of the gathers that `invert_gathers` fitted, with the model's moveout removed.

    Up to four are shown, spread over the survey. Each reflection should lie flat along its line.
    Dots are the times that were measured. For a fit with no horizons, the figure has a section of
    the model, and the gathers as the start flattens them and as the fit does.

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
    columns = min(
        max(len(as_gather_sequence(wave_gathers)) for _, wave_gathers in waves), MOST_GATHERS
    )
    if result.times is not None and EVENT in result.times:
        return _before_and_after(result, as_gather_sequence(gathers), columns)
    size = 2.5 + 2.8 * columns, 6.5 * len(waves) ** 0.7
    figure, axes = panels(len(waves), columns, size, sharey="row", squeeze=False)
    for (up, survey), row in zip(waves, axes, strict=True):
        t0 = list[float]()
        for ax, flat in zip(
            row, _flattened(result, as_gather_sequence(survey), up, columns), strict=False
        ):
            title = f"CMP {flat.gather.cdp}" + f", P-{up}" * (up != "P")
            order = show_traces(ax, flat.gather, title)
            ax.hlines(flat.t0, -0.5, len(order) - 0.5, "C1", lw=0.7)
            ax.plot(flat.measured[:, order].T, ".", color="c", ms=3)
            t0 += flat.t0[np.isfinite(flat.t0)].tolist()
        _limit_times(row[0], t0)
    figure.suptitle("Flattened by the model; dots are measured times")
    return figure


def _before_and_after(result: Result, gathers: Sequence[Gather], columns: int) -> "Figure":
    """Draw a section of the fitted vp0, with two rows of P-wave gathers under it.

    The upper row has the starting model's moveout removed, and the lower row the fitted model's.
    Each row has ``columns`` gathers from across the survey.
    """
    figure, axes = panels(3, columns, (max(2.5 + 2.8 * columns, 8), 12), squeeze=False)
    for ax in axes[0]:
        ax.remove()
    top = figure.add_subplot(axes[1, 0].get_gridspec()[0, :])
    section(result, azimuth=survey_area(result.residuals).azimuth, ax=top, parameter="vp0")
    top.set_aspect("auto")
    for row, model in zip(axes[1:], ("start", "fit"), strict=True):
        found = _flattened(result, gathers, "P", columns, by_start=model == "start")
        for ax, flat in zip(row, found, strict=False):
            x = "" if np.isnan(flat.gather.x) else f" (x = {flat.gather.x:.2f} km)"
            show_traces(ax, flat.gather, f"CMP {flat.gather.cdp}{x}\nflattened by the {model}")
        row[0].set_ylabel("two-way time at zero offset (s)")
    return figure


def _flattened(
    result: Result, survey: Sequence[Gather], up: str, count: int, by_start: bool = False
) -> Iterator[Flattened]:
    """Yield up to ``count`` gathers from across a survey, balanced and flattened by the model.

    Balancing is a filter and an automatic gain. ``up`` is the mode on the way up. The moveout is
    that of the fitted model, or with ``by_start`` that of the starting one.
    """
    survey = OnSurface(result.model, survey)
    shown = [thinned_gather(survey[int(k)], MOST_TRACES) for k in even_indices(len(survey), count)]
    shown = [gather for gather in shown if len(gather.data)]
    for gather, geometry in zip(shown, geometry_of(shown, places_of(shown)), strict=True):
        band = band_of([gather])
        yield flatten(result, balanced(gather, band), geometry, up, band.period, by_start)


def _limit_times(ax: "Axes", t0: list[float]) -> None:
    """Limit the time axis, which runs downwards, to these zero-offset times and a margin."""
    margin = 0.15 * max(t0, default=1.0)
    ax.set_ylim(max(t0, default=1.0) + margin, max(min(t0, default=0.0) - margin, 0))
    ax.set_ylabel("two-way time at zero offset (s)")
