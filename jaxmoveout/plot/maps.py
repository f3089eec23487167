"""Maps of a fit: each reflector's depth, its error and its residuals."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoveout.base.errors import InputError
from jaxmoveout.data.kind import as_text
from jaxmoveout.data.registry import kind_of
from jaxmoveout.earth.model import Model, is_open
from jaxmoveout.fitting.result import Result
from jaxmoveout.inverse.survey import Area, midpoints, survey_area
from jaxmoveout.plot.canvas import literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RESIDUAL_CLIP = 4.0  # standard deviations, at the ends of the residuals' colours


class _Residuals(NamedTuple):
    """The residuals of one reflector's rows at their midpoints, in standard deviations."""

    xy: np.ndarray  # (2, rows)
    time: np.ndarray
    rest: np.ndarray  # the rms of the other columns
    lost: np.ndarray  # whether the row has no ray


def maps(result: Result) -> "Figure":
    """Map each fitted bottom: its depth, that depth's error, and the residuals of its reflections.

    Each reflector has a row of panels: depth in km, its standard deviation in m, the time residuals
    in standard deviations and, if more than times was measured, the rms of the other residuals. A
    pattern in the residuals shows something that the model lacks. A survey along one line gets
    profiles instead of maps.

    Args:
        result: The fit of a `Model` with layers, by the joint objective.

    Returns:
        The figure.
    """
    if not isinstance(result.model, Model) or len(result.model.layers) == is_open(result.model):
        raise InputError("maps need a Model with layers, of which at least one has a bottom")
    area = survey_area(result.residuals)
    count = len(result.model.layers) - is_open(result.model)
    misfits = [_reflector_residuals(result, n) for n in range(1, count + 1)]
    columns = 3 + any(np.isfinite(reflector_misfit.rest).any() for reflector_misfit in misfits)
    figure, axes = panels(count, columns, (3.8 * columns, 3.1 * count), squeeze=False)
    for n, (row, misfit) in enumerate(zip(axes, misfits, strict=True), 1):
        depth, std = result.depth(n, area.x, area.y)
        draw = _draw_profiles if area.line is not None else _draw_maps
        draw(row, area, depth, 1000 * std, misfit)
        titles = "depth (km)", "its std (m)", "time residual (σ)", "other residuals, rms (σ)"
        name = literal(result.model.layers[n - 1].bottom_name or f"reflector {n}")
        for ax, title in zip(row, titles, strict=False):
            ax.set_title(f"{name}: {title}", fontsize="medium")
        if np.isinf(std).any():
            where = "" if np.isinf(std).all() else " where blank"
            row[1].text(0.5, 0.5, f"unresolved{where}", ha="center", transform=row[1].transAxes)
    return figure


def residuals(result: Result, azimuth: float = 0.0) -> "Figure":
    """Each reflector's time residuals, against the position of the midpoint and the offset.

    A lens that the model lacks shows as a V that opens towards long offsets. Wrong anisotropy shows
    as level bands.

    Args:
        result: A fit to tables of times.
        azimuth: The direction along which positions are measured, in degrees.

    Returns:
        The figure, with a panel for each reflector. Colours are in standard deviations.
    """
    tables = [table for table in result.residuals if "down" in table and "time" in table]
    if not tables:
        raise InputError("residuals over offset need a fit to a table of times")
    sx, sy, rx, ry, time = (
        np.concatenate([table[name] for table in tables])
        for name in ("sx", "sy", "rx", "ry", "time")
    )
    reflector = np.concatenate([as_text(table["reflector"]) for table in tables])
    angle = np.radians(azimuth)
    along = ((sx + rx) * np.cos(angle) + (sy + ry) * np.sin(angle)) / 2
    offset = np.hypot(rx - sx, ry - sy)
    names = sorted(set(reflector.tolist()), key=lambda name: (len(name), name))
    figure, axes = panels(len(names), 1, (7.5, 0.6 + 2 * len(names)), sharex=True, squeeze=False)
    for name, (ax,) in zip(names, axes, strict=True):
        of_reflector = reflector == name
        dots: dict = dict(
            s=float(np.clip(1.5e4 / of_reflector.sum(), 1, 40)), lw=0, rasterized=True
        )
        drawn = ax.scatter(
            along[of_reflector],
            offset[of_reflector],
            c=time[of_reflector],
            cmap="coolwarm",
            vmin=-RESIDUAL_CLIP,
            vmax=RESIDUAL_CLIP,
            **dots,
        )
        ax.set(ylabel="offset (km)")
        ax.set_title(f"reflector {literal(name)}", fontsize="medium")
    axes[-1, 0].set(xlabel=f"midpoint along azimuth {azimuth:g}° (km)")
    figure.colorbar(drawn, ax=axes, label="predicted less observed time (σ)")
    return figure


def _draw_maps(
    axes: list["Axes"], area: Area, depth: np.ndarray, std: np.ndarray, misfit: _Residuals
) -> None:
    """Draw one reflector's row of maps: depth (km), its error (m) and the residuals.

    ``depth`` and ``std`` are given at the points of ``area``. The third of the ``axes`` shows the
    time residuals and the rows with no ray, and any fourth the rms of the other residuals.
    """
    known = np.isfinite(std)
    x, y = misfit.xy
    # The edges' errors would take up all the colours.
    highest = np.quantile(std[known], 0.98) if known.any() else None
    size = float(np.clip(2.5e4 / max(misfit.xy.shape[1], 1), 1, 60))
    dots: dict = dict(s=size, marker="s", lw=0, rasterized=True)
    drawn = [
        axes[0].pcolormesh(area.x, area.y, depth, cmap="viridis_r", rasterized=True),
        axes[1].pcolormesh(
            area.x, area.y, np.where(known, std, np.nan), cmap="magma_r", vmax=highest
        ),
        axes[2].scatter(
            x, y, c=misfit.time, cmap="coolwarm", vmin=-RESIDUAL_CLIP, vmax=RESIDUAL_CLIP, **dots
        ),
        *(ax.scatter(x, y, c=misfit.rest, vmin=0, vmax=RESIDUAL_CLIP, **dots) for ax in axes[3:]),
    ]
    if misfit.lost.any():
        axes[2].plot(*misfit.xy[:, misfit.lost], "xk", ms=3, label="no ray")
        axes[2].legend(fontsize="small")
    for ax, colours in zip(axes, drawn, strict=True):
        ax.figure.colorbar(colours, ax=ax)
        ax.set(xlabel="x (km)", ylabel="y (km)", xlim=axes[0].get_xlim(), ylim=axes[0].get_ylim())
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(nbins=5)


def _draw_profiles(
    axes: list["Axes"], area: Area, depth: np.ndarray, std: np.ndarray, misfit: _Residuals
) -> None:
    """Draw one reflector's depth (km), its error (m) and the residuals along a 2-D line."""
    assert area.line is not None
    along, at_rows = area.line @ np.array([area.x, area.y]), area.line @ misfit.xy
    axes[0].plot(along, depth)
    axes[0].invert_yaxis()
    axes[1].plot(along, np.where(np.isfinite(std), std, np.nan))
    axes[1].set_ylim(bottom=0)
    for ax, values in zip(axes[2:], (misfit.time, misfit.rest), strict=False):
        ax.plot(at_rows, values, ".", ms=3)
    azimuth = np.degrees(np.arctan2(area.line[1], area.line[0]))
    for ax in axes:
        ax.set(xlabel=f"distance along azimuth {azimuth + 0:.0f}° (km)", xlim=axes[0].get_xlim())
        ax.grid(alpha=0.3)


def _reflector_residuals(result: Result, reflector: int) -> _Residuals:
    """Collect a reflector's residuals from every table whose first value is a time.

    Those are picks, traveltimes and horizons. For each row whose reflector has this number, it
    gives the midpoint, the time residual, the rms of the other residuals, and whether there is no
    ray.
    """
    found = [np.zeros((5, 0))]
    for table in [candidate for candidate in result.residuals if "reflector" in candidate]:
        kind = kind_of(table)
        rows = table.select(as_text(table["reflector"]) == str(reflector))
        if not (kind.columns[0].one_way and rows.rows):
            continue
        time, *others = (rows.get(name, np.full(rows.rows, np.nan)) for name in kind.names())
        squares = np.square(others).reshape(-1, rows.rows)
        measured = np.isfinite(squares).sum(0)
        rest = np.sqrt(np.nansum(squares, 0) / np.where(measured, measured, np.nan))
        found.append(np.vstack([midpoints(rows), time, rest, rows["status"] != "ok"]))
    x, y, time, rest, lost = np.hstack(found)
    return _Residuals(np.array([x, y]), time, rest, lost > 0)
